"""Test vectors: what a law was given and what it commanded, over the first samples of a closed loop."""

from dataclasses import replace

import numpy as np

from tuner.environment.clock import to_datetime64
from tuner.environment.sites import site_fields
from tuner.flight.switching import FLAGS
from tuner.kernel.layout import MAX_MODES
from tuner.kernel.onboard import FORECAST_STEP_S
from tuner.mission.scenario import Scenario
from tuner.model.component import named
from tuner.model.setup import Columns, Output, RunOptions
from tuner.operations.keep_out import avoided_cones
from tuner.plant.actuators.wheel_keys import are_commanded
from tuner.plant.sensors.believed import ERROR_KEYS
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.history import Snapshots, first_lane
from tuner.simulation.sampling import NOMINAL, Sample

SAMPLES = 200
_AXES = "xyz"
_QUATERNION = "1234"
_SCHEDULED_GAIN_NAMES = [
    f"{row}_{state}_{column}" for state in ("turn", "rate", "torque") for column in _AXES for row in _AXES
]
_MODE_COLUMNS = {"mode": "mode", "sun_valid": "sensed.sun_valid", "stars_valid": "sensed.stars_valid"}
_MAX_SAMPLES = 20_000  # in a phase with modes
_SAMPLES_AFTER_SWITCH = 20
_LONGEST_SCHEDULE_S = 7 * 86400.0
_ENVIRONMENT_COLUMNS = {
    "position_{}_m": "position_m",
    "velocity_{}_m_s": "velocity_m_s",
    "inertial_sun_{}": "sun_inertial",
    "inertial_field_{}_T": "field_inertial_T",
}


def _with_exact_navigation(scenario: Scenario) -> Scenario:
    """Return the phase without errors of position and time, so that its targets follow from the stored orbit."""
    if not scenario.has_section("navigation"):
        return scenario
    return replace(
        scenario,
        nominal=scenario.nominal | {dotted: 0 * scenario.nominal[dotted] for dotted in ERROR_KEYS},
        dispersions={
            dotted: given for dotted, given in scenario.dispersions.items() if dotted not in ERROR_KEYS
        },
    )


def _switch_inputs(scenario: Scenario, taken: Snapshots) -> Columns:
    """Return what the switches on a pass, on sunlight and on the battery read."""
    columns = {
        f"in_pass_{site}_lead_{lead_s:.10g}s": taken.read(f"sensed.in_pass.{at}")
        for at, (site, lead_s) in enumerate(scenario.awaited_passes)
    }
    if scenario.switches_on("sunlight", "eclipse"):
        columns["in_sunlight"] = taken.read("sensed.in_sunlight")
    if scenario.switches_on("battery"):
        columns["battery_fraction"] = taken.read("sensed.battery_fraction")
    return columns


def _cone_inputs(scenario: Scenario, taken: Snapshots) -> Columns:
    """Return each cone as the law that avoids it is given it, and the uncertainty by which it was widened."""
    if not scenario.law.traits.avoids_cones:
        return {}
    columns = {"attitude_sigma_rad": np.sqrt(taken.read("estimate.attitude_variance_rad2"))}
    for at, name in enumerate(avoided_cones(scenario)):
        cone = f"sensed.cones.{at}"
        columns |= named(f"cone_{name}_centre_{{}}", taken.read(f"{cone}.centre_body"), _AXES)
        columns |= named(f"cone_{name}_rate_{{}}_rad_s", taken.read(f"{cone}.rate_body_rad_s"), _AXES)
        columns[f"cone_{name}_half_angle_rad"] = taken.read(f"{cone}.half_angle_rad")
    return columns


def _site_inputs(scenario: Scenario, epoch_s: np.ndarray) -> Columns:
    """Return the position and the vertical, in inertial axes, of each site that a target or a switch names."""
    targets = (each.target for each in scenario.in_modes or [scenario])
    aims = [aim.toward for target in targets for aim in (target.primary, target.secondary) if aim]
    awaited = {site for site, _lead_s in scenario.awaited_passes}
    columns: Columns = {}
    for name, place in scenario.sites.items():
        if name in awaited or any(isinstance(toward, dict) and toward == place for toward in aims):
            site = site_fields(place, epoch_s)
            columns |= named(f"site_{name}_{{}}_m", site["position_m"], _AXES)
            columns |= named(f"site_{name}_up_{{}}", site["up"], _AXES)
    return columns


