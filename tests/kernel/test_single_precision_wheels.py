"""Wheels and filters in single precision, against conservation laws and against a campaign's arithmetic."""

import numpy as np
import pytest

from tests.support import CAMPAIGNS, FREE, PID, SPREAD, angle_between_rad, gain_table, scenario
from tuner import load, quaternions
from tuner.kernel.layout import State
from tuner.model.setup import RunOptions
from tuner.simulation.assembly import allows_single
from tuner.simulation.batch import Batch
from tuner.simulation.gains import as_rows
from tuner.simulation.outcome import metric_columns
from tuner.simulation.sampling import Sample

WHEELS_ALONE = PID | {"magnetorquers": None, "gains": {"k_p": 0.05, "k_d": 0.2, "k_i": 1e-4}}
REAL_WHEELS = {
    "wheels.coulomb_friction": "20 uN m",
    "wheels.viscous_friction": "1e-7 N m s",
    "wheels.time_constant": "0.3 s",
    "wheels.idle_power": "0.2 W",
}
IMAGER_GAINS = {"k_p": 0.1, "k_d": 0.5, "k_i": 1e-4, "split": 0.1, "k_des": 1e-3}


def simulated(of, single, gains=None):
    assert allows_single(of)
    batch = Batch(of, Sample(0, "t", 0, 8), RunOptions(single=single), {})
    return batch, batch.simulate(as_rows(gain_table(of, gains)[of.name]))


def metrics(of, gains):
    """Return the metrics in single and in double precision."""
    return [metric_columns(*simulated(of, single, gains)) for single in (True, False)]


# The error comes from stopping a tumble of 6 deg/s, and is of second order in the step.
@pytest.mark.parametrize(("step", "within"), [("0.5 s", 1e-2), ("0.1 s", 1e-3)])
@pytest.mark.parametrize("wheels", [{}, REAL_WHEELS])
def test_the_body_and_its_wheels_keep_their_momentum_for_an_orbit(wheels, step, within):
    timing = {"duration": "1 orbit", "simulation.step": step}
    batch, final = simulated(scenario(FREE, WHEELS_ALONE, SPREAD, wheels, timing), True)

    def momentum_inertial_N_m_s(states):
        (rotors,) = (view for component, view in batch.simulated(states) if component.name == "wheels")
        stored = (rotors.memory("momentum_N_m_s")[:, :4, None] * batch.cases["wheels.axes"]).sum(axis=1)
        hub = (batch.plant("inertia_kg_m2").reshape(-1, 3, 3) * rotors.state("body.rate_rad_s")[:, None]).sum(
            -1
        )
        return quaternions.to_body(quaternions.inverse(rotors.state("body.attitude")), hub + stored)

    first = momentum_inertial_N_m_s(batch._states)
    change = momentum_inertial_N_m_s(final) - first
    assert (np.linalg.norm(change, axis=1) < within * np.linalg.norm(first, axis=1)).all()


@pytest.mark.parametrize("wheels", [{}, {"wheels.time_constant": "0.3 s"}, REAL_WHEELS])
def test_a_wheel_loop_takes_the_same_path_in_the_middle_of_its_transient(wheels):
    start = {"initial.attitude": "target", "initial.rate": "target"}
    turned = {"dispersions": {"initial.attitude": {"cone": "10 deg"}}, "duration": "8 s"}
    of = scenario(WHEELS_ALONE, wheels, start, turned)
    (batch, single), (_, double) = (simulated(of, flag) for flag in (True, False))
    single, double = (State.layout.read(final, "body.attitude") for final in (single, double))
    assert (angle_between_rad(single, double) < 2e-4 * angle_between_rad(double, batch.start.attitude)).all()


# The first images meet a covariance that is a million times their own variance.
FINE_SENSORS = {
    "star_tracker.cross_noise": "1 arcsec",
    "star_tracker.roll_noise": "5 arcsec",
    "star_tracker.period": "1 s",
    "gyro.noise": "0.003 deg/sqrt(h)",
    "dispersions.gyro.bias": {"normal": "0.3 deg/s", "truncate": 3},
}


BY_DAY = {"orbit.true_anomaly": "180 deg", "phases.stare.target.primary": {"body": "z", "toward": "nadir"}}
TETRAHEDRON = [[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]]


def imager(overrides):
    return load(CAMPAIGNS / "imager.toml", overrides)._scenarios["stare"]


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        FINE_SENSORS,
        {
            "star_tracker.period": "1 h",
            "sun_sensors": {"normals": ["x", "-x", "y", "-y", "z", "-z"], "noise": "0.2 %"},
        }
        | BY_DAY,
        # The field alone leaves one axis unobserved until the tracker sees stars.
        {"dispersions.initial.attitude": "random", "phases.stare.steady_after": "9 min"},
    ],
)
def test_the_mekf_is_as_accurate_and_as_consistent(overrides):
    """Single precision resolves 0.02 arcsec, which is 2 % of the finest sensor here, and 4 % of its variance."""
    single, double = metrics(imager(overrides), IMAGER_GAINS)
    for column in (
        "fitness_s",
        "attitude_estimate_error_deg",
        "attitude_consistency",
        "stars_refused_fraction",
    ):
        np.testing.assert_allclose(single[column], double[column], rtol=0.05, atol=1e-6, err_msg=column)


def test_photodiodes_find_the_sun_as_often_when_few_are_lit():
    single, double = metrics(
        imager(BY_DAY | {"sun_sensors": {"normals": TETRAHEDRON, "noise": "1 %"}}), IMAGER_GAINS
    )
    assert double["sun_valid_fraction"].min() > 0.5
    np.testing.assert_allclose(single["sun_valid_fraction"], double["sun_valid_fraction"], atol=1e-3)


def test_rounding_does_not_make_the_mekf_refuse_stars_that_come_seldom():
    single, double = metrics(imager(FINE_SENSORS | {"star_tracker.period": "20 s"}), IMAGER_GAINS)
    assert not single["stars_refused_fraction"].any()
    assert (single["fitness_s"] < 1.03 * double["fitness_s"]).all()


def test_the_mekf_keeps_its_stars_with_a_gyro_that_is_finer_than_the_rounding():
    finest = {
        "star_tracker.cross_noise": "0.2 arcsec",
        "star_tracker.roll_noise": "1 arcsec",
        "gyro": {"noise": "0.0002 deg/sqrt(h)", "bias_walk": "1e-9 deg/s/sqrt(s)"},
        "phases.stare.target.primary": BY_DAY["phases.stare.target.primary"],
        "phases.stare.duration": "90 min",
    }
    single, _ = metrics(imager(finest), IMAGER_GAINS)
    assert single["attitude_estimate_max_deg"].max() < 0.005
    assert single["stars_refused_fraction"].max() < 1e-3


@pytest.mark.parametrize("knowledge", [{}, {"knowledge": {}}])
@pytest.mark.parametrize("dipole_weight", [3e3, 3e6])
def test_the_lqr_and_its_filter_hold_the_same_attitude(dipole_weight, knowledge):
    on_target = {
        "initial": {"attitude": "target", "rate": "target"},
        "dispersions": {"initial.attitude": {"cone": "5 deg"}},
    }
    of = load(CAMPAIGNS / "picosat-lqr.toml", on_target | knowledge)._scenarios["nadir"]
    single, double = metrics(of, {"dipole_weight": dipole_weight, "rate_weight": 1e4, "k_damp": 1e-6})
    for column in ("pointing_mean_deg", "secondary_mean_deg"):
        assert single[column].mean() == pytest.approx(double[column].mean(), rel=0.02), column
