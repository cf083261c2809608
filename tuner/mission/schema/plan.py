"""The mission file's sections on what is simulated, how it is judged, and how the gains are found."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import ConfigDict, StrictBool, StrictStr

from tuner.flight import ESTIMATORS
from tuner.flight.almanac import MAX_LEAD_S
from tuner.flight.speed_loop import ORDERS
from tuner.flight.switching import WHEN
from tuner.inputs import limits
from tuner.inputs.fields import Attitude, Choice, Count, Direction, Quantity, Raw, Section, Vector3, key
from tuner.mission.schema.aliases import own_place, own_target
from tuner.registry import METRICS, TARGETS, with_keys_of_components

TOWARD = tuple(target.word for target in TARGETS if target.word)
ALGORITHMS = ("genetic", "cma-es", "particle-swarm", "differential-evolution", "random")
Time = Annotated[float | None, Quantity("s", '"10 min"', low=0, high=limits.MAX_DURATION_S)]
Span = Annotated[float, Quantity("s", '"10 min"', low=0, high=limits.MAX_DURATION_S)]
Rate = Annotated[float | None, Quantity("rad/s", '"0.5 deg/s"', positive=True)]
Cone = Annotated[float | None, Quantity("rad", '"15 deg"', positive=True, high=math.pi)]
Load = Annotated[float | None, Quantity("W", '"4 W"', low=0)]
Weight = Annotated[float, Quantity("", "1.0", low=0)]
Dispersions = Annotated[Any, Raw('{ "initial.attitude" = "random" }', ("object",))]
_RATE = Quantity(
    "rad/s",
    '"[5, -3, 3] deg/s"',
    "axes",
    low=-limits.MAX_RATE_RAD_S,
    high=limits.MAX_RATE_RAD_S,
    words=("target",),
)


class MotionKeys(Section):
    """The attitude and the body rate at the start. Components add their own keys to make `[initial]`."""

    attitude: Annotated[Any, Attitude()] = key(
        "A quaternion, scalar last, that takes inertial vectors into body axes; or `target`.",
        (0.0, 0.0, 0.0, 1.0),
    )
    roll_pitch_yaw: Annotated[Vector3 | None, Quantity("rad", '"[10, -5, 30] deg"', "vector")] = key(
        "In place of `attitude`: yaw, then pitch, then roll, from the orbit frame (x ahead, z to nadir) or the"
        " laboratory's axes.",
        None,
    )
    rate: Annotated[Any, _RATE] = key(
        "In body axes, relative to inertial space; or `target`.", (0.0, 0.0, 0.0)
    )


if TYPE_CHECKING:
    Initial = MotionKeys
else:
    Initial = with_keys_of_components("initial", MotionKeys)


class Simulation(Section):
    """The integration step, and how often a history is recorded."""

    step: Annotated[Any, Quantity("s", '"0.05 s"', low=1e-5, words=("auto",))] = key(
        "The longest integration step. Fast motion always shortens it.", "auto"
    )
    record_every: Annotated[float | None, Quantity("s", '"10 s"', positive=True, reciprocal=True)] = key(
        "Spacing of a history's rows. By default whole control periods, for at most 10,000 rows.", None
    )


class Tuning(Section):
    """The settings of the search for gains."""

    algorithm: Annotated[str, Choice(ALGORITHMS)] = key(
        "The search method. All but `differential-evolution`, which then stands in, need pygmo.", "genetic"
    )
    requirements: Annotated[str, Choice(("meet", "ignore"))] = key(
        "`meet` seeks the least fitness among gains that pass. `ignore` is the paper's method.", "meet"
    )
    population: Annotated[int, Count(6, limits.MAX_POPULATION)] = key("Sets of gains in a generation.", 100)
    elites: Annotated[int, Count(1, limits.MAX_POPULATION)] = key(
        "The best, which pass unchanged to the next generation.", 5
    )
    max_generations: Annotated[int, Count(1, limits.MAX_GENERATIONS)] = key(
        "In one run, after the first population.", 700
    )
    stall_generations: Annotated[int, Count(1, limits.MAX_GENERATIONS)] = key(
        "A run stops after this many without progress.", 50
    )
    stall_tolerance: Annotated[float, Quantity("", '"1 %"', low=0, high=1)] = key(
        "The relative gain in fitness that counts as progress.", 0.01
    )
    max_runs: Annotated[int, Count(1, limits.MAX_RUNS)] = key("Re-seeded runs in all.", 12)
    runs_per_round: Annotated[int, Count(1, limits.MAX_RUNS)] = key(
        "Runs side by side; 1 is the paper's procedure.", 2
    )
    cases: Annotated[int, Count(1, limits.MAX_TUNING_CASES)] = key(
        "Dispersed cases in one fitness value; 1 is the paper's method.", 4
    )
    worst_share: Annotated[float, Quantity("", '"25 %"', positive=True, high=1)] = key(
        "Fitness is the mean over this fraction of the cases, worst first.", 1.0
    )
    validation_cases: Annotated[int, Count(1, limits.MAX_TUNING_CASES)] = key(
        "Cases on which the runs' winners are compared. Requirements are checked on more: eight times as many,"
        " for 95 %. As many again stay unseen, for the final figures.",
        64,
    )
    agreement: Annotated[float, Quantity("", "1.5", low=1)] = key(
        "Two bests agree when every gain that matters is within this factor.", 1.5
    )
    precision: Annotated[str, Choice(("auto", "double"))] = key(
        "`auto` searches in single precision where that is safe. Campaigns are always in double.", "auto"
    )
    drop_hopeless: StrictBool = key(
        "Simulate only the most promising sets of gains in a generation, and drop one that lags far behind the elites.",
        True,
    )


@dataclass(frozen=True)
class Toward(Direction):
    """The kind of a `toward` key: a direction, a target's name, or a table that one of the targets reads."""

    def json_schema(self) -> dict[str, Any]:
        return {"type": [*self.json_types, "object"], "examples": [self.example]}

    def read(self, raw: Any, orbit_period_s: float | None = None) -> Any:
        if not isinstance(raw, dict):
            try:
                return super().read(own_target(raw) if isinstance(raw, str) else raw)
            except ValueError as error:
                if "use one of" not in str(error):
                    raise
                raise ValueError(f'{error}; or for one of [sites], write {{ site = "{raw}" }}') from None
        raw = own_place(raw)
        targets = [target for target in TARGETS if target.table]
        return max(targets, key=lambda target: len(raw.keys() & target.table.keys())).read(raw)