def law_vectors(scenario: Scenario, seed: int, table: GainTable) -> Columns:
    """Return the law's inputs and commands over the nominal case's first samples, for testing flight code."""
    scenario = _with_exact_navigation(scenario)
    period_s = scenario.phase.control_period
    wheels = "12345678"[: len(scenario.design.wheel_axes_body)]
    targets = [each.target for each in scenario.in_modes or [scenario]]
    attitude = scenario.senses("attitude") and any(target.primary for target in targets)
    commands_wheels = are_commanded(scenario)
    # An estimator's own inputs are left out, since the vectors begin at its outputs.
    laws = [each.law for each in scenario.in_modes or [scenario]]
    read = {word for law in laws for word in law.senses}
    # A law that plans ahead has its scheduled gain in the model's place.
    reads_model = any("field-model" in law.senses and "forecast" not in law.senses for law in laws)
    wanted = (
        (scenario.senses("field"), "field_{}_T", "sensed.field_body_T", _AXES),
        (scenario.senses("rate"), "rate_{}_rad_s", "sensed.rate_body_rad_s", _AXES),
        (scenario.senses("rate"), "target_rate_{}_rad_s", "sensed.target_rate_body_rad_s", _AXES),
        (scenario.senses("attitude"), "q{}", "sensed.attitude", _QUATERNION),
        (attitude, "primary_{}", "sensed.primary_body", _AXES),
        (
            attitude and any(target.secondary for target in targets),
            "secondary_{}",
            "sensed.secondary_body",
            _AXES,
        ),
        (scenario.senses("sun"), "sun_{}", "sensed.sun_body", _AXES),
        ("stars" in read, "star_q{}", "sensed.star_attitude", _QUATERNION),
        ("horizon" in read, "nadir_{}", "sensed.nadir_body", _AXES),
        (reads_model, "model_field_{}_T", "sensed.model_field_inertial_T", _AXES),
        (
            scenario.senses("wheels") or commands_wheels,
            "wheel_{}_N_m_s",
            "sensed.wheel_momentum_N_m_s",
            wheels,
        ),
        (scenario.senses("dipole"), "last_dipole_{}_A_m2", "sensed.last_dipole_body_A_m2", _AXES),
        (scenario.senses("forecast"), "gain_{}", "command.scheduled_gain", _SCHEDULED_GAIN_NAMES),
        (True, "dipole_{}_A_m2", "command.dipole_body_A_m2", _AXES),
        (commands_wheels, "wheel_torque_{}_N_m", "command.wheel_torque_N_m", wheels),
        # What the targets are built from. The export tells it from the rest by its place after the commands.
        (
            not scenario.senses("attitude"),
            "q{}",
            "sensed.attitude" if scenario.senses_motion else "body.attitude",
            _QUATERNION,
        ),
        *((True, pattern, field, _AXES) for pattern, field in _ENVIRONMENT_COLUMNS.items()),
    )

    def keep(taken: Snapshots) -> Columns:
        columns = {"t_s": taken.read("time_s")}
        if scenario.modes:
            columns |= {name: taken.read(path) for name, path in _MODE_COLUMNS.items()}
        if scenario.senses("dipole"):
            columns |= {name: taken.read(f"sensed.{name}") for name in ("rate_valid", "attitude_valid")}
        for needed, pattern, path, parts in wanted:
            if needed:
                columns |= named(pattern, taken.read(path), parts)
        if scenario.senses("field") and "field_valid_fraction" in (
            metric.name for metric in scenario.metrics
        ):
            columns["field_valid"] = taken.read("sensed.field_valid")
        if "stars" in read:
            columns["stars_fresh"] = taken.read("sensed.stars_fresh")
        watched = {word for mode in scenario.modes for word in mode.watches} | (read & {"stars", "horizon"})
        for flag in (flag.field for flag in FLAGS.values() if flag.reading in watched):
            columns.setdefault(flag, taken.read(f"sensed.{flag}"))
        if scenario.modes or "attitude" in scenario.estimated:
            columns |= {name: taken.read(f"sensed.{name}") for name in ("rate_valid", "attitude_valid")}
        return columns | _switch_inputs(scenario, taken) | _cone_inputs(scenario, taken)

    count = min(_MAX_SAMPLES if scenario.modes else SAMPLES, max(int(scenario.phase.duration / period_s), 1))
    batch = Batch(
        scenario,
        Sample(seed, NOMINAL),
        RunOptions(Output.FITNESS, recording=True, duration_s=count * period_s),
        table,
    )
    # One sample more, since a followed rate looks a period ahead. A simulation that was stopped has none.
    propagation = next(batch.propagations(as_rows(table[scenario.name])))
    simulated = first_lane(batch, propagation, np.arange(count + 1) * period_s, keep)
    if scenario.modes:  # as far as the first use of each pair of modes that it switches between
        pairs = np.append(scenario.first_mode, simulated["mode"][:-1]) * MAX_MODES + simulated["mode"]
        count = min(max(SAMPLES, np.unique(pairs, return_index=True)[1].max() + _SAMPLES_AFTER_SWITCH), count)
        simulated["mode"] = simulated["mode"].astype(int)
    simulated = {name: values[: count + 1] for name, values in simulated.items()}
    sites = (
        _site_inputs(scenario, batch.cases["orbit.epoch"][0] + batch.start.elapsed_s[0] + simulated["t_s"])
        if scenario.sites
        else {}
    )
    simulated |= sites
    if any(each.follows for each in scenario.in_modes or [scenario]):
        names = [pattern.format(axis) for pattern in _ENVIRONMENT_COLUMNS for axis in _AXES]
        names += [name for name in sites if name.endswith("_m")]
        simulated |= {f"next_{name}": np.append(simulated[name], np.nan)[1:] for name in names}
    return {name: values[:count] for name, values in simulated.items()}


def gain_schedule(scenario: Scenario, seed: int, table: GainTable) -> Columns:
    """Return a scheduled gain along the nominal orbit, at about each step of the forecast."""
    period_s = scenario.phase.control_period
    duration_s = min(scenario.phase.duration, _LONGEST_SCHEDULE_S)
    batch = Batch(
        scenario,
        Sample(seed, NOMINAL),
        RunOptions(Output.FITNESS, recording=True, duration_s=duration_s),
        table,
    )
    times_s = np.arange(0, duration_s - 1e-6, period_s * (FORECAST_STEP_S // period_s))

    def keep(taken: Snapshots) -> Columns:
        utc = to_datetime64(batch.cases["orbit.epoch"][0] + batch.start.elapsed_s[0] + taken.read("time_s"))
        return {"t_s": taken.read("time_s"), "utc": utc} | named(
            "gain_{}", taken.read("command.scheduled_gain"), _SCHEDULED_GAIN_NAMES
        )

    return first_lane(batch, next(batch.propagations(as_rows(table[scenario.name]))), times_s, keep)
