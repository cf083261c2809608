"""Test vectors: what a law was given and what it answered, over the first samples of a closed loop."""

import numpy as np

from tuner.kernel.recorder import Snapshot
from tuner.mission.scenario import Scenario
from tuner.simulation.batch import Batch
from tuner.simulation.gains import GainTable, as_rows
from tuner.simulation.history import first_lane
from tuner.simulation.outcome import Columns
from tuner.simulation.pipeline import Plan, Want
from tuner.simulation.sampling import NOMINAL, Sample

SAMPLES = 200
_AXES, _QUATERNION = "xyz", "1234"


def law_vectors(scenario: Scenario, seed: int, table: GainTable) -> Columns:
    period_s, wheels = scenario.phase.control_period, "12345678"[: scenario.wheel_count]
    attitude = scenario.senses("attitude") and scenario.target.primary
    wanted = (
        (scenario.senses("field"), "field_{}_T", "sensed.field_body_T", _AXES),
        (scenario.senses("rate"), "rate_{}_rad_s", "sensed.rate_body_rad_s", _AXES),
        (scenario.senses("rate"), "target_rate_{}_rad_s", "sensed.target_rate_body_rad_s", _AXES),
        (scenario.senses("attitude"), "q{}", "sensed.attitude", _QUATERNION),
        (attitude, "primary_{}", "sensed.primary_body", _AXES),
        (attitude and scenario.target.secondary, "secondary_{}", "sensed.secondary_body", _AXES),
        (scenario.senses("sun"), "sun_{}", "sensed.sun_body", _AXES),
        (scenario.senses("wheels"), "wheel_{}_N_m_s", "sensed.wheel_momentum_N_m_s", wheels),
        (True, "dipole_{}_A_m2", "command.dipole_body_A_m2", _AXES),
        ("wheels" in scenario.law.drives, "wheel_torque_{}_N_m", "command.wheel_torque_N_m", wheels),
    )

    def keep(snapshots: np.ndarray) -> Columns:
        columns = {"t_s": Snapshot.layout.read(snapshots, "time_s")}
        for needed, pattern, field, parts in wanted:
            if needed:
                columns |= dict(
                    zip(map(pattern.format, parts), Snapshot.layout.read(snapshots, field).T, strict=False)
                )
        return columns

    count = min(SAMPLES, max(int(scenario.phase.duration / period_s), 1))
    batch = Batch(
        scenario,
        Sample(seed, NOMINAL),
        Plan(Want.FITNESS, recording=True, duration_s=count * period_s),
        table,
    )
    return first_lane(next(batch.flights(as_rows(table[scenario.name]))), np.arange(count) * period_s, keep)
