"""Puts a scenario's components together: where their records lie, and which stages run.

The choice never depends on what one case drew.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tuner.flight.guidance import aim
from tuner.flight.machine import Machine
from tuner.flight.switching import FLAGS, WHEN, run_modes
from tuner.kernel import environments, loop, noise, recorder, rigid_body, scoring, weak_torques
from tuner.kernel.constants import EARTH_ROTATION_RAD_S
from tuner.kernel.hooks import Hook, Term
from tuner.kernel.layout import Aims, Config, EnvironmentSample, Plant, State
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import WIDTH, Compiled
from tuner.kernel.sums import MOST_SINGLE_SAMPLES
from tuner.mission.scenario import Scenario
from tuner.mission.schema.plan import Aim
from tuner.model.component import Component, Fields, Need, Slot
from tuner.model.law import Law
from tuner.model.setup import FirstRows, Output, RunOptions
from tuner.plugin.flight_link import run_flight_code
from tuner.registry import target_for
from tuner.targets.target import Target

_AUTO_STEP_S = 5.0
_ON_BOARD = (Slot.ESTIMATE, Slot.AIM, Slot.CONTROL)


class Aiming(NamedTuple):
    """One aim of a phase or a mode, with the target that computes its direction and the row of that one's values."""

    scenario: Scenario
    aim: Aim
    target: Target
    values_row: int


class _Table:
    """A count of rows, from which consecutive ranges are handed out."""

    def __init__(self, rows: int) -> None:
        self.rows = rows

    def take(self, count: int) -> int:
        self.rows += count
        return self.rows - count


def allows_single(scenario: Scenario) -> bool:
    """Return True if a search may simulate this phase in single precision."""
    delicate = any(c.needs_double for c in scenario.components)
    delicate |= any(law.can_crash for law in scenario.laws)
    delicate |= scenario.estimator is not None and not scenario.estimator.traits.estimates_in_single
    delicate |= scenario.phase.duration / scenario.period_range_s[0] >= MOST_SINGLE_SAMPLES
    return scenario.tuning.precision == "auto" and not delicate


def segment_count(scenario: Scenario) -> int:
    """Return the number of segments into which the components cut a control period."""
    return 1 + sum(len(list(c.cuts(scenario, scenario.as_designed()))) for c in scenario.components)


def _stage(name: str, address: int, place: FirstRows) -> Fields:
    return {f"{name}.{part}": value for part, value in {"address": address, **place._asdict()}.items()}