class Aim(Section):
    """A body vector, and the direction that it should point toward."""

    body: Annotated[Vector3, Direction()] = key("The body vector to point.")
    toward: Annotated[Any, Toward(words=TOWARD)] = key(
        f"An inertial vector; one of {', '.join(f'`{word}`' for word in TOWARD)}; or a place on the"
        ' ground, as `{ site = "NAME" }`, or as `{ latitude = "48 deg", longitude = "11 deg" }` with an `altitude`'
        " if you like.",
        None,
    )
    either_way: StrictBool = key("For the primary: pointing straight away counts as on target.", False)


class TargetKeys(Section):
    """The attitude and the rate that a phase or a mode aims for."""

    primary: Aim | None = key("The main direction.", None)
    secondary: Aim | None = key("A second direction, which fixes the roll about the first.", None)
    rate: Annotated[Any, Quantity("rad/s", '"[0, 2.5, 0] deg/s"', "vector", words=("follow",))] = key(
        "A body rate, or `follow` for the target frame's own.", "follow"
    )
    profile: Annotated[Any, Raw('"slew.csv"', ("string", "array"))] = key(
        "An attitude to track: a CSV file of `t_s, q1, q2, q3, q4`, or such rows. It takes the place of"
        " `toward`; the body vectors default to z and x.",
        None,
    )


class Weights(Section):
    """The weights of the terms in the fitness integral."""

    primary: Weight = key("Per rad of pointing error.", 1.0)
    secondary: Weight = key("Per rad of the secondary error.", 1.0)
    rate: Weight = key("Per rad/s of rate error.", 1.0)
    energy: Weight = key("Per W drawn by the coils.", 0.0)
    momentum: Weight = key("Per fraction of its limit that the fullest wheel holds.", 0.0)


class Detumbled(Section):
    """The condition under which the spacecraft counts as detumbled."""

    energy_ratio: Annotated[float | None, Quantity("", "0.01", positive=True, high=1)] = key(
        "Kinetic energy over its first value; by default 0.01.", None
    )
    rate: Annotated[Any, Quantity("rad/s", '"0.5 deg/s" or "[0.5, 0.5, 2] deg/s"', "any", positive=True)] = (
        key(
            "In place of the energy ratio, a bound on the rate error: one for its magnitude, or three for the body axes.",
            None,
        )
    )
    momentum: Annotated[float | None, Quantity("N m s", '"1 mN m s"', positive=True)] = key(
        "Or a bound on the magnitude of the angular momentum, of body and wheels together.", None
    )
    hold: Span = key("How long the condition must last.", 0.0)


class StopIf(Section):
    """The limits that end a case early."""

    pointing_above: Cone = key("After `steady_after`.", None)
    rate_above: Rate = key("At any time.", None)
    not_detumbled_by: Time = key("A deadline.", None)


