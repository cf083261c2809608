"""The rows of playback.parquet: all that moves in the report's playback, as the simulation had it."""

import numpy as np

from tuner.kernel.layout import Aims, Config
from tuner.model.component import named
from tuner.model.metric import DEGREES
from tuner.model.setup import Columns
from tuner.operations.keep_out import KeepOut, KeepOutKeys
from tuner.simulation.batch import Batch
from tuner.simulation.history import Snapshots, default_spacing_s, record_times_s
from tuner.simulation.passes import used_sites

# A tumble is fastest at the start, where the even rows of a long phase would be too far apart to follow it.
_FIRST_PERIODS_KEPT = 1000


def playback_times_s(batch: Batch, more_s: np.ndarray) -> np.ndarray:
    """Return a history's default times, those of the first control periods, and `more_s`."""
    period_s = float(batch.cases.period_s[0])
    even_s = record_times_s(batch.duration_s, default_spacing_s(batch))[:-1]
    periods = np.union1d(np.round(np.append(even_s, more_s) / period_s), np.arange(_FIRST_PERIODS_KEPT))
    times_s = periods * period_s
    return np.append(times_s[times_s < batch.duration_s - 1e-3 * period_s], batch.duration_s)


def _target_inertial(batch: Batch, config: np.ndarray, taken: Snapshots) -> np.ndarray:
    """Return the direction of the present mode's primary target, which is zero where there is none."""
    if not batch.scenario.modes:
        return taken.read("primary_inertial")
    modes = taken.read("mode")
    directions = np.zeros((len(modes), 3))
    for index in range(len(batch.scenario.modes)):
        row = int(Config.layout.read(config, f"modes.{index}.aims_row")[0])
        directions[modes == index] = Aims.layout.read(taken.environments[row:], "primary_inertial")[
            modes == index
        ]
    return directions


def _cone_columns(batch: Batch, taken: Snapshots) -> Columns:
    columns: Columns = {}
    for component, simulated in batch.simulated(taken.states, taken.environments, taken.heads):
        if isinstance(component, KeepOut):
            for at in range(len(batch.scenario.named(KeepOutKeys))):
                columns |= named(f"cone_{at}_center_{{}}", simulated.draws(f"cones.{at}.centre"), "xyz")
                columns[f"cone_{at}_half_angle_deg"] = simulated.draws(f"cones.{at}.half_angle_rad") * DEGREES
                columns[f"cone_{at}_margin_deg"] = simulated.memory(f"now_rad.{at}") * DEGREES
    return columns


def playback_columns(batch: Batch, config: np.ndarray, taken: Snapshots, history: Columns) -> Columns:
    """Return the playback's columns for these snapshots. Every direction is in inertial axes."""
    scenario = batch.scenario
    columns = named("q{}", taken.read("body.attitude"), "1234")
    columns |= named("w_{}_rad_s", taken.read("body.rate_rad_s"), "xyz")
    columns |= named("b_{}_T", taken.read("field_inertial_T"), "xyz")
    columns |= named("sun_{}", taken.read("sun_inertial"), "xyz")
    if not scenario.on_bench:
        columns |= named("r_{}_m", taken.read("position_m"), "xyz")
        columns |= named("v_{}_m_s", taken.read("velocity_m_s"), "xyz")
        columns["sunlit_fraction"] = history["sunlit_fraction"]
        for at, (name, place) in enumerate(used_sites(scenario).items()):
            if name in scenario.sites:
                least_deg = place.get("min_elevation", 0.0) * DEGREES
                columns[f"site_{at}_in_view"] = history[f"site_{name}_elevation_deg"] > least_deg
    if scenario.modes:
        columns["mode_index"] = taken.read("mode")
    if any(each.target.primary for each in scenario.in_modes or [scenario]):
        columns |= named("target_{}", _target_inertial(batch, config, taken), "xyz")
        columns["error_deg"] = history["mode_error_deg" if scenario.modes else "pointing_error_deg"]
    columns |= _cone_columns(batch, taken)
    # Single precision is finer than any screen, and halves the file.
    with np.errstate(over="ignore"):  # of a case that diverged
        return {"t_s": history["t_s"]} | {name: values.astype(np.float32) for name, values in columns.items()}
