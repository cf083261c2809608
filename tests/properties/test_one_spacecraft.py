"""One case has the same hardware, orbit and clock in every phase of its chain."""

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.support import BDOT, Q, R, W, columns, mission, mission_fingerprint
from tuner.simulation.sampling import METHODS, Sample, draw

POOL = {
    "spacecraft.inertia": [{"within": "30 %"}, {"normal": "3 %"}, "none"],
    "spacecraft.mass": [{"within": "10 %"}, {"normal": "3 kg"}],
    "spacecraft.residual_dipole": [{"normal": "5 mA m^2"}, "none"],
    "magnetorquers.max_dipole": [{"within": "20 %"}, {"choice": ["0.1 A m^2", "0.2 A m^2"]}],
    "magnetometer.bias": [{"within": "100 nT"}],
    "magnetometer.scale": [{"within": "2 %"}],
}
STARTING = {
    "initial.rate": {"within": "2 deg/s"},
    "orbit.epoch": {"within": "100 d"},
    "orbit.raan": {"within": "1 rad"},
}


def following(name, after, dispersions):
    table = {"law": "bdot", "gains": {"k": 1e5}, "duration": "40 s", "start": {"after": after}}
    return {f"phases.{name}": table | {"dispersions": dispersions}}


def family(random):
    def some(name=""):
        chosen = {
            key: forms[random.integers(len(forms))] for key, forms in POOL.items() if random.random() < 0.35
        }
        period = {f"phases.{name}.control_period": {"choice": ["1 s", "0.5 s"]}}
        return chosen | (period if name and random.random() < 0.5 else {})

    return mission(
        BDOT,
        {"duration": "40 s", "dispersions": STARTING | some(), "phases.p.dispersions": some("p")},
        following("q", "p", some("q")),
        following("r", "pq"[random.integers(2)], some("r")),
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_phase_draws_the_same_values(method):
    for seed in range(12):
        scenarios = list(family(np.random.default_rng(seed))._scenarios.values())
        drawn = [draw(scenario, Sample(seed, "campaign", 3, 40, method, 40))[0] for scenario in scenarios]
        for scenario, cases in zip(scenarios, drawn, strict=True):
            assert scenario.torques == scenarios[0].torques
            for key in {*STARTING, *POOL} - {"spacecraft.mass", "magnetometer.bias"}:
                assert np.array_equal(cases[key], drawn[0][key]), key
            for other in drawn:  # a phase leaves out only what cannot touch it
                for key in (cases.drawn.keys() & other.drawn.keys()) - {"phase.control_period"}:
                    assert np.array_equal(cases[key], other[key]), key


@pytest.mark.parametrize(("seed", "method"), list(enumerate(METHODS * 2)))
def test_nothing_jumps_at_a_hand_over(seed, method):
    of = family(np.random.default_rng(seed))
    rows = tuner.simulate(of, case=5, cases=8, sampling=method).trajectory
    for name in "qr":
        before, after = rows[of._scenarios[name].previous.name].tail(1), rows[name].head(1)
        np.testing.assert_allclose(after[Q + W], before[Q + W], atol=1e-12)
        np.testing.assert_allclose(after[R], before[R], atol=1e-3)
        np.testing.assert_allclose(columns(after, "b_{}_T"), columns(before, "b_{}_T"), atol=1e-11)


def test_an_entry_of_the_first_phase_holds_in_the_second_however_keys_are_quoted():
    first = {"dispersions": {"spacecraft.inertia": {"within": "5 %"}}, "spacecraft.size": "20 cm"}
    own = {
        "phases.p.dispersions": {"spacecraft.inertia": "none", "spacecraft.drag_coefficient": {"within": 0.2}}
    }
    quoted, unquoted = (
        mission(BDOT, first, own, following("q", "p", table))
        for table in ({"spacecraft.mass": {"within": "5 %"}}, {"spacecraft": {"mass": {"within": "5 %"}}})
    )
    assert mission_fingerprint(quoted) == mission_fingerprint(unquoted)
    for scenario in unquoted._scenarios.values():
        assert list(scenario.dispersions) == ["spacecraft.drag_coefficient", "spacecraft.mass"]
    assert "it holds in phase p too" in unquoted.warnings[0]


def test_two_entries_for_one_key_bring_a_warning_and_the_first_holds():
    of = mission(
        BDOT,
        {"phases.p.dispersions": {"spacecraft.inertia": {"within": "1 %"}}},
        following("q", "p", {"spacecraft.inertia": {"within": "9 %"}}),
    )
    assert "phases.q.dispersions.spacecraft.inertia: it is not used" in of.warnings[0]
    assert of._scenarios["q"].dispersions["spacecraft.inertia"].second[0] == pytest.approx(0.0202)


@pytest.mark.parametrize("method", METHODS)
def test_a_later_phase_that_cannot_touch_the_first_leaves_its_cases_alone(method):
    alone = BDOT, {"duration": "40 s", "dispersions": STARTING}
    one, two = (
        tuner.montecarlo(mission(*alone, more), phases="p", cases=8, sampling=method).cases["p"]
        for more in ({}, following("q", "p", {"magnetometer.bias": {"within": "100 nT"}}))
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