class HandOverKeys(Section):
    """The phase whose state this one takes over, and when it does."""

    after: StrictStr = key("The phase whose state this one takes over, case by case.")
    when: Annotated[Any, Quantity("s", '"2 orbits"', positive=True, words=("end", "detumbled"))] = key(
        "At that phase's `end`, once it has `detumbled`, or after a duration.", "end"
    )
    keep_estimator: StrictBool = key(
        "The estimator runs on from that phase, and does not start afresh.", False
    )


class MarginKeys(Section):
    """The linear stability margins that tuning must keep."""

    phase: Annotated[float, Quantity("rad", '"45 deg"', low=0)] = key("Least phase margin.", math.radians(45))
    gain: Annotated[float, Quantity("dB", '"6 dB"', low=0)] = key("Least gain margin.", 6.0)
    separation: Annotated[float, Quantity("", "5", low=0)] = key(
        "Least ratio of the attitude loop's bandwidth to `k_des`.", 0.0
    )


class RequirementKeys(Section):
    """A limit on a metric, and the probability and confidence with which it must be met."""

    id: StrictStr | None = key("Its name in your own documents. Results and messages then use it.", None)
    metric: Annotated[str, Choice(tuple(METRICS), open=True)] = key("A metric's name, without its unit.")
    below: Annotated[Any, Raw('"15 deg"', ("string", "number"))] = key(
        "A case passes under this value.", None
    )
    above: Annotated[Any, Raw("0.9", ("string", "number"))] = key("Or over this one.", None)
    during: Annotated[Any, Raw('["downlink", "station"]', ("string", "array"))] = key(
        "Judge only in a mode, in a site's pass, in `sunlight` or in `eclipse`; or while all in a list hold.",
        None,
    )
    settle: Time = key("The first part of each stay in that mode, which is not judged.", None)
    probability: Annotated[float, Quantity("", "0.95", positive=True, high=0.999999)] = key(
        "The fraction of cases that must pass."
    )
    confidence: Annotated[float, Quantity("", "0.95", low=0.5, high=0.999999)] = key(
        "With which that must be shown.", 0.95
    )


_Gains = Annotated[Any, Raw("{ k = { value = 3e4, search = [1e3, 1e7] } }", ("object",))]
_Level = Annotated[Any, Raw('"8 deg/s"', ("string", "number", "object"))]


class SwitchKeys(Section):
    """A transition from one mode to another, and its condition."""

    to: StrictStr = key("The mode that it leads to.")
    when: Annotated[str, Choice(WHEN)] = key(
        "As sensed on board: the magnitude of the rate, this mode's pointing error, the fraction of its limit"
        " that the fullest wheel holds, the time in this mode, the battery's charge, whether a reading is valid, sunlight"
        " or eclipse, or a pass."
    )
    above: _Level = key("For the first five: a value, `{ search = [low, high] }`, or both.", None)
    below: _Level = key("Or this.", None)
    hold: Annotated[Any, Raw('"30 s"', ("string", "object"))] = key(
        "How long it must last; also searchable.", None
    )
    site: StrictStr | None = key("For `pass` and `no-pass`: the name of one of `[sites]`.", None)
    lead: Annotated[float | None, Quantity("s", '"3 min"', low=0, high=MAX_LEAD_S)] = key(
        "A pass counts from this long before it begins.", None
    )


class ModeKeys(Section):
    """One mode of a phase. Any further key is a setting of its law."""

    model_config = ConfigDict(extra="allow")  # the law's settings

    law: StrictStr | None = key("As for a phase. Give this or `like`.", None)
    like: StrictStr | None = key("Another mode, whose law, settings and gains this one shares.", None)
    variant: StrictStr | None = key("As for a phase.", None)
    gains: _Gains = key("As for a phase.", None)
    target: TargetKeys | None = key(
        "By default the phase's. A requirement judges by it if `during` names the mode.", None
    )
    wheels: Annotated[str | None, Choice(ORDERS)] = key("As for a phase. By default the phase's.", None)
    load: Load = key("Power that it draws from the battery, beyond the phase's.", None)
    switch: tuple[SwitchKeys, ...] = key("The ways out. The first that holds is taken.", ())


class Event(Section):
    """A sudden change of the body rate, a torque that lasts a while, or a hardware fault, at a given time."""

    at: Span = key("From the phase's start. It can be dispersed.")
    add_rate: Annotated[
        Vector3 | None,
        Quantity(
            "rad/s", '"[25, 0, 0] deg/s"', "vector", low=-limits.MAX_RATE_RAD_S, high=limits.MAX_RATE_RAD_S
        ),
    ] = key("A kick, in body axes. It can be dispersed.", None)
    torque: Annotated[Vector3 | None, Quantity("N m", '"[0, 0.2, 0] mN m"', "vector")] = key(
        "On the body, in body axes, as from a burn that misses the centre of mass. It can be dispersed.", None
    )
    duration: Annotated[float | None, Quantity("s", '"30 s"', positive=True, high=limits.MAX_DURATION_S)] = (
        key("How long `torque` lasts. It can be dispersed.", None)
    )
    set: Annotated[Any, Raw('{ "magnetorquers.failed" = [1] }', ("object",))] = key(
        "A fault: new values for keys of the hardware.", None
    )


