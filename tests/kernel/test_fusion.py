"""Fused code gives the digits of the stages that it was made from."""

import logging
import math
from pathlib import Path

import numpy as np
import pytest

import tuner
from tests.operations.reference import SCOPES, requirement
from tests.operations.test_scopes import MAGNETIC
from tests.support import BDOT, CAMPAIGNS, PD, SPREAD, gain_table, scenario
from tuner.kernel import fusion
from tuner.kernel.layout import Config, State
from tuner.kernel.simd import linking
from tuner.model.setup import Output, RunOptions
from tuner.registry import METRICS
from tuner.simulation.batch import Batch
from tuner.simulation.gains import as_rows, known_values
from tuner.simulation.sampling import Sample
from tuner.tuning.space import Space

IMPERFECT = {
    "spacecraft.size": "[10, 10, 30] cm",
    "spacecraft.center_of_mass": "[1, -2, 4] cm",
    "magnetorquers": {"max_dipole": "0.3 A m^2", "pwm_bits": 8, "noise": "1 %", "duty_cycle": 0.8},
    "magnetometer": {"noise": "100 nT"},
    "knowledge": {"attitude_noise": "1 deg"},
    "events": [{"at": "100 s", "set": {"magnetorquers.failed": [2]}}],
}
OWN_LAW = """
from tuner.plugin import Gain, Law, cross

def step(sensed, craft, gains, memory, command):
    command.dipole_body_A_m2 = gains.k * cross(sensed.rate_body_rad_s, sensed.field_body_T)

LAW = Law("own", step, gains={"k": Gain("A m^2 s/T", "Damping.")}, senses=("field", "rate"))
"""


@pytest.fixture
def simulated(monkeypatch):
    """The last states of five sets of gains, and whether all but the first step were simulated in fused code."""

    def simulate(of, fuse, single=False, table=None):
        fusion._shared.cache_clear()
        monkeypatch.setattr(fusion, "_WORTH_LOADING_S", math.inf if fuse == "never" else 0.0)
        monkeypatch.setattr(fusion, "WORTH_COMPILING_S", 0.0 if fuse == "at once" else math.inf)
        table = table or gain_table(of)
        batch = Batch(of, Sample(0, "t", 0, 8), RunOptions(Output.METRICS, single=single), table)
        (flight,) = batch.propagations(
            {name: rows.repeat(5, axis=0) for name, rows in as_rows(table[of.name]).items()}
        )
        flight.advance_to(1)
        flight.advance_to(min(flight.group.steps, 4000))
        states = np.delete(flight.states(), State.layout.locate("sensed.forecast")[0], axis=1)  # an address
        return states.tobytes(), Config.layout.read(flight._fusion.config, "motion_count")[0] == 0

    yield simulate
    fusion._shared.cache_clear()


@pytest.mark.parametrize("single", [False, True])
def test_with_noise_timing_and_a_fault(simulated, single):
    of = scenario(PD, SPREAD, IMPERFECT)
    apart, fused = simulated(of, "never", single), simulated(of, "at once", single)
    assert fused == (apart[0], True)
    assert not apart[1]


def test_with_passes_a_battery_a_cone_and_scoped_metrics(simulated):
    names = "pointing_max", "pointing_p95", "rpe", "lost_count", "battery_min_fraction"
    of = scenario(MAGNETIC, {"requirements": [requirement(METRICS[name], SCOPES[3]) for name in names]})
    assert simulated(of, "at once") == (simulated(of, "never")[0], True)


@pytest.mark.parametrize("name", ["imager", "sun-safe", "picosat-lqr"])
def test_with_wheels_a_filter_modes_and_a_forecast(simulated, name):
    table = {}
    for of in tuner.load(CAMPAIGNS / f"{name}.toml")._scenarios.values():
        space = Space.of(of, known_values(of, {}))
        table[of.name] = space.one(space.gains_at(np.full((1, len(space)), 0.5))[0])
    assert simulated(of, "at once", table=table) == (simulated(of, "never", table=table)[0], True)


def test_stored_code_serves_other_numbers_but_no_other_wiring(simulated):
    simulated(scenario(BDOT), "at once")
    heavier = scenario(BDOT, {"spacecraft.inertia": "[0.03, 0.04, 0.05] kg m^2"})
    assert simulated(heavier, "if stored") == (simulated(heavier, "never")[0], True)
    for change in (
        {"magnetorquers.per_axis": 2},
        {"control_period": "0.37 s"},
        {"law": "b-cross", "gains.k": 1e-4},
    ):
        assert not simulated(scenario(BDOT, change), "if stored")[1]


def test_a_users_law_is_fused_around_and_not_stored(simulated):
    Path("own.py").write_text(OWN_LAW)
    of = scenario(SPREAD, {"law": "own", "gains.k": 1e5}, plugin=Path("own.py"))
    assert simulated(of, "at once") == (simulated(of, "never")[0], True)
    assert not simulated(of, "if stored")[1]


def test_a_simulation_goes_on_where_fusing_fails_and_logs_why(simulated, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "tuner")
    of = scenario(BDOT, {"duration": "77 s"})
    monkeypatch.setattr(linking, "_compile", None)
    assert simulated(of, "at once") == (simulated(of, "never")[0], False)
    (record,) = (record for record in caplog.records if "fusion gave up" in record.message)
    assert record.levelno == logging.DEBUG
    assert "not callable" in record.message