class Assembly:
    """The memory layout and the stages of one scenario under one set of run options. It serves any batch."""

    def __init__(self, scenario: Scenario, run: RunOptions) -> None:
        self.scenario = scenario
        self.run = run
        self.segment_count = segment_count(scenario)
        block = _Table(State.layout.rows)
        plant = _Table(Plant.layout.rows)
        environment = _Table(EnvironmentSample.layout.rows)
        taking_part = [c for c in scenario.components if c.takes_part(scenario, run)]
        memory = {c: block.take(c.memory_layout.rows) for c in taking_part if not c.bulky}
        self.recorded_rows = block.rows
        self.laws = {
            law: FirstRows(block.take(law.memory_layout.rows), block.take(law.parameter_layout.rows))
            for law in scenario.laws
        }
        # The largest scratch comes last, so that tables of states can leave it out. Only a running block holds it.
        self._scratch_rows = 0
        for component in sorted(taking_part, key=lambda c: c.scratch_rows(scenario)):
            if component.bulky:
                block.take(self._scratch_rows)
                memory[component] = block.take(component.memory_layout.rows)
                self._scratch_rows = component.scratch_rows(scenario)
        self.places: dict[Component, FirstRows] = {
            c: FirstRows(memory[c], plant.take(c.Values.layout.rows), environment.take(c.Draws.layout.rows))
            for c in taking_part
        }
        # By the field of `Config` that names each: the scenario that it belongs to, and which of its two it is.
        owners = {"": scenario} | {f"modes.{at}.": alone for at, alone in enumerate(scenario.in_modes)}
        targets = [mode.target for mode in scenario.modes]
        copies = 2 if any(component.misleads_aims for component in taking_part) else 1
        rows = {
            first: environment.take(copies * Aims.layout.rows)
            for first in sorted(set(map(targets.index, targets)))
        }
        self._aims_rows = [rows[targets.index(target)] for target in targets]
        self._known_aims_offset = (copies - 1) * Aims.layout.rows
        self.targets = {
            prefix + role: Aiming(
                owner, aimed, target := target_for(aimed.toward), plant.take(target.Values.layout.rows)
            )
            for prefix, owner in owners.items()
            for role in ("primary", "secondary")
            if (aimed := getattr(owner.target, role))
        }
        self.ahead_s = max((component.ahead_s for component in taking_part), default=0.0)
        self._spare_row = environment.take(1)  # for the half of a random pair that nothing wants
        self.block_rows = block.rows
        self.plant_rows = plant.rows
        self.environment_rows = environment.rows

    @functools.cached_property
    def first_rows(self) -> dict[str, FirstRows]:
        """Where the records of each component start, by its name, and those of the "law", "estimator" and "learner"."""
        laws = {role: getattr(self.scenario, role) for role in ("law", "estimator", "learner")}
        found = {component.name: rows for component, rows in self.places.items()}
        return found | {role: self.laws[law] for role, law in laws.items() if law}

    @functools.cached_property
    def _hooks(self) -> list[tuple[Hook, FirstRows | None]]:
        """Each hook with its component's place. One without a place is compiled in, but does not act."""
        return [
            (Hook(term, function, c.memory_layout, c.Values.layout), self.places.get(c))
            for c in self.scenario.available
            if c.common or c in self.places
            for term, function in c.hooks(self.scenario)
        ]

    def _integrator(self) -> Compiled:
        scenario = self.scenario
        hooks = tuple(hook for hook, _ in self._hooks)
        general = self.segment_count > 1 or any(hook.term != Term.TORQUE for hook in hooks)
        general |= scenario.feels_actuators
        return rigid_body.integrator(
            hooks,
            (self.run.single or not general) and not scenario.has("spacecraft.products_of_inertia"),
            general,
            self.run.single,
        )

    @functools.cached_property
    def stages(self) -> list[tuple[Slot, Compiled, FirstRows]]:
        """The stages in the order in which they run, each in the run's precision."""
        scenario = self.scenario
        run = self.run
        aims = scenario.senses("attitude") or (scenario.senses("rate") and scenario.follows)
        core = (
            (
                Slot.ESTIMATE,
                loop.estimate_on if scenario.keeps_estimator else loop.estimate,
                scenario.estimator,
            ),
            (Slot.AIM, aim, aims and scenario.target.primary and not scenario.modes),
            (
                Slot.CONTROL,
                run_modes if scenario.modes else loop.control,
                scenario.law.drives or scenario.modes,
            ),
            (Slot.CONTROL, loop.learn, scenario.learner),
            (Slot.SCORE, scoring.score, True),
            (
                Slot.HAND_OVER,
                scoring.hand_over_at_end,
                run.output == Output.HANDOVER and not run.until_detumbled,
            ),
            (Slot.RECORD, recorder.record, run.recording),
            (Slot.MOVE, self._integrator(), True),
        )
        chosen = [(slot, stage, FirstRows()) for slot, stage, needed in core if needed]
        chosen += [(*found, place) for c, place in self.places.items() for found in c.stages(scenario, run)]
        if scenario.runs_flight_code:
            chosen = [entry for entry in chosen if entry[0] not in _ON_BOARD or entry[1] is run_flight_code]
        return [
            (slot, stage.single if run.single and slot != Slot.ENVIRONMENT else stage, place)
            for slot, stage, place in sorted(chosen, key=lambda entry: entry[0])
        ]

    def _draws(self) -> Iterator[Fields]:
        pairs: dict[tuple[int, int], list[int]] = {}
        for component, place in self.places.items():
            for stream in component.noise(self.scenario):
                first = place.draws_row + component.Draws.layout.locate(stream.field)[0].start
                for row, (counters, half) in enumerate(stream.sources(component.name), first):
                    rows = pairs.setdefault(counters, [self._spare_row] * 2)
                    assert rows[half] == self._spare_row, (
                        f"{component.name} {stream.field} shares its noise; rename it"
                    )
                    rows[half] = row
        for (counter, stride), (one, other) in pairs.items():
            yield {
                "first_counter": counter,
                "counters_per_step": stride,
                "first_row": one,
                "second_row": other,
            }

    def _address(self, law: Law) -> int:
        return (law.compiled.single if self.run.single else law.entry).address

    def _mode_fields(self, law: Machine) -> Iterator[tuple[str, Any]]:
        place = self.laws[law]
        names = [mode.name for mode in law.modes]
        gains = {name: place.values_row + row for name, row in law.parameter_layout.offsets.items()}
        memory = {name: place.memory_row + row for name, row in law.memory_layout.offsets.items()}
        switches = [(at, switch) for at, mode in enumerate(law.modes) for switch in mode.switches]
        yield from (
            ("mode_count", len(names)),
            ("switch_count", len(switches)),
            ("spare_row", memory["spare"]),
        )
        yield "aim_modes", environments.aim_modes.address
        for at, (mode, alone) in enumerate(zip(law.modes, self.scenario.in_modes, strict=True)):
            first_gain = min(
                (gains[name] for name in mode.prefixed(mode.law.parameter_layout.fields)), default=0
            )
            primary = mode.target.primary
            secondary = mode.target.secondary
            rate = mode.target.rate
            own = _stage(
                "law",
                self._address(mode.law) if mode.law.drives else 0,
                FirstRows(memory[f"mode_{at}"], first_gain),
            )
            own |= {
                "memory_rows": mode.law.memory_layout.rows,
                "command_rows": Command.layout.rows
                if "dipole" in law.senses
                else Command.layout.offsets["learnt_dipole_A_m2"],
                "lane_by_lane": mode.law.can_crash,
                "own_aims": self._aims_rows.index(self._aims_rows[at]) == at,
                "aims_row": self._aims_rows[at],
                "known_aims_row": self._aims_rows[at] + self._known_aims_offset,
                "follow": alone.follows,
                "either_way": bool(primary and primary.either_way),
                "by_sun_sensors": alone.aims_by_sun_sensors,
                "primary_axis_body": [primary.body] if primary else 0.0,
                "secondary_axis_body": [secondary.body] if secondary else 0.0,
                "target_rate_body_rad_s": 0.0 if rate == "follow" else [rate],
            }
            yield from ((f"modes.{at}.{name}", value) for name, value in own.items())
        for at, (source, switch) in enumerate(switches):
            own = {"source": source, "to": names.index(switch.to), "when": WHEN.index(switch.when)}
            if switch.side:
                own |= {"above": switch.side == "above", "threshold_row": gains[switch.threshold]}
            else:
                flag = FLAGS[switch.when]
                flag_row = Sensed.layout.offsets[flag.field]
                if switch.site:
                    flag_row += self.scenario.awaited_passes.index((switch.site, switch.lead_s))
                own |= {"above": flag.is_set, "threshold_row": flag_row}
            yield from (
                (f"switches.{at}.{name}", value)
                for name, value in (own | {"hold_row": gains[switch.hold]}).items()
            )

    def _stage_fields(self) -> Fields:
        def within(*slots: Slot) -> list[tuple[Compiled, FirstRows]]:
            return [(stage, place) for slot, stage, place in self.stages if slot in slots]

        motion = within(Slot.BEFORE_SEGMENT, Slot.MOVE, Slot.AFTER_SEGMENT)
        lists = {
            "stages": within(*(slot for slot in Slot if slot != Slot.ENVIRONMENT)),
            "environment_stages": within(Slot.ENVIRONMENT),
            "refresh_stages": within(Slot.DERIVE, Slot.SCORE),
        }
        fields = {
            "stage_count": len(lists["stages"]) - len(motion),
            "motion_count": len(motion),
            "environment_stage_count": len(lists["environment_stages"]),
            "refresh_count": len(lists["refresh_stages"]),
            "has_torques": any(place and hook.term == Term.TORQUE for hook, place in self._hooks),
        }
        for name, listed in lists.items():
            for at, (stage, place) in enumerate(listed):
                fields |= _stage(f"{name}.{at}", stage.body_address, place)
        for at, (_, acting) in enumerate(self._hooks):
            fields |= _stage(f"hooks.{at}", acting is not None, acting or FirstRows())
        for role, aiming in self.targets.items():
            fields |= _stage(role, aiming.target.stage.body_address, FirstRows(values_row=aiming.values_row))
        for name in ("law", "estimator", "learner"):
            if law := getattr(self.scenario, name):
                if isinstance(law, Machine):
                    fields |= _stage(name, 0, self.laws[law]) | dict(self._mode_fields(law))
                    continue
                given = self.run.law_address if name == "law" else 0
                address = given or self._address(law)
                fields |= _stage(name, address, self.laws[law])
        return fields

    @functools.cached_property
    def _config(self) -> np.ndarray:
        """The fields of `Config` that do not depend on the control period. Making them compiles the stages."""
        scenario = self.scenario
        draws = list(self._draws())
        fields: dict[str, Any] = {
            "segment_count": self.segment_count,
            "draw_count": len(draws),
            "sample_environment": environments.sample_environment.body_address,
            "complete_environment": environments.complete_environment.body_address,
            "draw_noise": noise.draw_noise.address if draws else 0,
            "narrow_samples": loop.narrow_samples.address if self.run.single else 0,
            "in_pairs": self.run.single,
            "block_rows": self.block_rows + self._scratch_rows,
            "environment_rows": self.environment_rows,
            "duration_s": self.run.duration_of(scenario),
            "steady_after_s": scenario.phase.steady_after,
            "refinement": self.run.refinement,
            "follow": scenario.follows,
            "either_way": bool(scenario.target.primary and scenario.target.primary.either_way),
            "air_rotation_rad_s": EARTH_ROTATION_RAD_S * scenario.document.environment.atmosphere.corotating,
        }
        if not scenario.on_bench:
            needs = {need for component in self.places for need in component.needs}
            fields |= {f"needs_{need.name.lower()}": need in needs for need in Need}
        fields |= {
            f"draws.{at}.{part}": value for at, draw in enumerate(draws) for part, value in draw.items()
        }
        return Config.layout.pack(fields | self._stage_fields(), 1)

    def config(self, period_s: float, node_spacing_s: float) -> np.ndarray:
        """Return the rows of `Config` for the cases that have this control period."""
        step = self.scenario.document.simulation.step
        phase = self.scenario.phase
        longest_s = min(_AUTO_STEP_S if step == "auto" else step, period_s)
        steps, first_steady = environments.sample_counts(
            period_s, self.run.duration_of(self.scenario), phase.steady_after
        )
        timing = {
            "period_s": period_s,
            "steps": steps,
            "first_steady_step": first_steady,
            "node_spacing_s": node_spacing_s,
            "longest_step_s": longest_s,
            "slow_motion_squared": (rigid_body.SUBSTEP_DENSITY * longest_s) ** -1.6,
        }
        return Config.layout.fill(
            self._config.repeat(WIDTH, axis=1), timing | weak_torques.schedule(period_s)
        )