class Phase(Section):
    """One mission phase. Any further key is a setting of its law or its estimator."""

    model_config = ConfigDict(extra="allow")  # the law's and the estimator's settings

    law: StrictStr | None = key("A built-in law, or one from `--plugin`. Give this or `modes`.", None)
    modes: dict[str, ModeKeys] = key("Laws between which the spacecraft switches by itself.", {})
    first_mode: StrictStr | None = key("Where it starts. By default the first in the file.", None)
    events: tuple[Event, ...] = key("Kicks, timed torques and faults.", ())
    variant: StrictStr | None = key("Of `bdot`: `classic`, `orthogonal`, `normalized` or `bang-bang`.", None)
    wheels: Annotated[str | None, Choice(ORDERS)] = key(
        "Where the law does not drive the wheels: let them `coast`, which is the default, `hold` their speeds,"
        " or `stop` them.",
        None,
    )
    estimator: Annotated[str, Choice(("none", *ESTIMATORS))] = key(
        "Takes the place of `[knowledge]` for what it estimates.", "none"
    )
    load: Load = key("Power that it draws from the battery, beyond `battery.load`.", None)
    learn_dipole: StrictBool = key(
        "Estimate the residual dipole on board, and subtract it from the command.", False
    )
    duration: Annotated[float, Quantity("s", '"3 orbits"', positive=True, high=limits.MAX_DURATION_S)] = key(
        "Of the phase."
    )
    control_period: Annotated[
        float, Quantity("s", '"1 s" or "10 Hz"', low=1e-4, high=limits.MAX_CONTROL_PERIOD_S, reciprocal=True)
    ] = key("Between samples.", 1.0)
    steady_after: Span = key("Pointing and estimation metrics count from here.", 0.0)
    pointing_limit: Cone = key("The error within which pointing counts as held.", math.radians(15))
    acquisition_hold: Span = key("How long it must first be held to count as acquired.", 600.0)
    window: Annotated[float, Quantity("s", '"60 s"', positive=True)] = key(
        "Of the MPE and RPE metrics.", 60.0
    )
    settling_band: Rate = key(
        "A rate estimate has settled once every axis stays within this.", math.radians(0.2)
    )
    gains: _Gains = key("Each a value, `{ search = [low, high] }`, or both.", None)
    target: TargetKeys = key("Without one, the phase aims at zero rate.", TargetKeys.model_construct())
    weights: Weights = key("Of the fitness integral.", Weights.model_construct())
    detumbled: Detumbled = key("What counts as detumbled.", Detumbled.model_construct())
    stop_if: StopIf = key(
        "Limits that end a run early, with a penalty and the status `limit`.", StopIf.model_construct()
    )
    start: HandOverKeys | None = key("Makes the phase follow another, in place of `[initial]`.", None)
    margins: MarginKeys | None = key(
        "Stability margins that tuning must keep, for the wheel laws. `margins = {}` takes the defaults.",
        None,
    )
    requirements: tuple[RequirementKeys, ...] = key("What a campaign must show.", ())
    initial: Initial = key("Overrides keys of `[initial]`.", Initial.model_construct())
    dispersions: Dispersions = key('Overrides entries of `[dispersions]`; `"none"` removes one.', None)
    tuning: Tuning = key("Overrides keys of `[tuning]`.", Tuning.model_construct())


class Export(Section):
    """The units, signs and names that flight software expects of exported gains."""

    field_unit: StrictStr = key("The unit of the field on board, such as `nT` or `gauss`.", "T")
    angle_unit: Annotated[str, Choice(("rad", "deg"))] = key(
        "Rates on board are in this unit per second.", "rad"
    )
    dipole_unit: StrictStr = key("The unit of the dipole command on board, such as `mA m^2`.", "A m^2")
    sign: Annotated[Any, Raw("-1 or { detumble = -1 }", ("integer", "object"))] = key(
        "-1 if the flight code's law has the opposite sign, as in `m = +k dB`; for all phases, or by phase.",
        1,
    )
    prefix: StrictStr = key("Starts every C name.", "adcs")
    names: Annotated[Any, Raw('{ "detumble.k" = "BDOT_GAIN" }', ("object",))] = key(
        "The flight software's name for a parameter.", None
    )
    fprime_instance: StrictStr = key("The F Prime component that owns the parameters.", "Deployment.adcs")
    cfs_table: StrictStr = key("The cFS table's full name.", "ADCS.Gains")
