"""The budgets agree with closed forms, with the simulator's own balances, and with missions that lack a source."""

import json
import math

import numpy as np
import pytest

import tuner
from tests.results.test_schema import mismatches
from tests.short_day import DAY
from tests.support import BDOT, CAMPAIGNS, FREE, PD, PID, SPREAD, WHEELS, cases, gain_table, mission, scenario
from tuner import quaternions
from tuner.api.options import MonteCarlo
from tuner.api.session import Request, campaign_sample
from tuner.campaign.montecarlo import run_campaign
from tuner.execution.pool import ThreadPool
from tuner.kernel.constants import EARTH_MU_M3_S2, EARTH_RADIUS_M
from tuner.report.budget_figures import budget_figures
from tuner.report.budget_wording import budget_tables, share_text
from tuner.results.budget_schema import Budgets
from tuner.results.files import to_json
from tuner.review.budgets import budgets, static_budgets
from tuner.review.error_sources import error_sources
from tuner.review.momentum_budget import stored_momentum, wheel_capacity
from tuner.review.pointing_budget import source_effect, sources_off_task
from tuner.review.torque_history import torque_history
from tuner.simulation.sampling import Sample

RADIUS_M = EARTH_RADIUS_M + 550e3
ORBIT_RATE_RAD_S = math.sqrt(EARTH_MU_M3_S2 / RADIUS_M**3)
K_P = 4e-3
STARING = {
    **WHEELS,
    **FREE,
    "magnetorquers": None,
    "law": "wheel-feedback",
    "gains": {"k_p": K_P, "k_d": 2e-2, "k_i": 0},
    "control_period": "0.5 s",
    "steady_after": "200 s",
    "initial": {"attitude": "target", "rate": "target"},
    "target.primary": {"body": "z", "toward": [0, 0, 1]},
    "target.secondary": {"body": "x", "toward": [1, 0, 0]},
}
TRACKED = {
    "estimator": "mekf",
    "gyro": {"noise": "0.01 deg/sqrt(h)", "bias": "[30, 0, 0] deg/h"},
    "star_tracker": {
        "boresight": "z",
        "cross_noise": "1 arcsec",
        "earth_exclusion": "0 deg",
        "sun_exclusion": "0 deg",
    },
}


def budgets_of(*changes, plugin=None, workers=1, out="out"):
    """The last phase's budgets as summary.json stores them, after a campaign of eight cases."""
    request = Request(MonteCarlo(mission=mission(*changes, plugin=plugin), out=out, workers=1))
    table = request.complete_gains()
    sample = campaign_sample(request.seed, 8, "random")
    with request.study({}, 0.0) as study:
        request.write_gains(study, table)
        study.pool = ThreadPool(workers)
        run_campaign(study, request.scenarios[-1], sample, False, table)
        found = json.loads(to_json(budgets(study, request.scenarios[-1], table, sample)))
        study.pool.close()
    assert list(mismatches(found, Budgets, "budgets")) == []
    for title, text, head, rows in budget_tables(found):
        assert "`" not in title + text + str(rows)
        assert {len(row) for row in rows} <= {len(head)}
    assert all(name.startswith("budget_") for name, _ in budget_figures(found))
    return found


def by_source(found):
    return {effect["source"]: effect for effect in found["pointing"][0]["sources"]}


def without(of, title):
    table = gain_table(of)
    chosen = [source for source in error_sources(of, table[of.name]) if source.title == title]
    assert chosen
    return sources_off_task(of, Sample(0, "campaign", 0, 8), table, [[], chosen])[:, 0]


def test_a_steady_torque_offsets_a_pd_loop_by_torque_over_stiffness():
    found = budgets_of(STARING, {"events": [{"at": "0 s", "torque": "[10, 0, 0] uN m", "duration": "300 s"}]})
    assert found["pointing"][0]["all_on"] == pytest.approx(math.degrees(1e-5 / K_P), rel=0.01)
    assert by_source(found)["events"]["share"] == pytest.approx(1, abs=1e-6)
    assert found["momentum"]["events_N_m_s"] == pytest.approx(3e-3)
    assert found["torque"]["total_N_m"] == pytest.approx([1e-5, 0, 0])
    assert found["torque"]["ratio"]["wheels"] == [pytest.approx(4 * 2e-3 / math.sqrt(3) / 1e-5), None, None]


def test_a_plug_in_torque_is_a_source_and_is_named_where_it_is_not_counted(tmp_path):
    plugin = tmp_path / "leak.py"
    plugin.write_text(
        "from tuner.plugin import Torque, vector\n\n\ndef leak(truth):\n"
        "    return vector(1e-5 + 0.0 * truth.sunlit, 0.0, 0.0)\n\n\nLEAK = Torque('leak', leak)\n"
    )
    found = budgets_of(STARING, {"environment.torques": ["leak"]}, plugin=plugin)
    assert by_source(found)["leak torque"]["change"] == pytest.approx(-math.degrees(1e-5 / K_P), rel=0.01)
    assert found["torque"]["not_counted"] == ["the leak torque"]


def test_a_star_trackers_misalignment_passes_straight_into_pointing():
    found = budgets_of(STARING, TRACKED, {"star_tracker.misalignment": "[0.1, 0, 0] deg"})
    effect = found["pointing"][0]["sources"][0]
    assert effect["source"] == "star tracker bias and misalignment"
    assert effect["distinguishable"]
    assert effect["change"] == pytest.approx(-0.1, rel=0.03)


def test_a_list_of_sensors_is_covered():
    trackers = [TRACKED["star_tracker"] | {"misalignment": "[0.1, 0, 0] deg"}] * 2
    on, off = without(
        scenario(STARING, TRACKED, {"star_tracker": trackers}), "star tracker bias and misalignment"
    )
    assert on == pytest.approx(0.1, rel=0.03)
    assert off.max() < 0.005


FLAWS = {
    "gravity gradient": {"environment.torques": ["gravity-gradient"]},
    "drag": {"environment.torques": ["drag"]},
    "solar radiation pressure": {"environment.torques": ["solar-pressure"]},
    "wheel friction": {"wheels.coulomb_friction": "20 uN m"},
    "wheel delay and lag": {"wheels.delay": "0.7 s", "wheels.time_constant": "0.3 s"},
    "failed wheels": {"wheels.failed": [2]},
    "coil delay and lag": {"magnetorquers.delay": "0.7 s", "magnetorquers.rise_time": "0.3 s"},
    "magnetometer delay": {"magnetometer.delay": "3.7 s"},
    "navigation": {"navigation.along_track_error": "20 km"},
    "inertia error": {"dispersions": SPREAD["dispersions"] | {"spacecraft.inertia": {"within": "10 %"}}},
    "flexible modes": {
        "flexible_modes": [{"axis": "x", "frequency": "0.05 Hz", "modal_inertia": "0.005 kg m^2"}]
    },
    "events": {"events": [{"at": "50 s", "add_rate": "[2, 0, 0] deg/s", "set": {"wheels.failed": [1]}}]},
}


@pytest.mark.parametrize("title", FLAWS)
def test_a_source_that_is_off_gives_the_mission_without_it_on_the_same_cases(title):
    base = PID, FREE, SPREAD, {"knowledge.attitude_noise": "0.1 deg", "desaturate_above": "0.1 %"}
    base += ({"spacecraft.size": "[30, 30, 30] cm", "spacecraft.center_of_mass": "[5, -10, 12] cm"},)
    flawed = scenario(*base, FLAWS[title])
    on, off = without(flawed, title)
    assert on == pytest.approx(cases(flawed, 8)["pointing_mean_deg"], rel=1e-12)
    assert off == pytest.approx(cases(scenario(*base), 8)["pointing_mean_deg"], rel=1e-4)
    assert on != pytest.approx(off, rel=1e-5)


def test_a_compensated_dipole_is_not_turned_into_a_new_error():
    dipole = "[5, 0, -3] mA m^2"
    torques = {"environment.torques": ["residual-dipole"], "spacecraft.residual_dipole": "[20, 0, 0] mA m^2"}
    base = PD, FREE, SPREAD, {"magnetorquers.max_dipole": "5 A m^2"}  # which never saturate
    of = scenario(*base, torques, {"dipole_compensation": dipole})
    off = without(of, "uncompensated residual dipole")[1]
    assert off == pytest.approx(cases(scenario(*base), 8)["pointing_mean_deg"], rel=1e-6)


def test_turning_noise_off_does_not_refit_the_filter():
    noisy = scenario(
        STARING, TRACKED, {"star_tracker.cross_noise": "100 arcsec", "star_tracker.roll_noise": "500 arcsec"}
    )
    quiet = scenario(STARING, TRACKED, {"star_tracker.cross_noise": "1e-6 arcsec"})
    off = without(noisy, "star tracker noise")[1]
    assert off == pytest.approx(cases(quiet, 8, gains=gain_table(noisy)["p"])["pointing_mean_deg"], rel=1e-4)
    assert off != pytest.approx(cases(quiet, 8)["pointing_mean_deg"], rel=0.05)


def test_a_kept_estimator_does_not_go_on_correcting_a_bias_that_is_off():
    own = {name: value for name, value in STARING.items() if name in ("law", "gains", "control_period")}
    later = {
        "phases.q": own
        | {
            "estimator": "mekf",
            "duration": "30 s",
            "start": {"after": "p", "keep_estimator": True},
            "target": {"primary": STARING["target.primary"], "secondary": STARING["target.secondary"]},
        }
    }
    on, off = without(scenario(STARING, TRACKED, later), "gyro bias and misalignment")
    assert off == pytest.approx(on, rel=0.05)


def test_a_case_that_ends_early_is_never_an_improvement():
    effect = source_effect("drag", np.array([1.0, 1.0, 9.0]), np.array([1.0, 1.0, np.inf]))
    assert (effect["value"], effect["share"], effect["distinguishable"]) == (None, None, False)
    assert share_text(effect) == "unknown: no value in 1 case"
    rescued = source_effect("drag", np.array([2.0, np.inf, -np.inf]), np.array([1.0, 50.0, -np.inf]))
    assert (rescued["value"], rescued["failed"], rescued["distinguishable"]) == (1.0, 0, False)


def test_chaos_is_seldom_taken_for_an_effect():
    draws = np.random.default_rng(0).lognormal(size=(2000, 2, 8))
    assert np.mean([source_effect("", *pair)["distinguishable"] for pair in draws]) < 0.02


def test_the_torques_of_a_history_add_up_to_the_momentum_that_the_body_gains():
    panel = {"area": "300 cm^2", "normal": "z", "center": "[0, 20, 15] cm", "two_sided": True}
    craft = {
        "size": "3U",
        "center_of_mass": "[5, -10, 20] mm",
        "reflectivity": 0.3,
        "diffuse_reflectivity": 0.2,
    }
    craft |= {"residual_dipole": "[5, 0, -3] mA m^2", "faces": [panel]}
    shape = {f"spacecraft.{name}": value for name, value in craft.items()}
    for torque in ("gravity-gradient", "drag", "solar-pressure", "residual-dipole"):
        of = scenario(
            shape,
            {"environment.torques": [torque], "initial.rate": "[0.3, -0.2, 0.4] deg/s", "duration": "1 h"},
        )
        history = torque_history(of, 0, gain_table(of))
        inertial = quaternions.to_body(
            quaternions.inverse(history["attitude"]), history["body_momentum_N_m_s"]
        )
        gained = inertial[-1] - inertial[0]
        summed = np.trapezoid(history["torque_inertial_N_m"], history["t_s"], axis=0)
        assert np.linalg.norm(summed - gained) < 0.01 * np.linalg.norm(gained), torque


def test_gravity_gradient_stores_the_textbook_momentum_in_an_inertial_attitude():
    tilted = {
        "environment": {"torques": ["gravity-gradient"], "forces": [], "gravity": "point-mass"},
        "orbit.inclination": "0 deg",
        "duration": "2.1 orbits",
    }
    of = scenario(STARING, tilted)
    level = stored_momentum(of, torque_history(of, 0, gain_table(of)))
    # About z the torque is 3/2 n^2 (Jy - Jx) sin 2nt, and its integral swings through 3/2 n (Jy - Jx).
    assert level["cyclic_N_m_s"] == pytest.approx(1.5 * ORBIT_RATE_RAD_S * 0.01, rel=0.01)
    assert level["secular_N_m_s"] < 0.02 * level["cyclic_N_m_s"]
    of = scenario(STARING, tilted, {"target.primary.toward": [0, 1, 1]})
    # About x its mean is 3/4 n^2 (Jz - Jy) at 45 deg.
    expected_N_m_s = 0.75 * ORBIT_RATE_RAD_S * 0.01 * math.tau
    assert stored_momentum(of, torque_history(of, 0, gain_table(of)))["secular_N_m_s"] == pytest.approx(
        expected_N_m_s, rel=0.01
    )


def test_the_coils_remove_nothing_along_a_steady_field_and_the_rest_as_it_turns():
    of = scenario(BDOT, {"duration": "1 orbit"})
    times_s = np.linspace(0, of.phase.duration, 2001)
    angle_rad = 2 * ORBIT_RATE_RAD_S * times_s
    history = dict.fromkeys(("torque_inertial_N_m", "body_momentum_N_m_s"), np.zeros((2001, 3)))
    history |= {"t_s": times_s, "attitude": np.tile([0.0, 0, 0, 1], (2001, 1))}
    steady = {"field_body_T": np.tile([1e-5, 2e-5, 2e-5], (2001, 1))}
    assert stored_momentum(of, history | steady)["coil_capacity_N_m_s"] < 1e-12
    turning = {"field_body_T": 3e-5 * np.stack([np.cos(angle_rad), np.sin(angle_rad), 0 * angle_rad], axis=1)}
    expected_N_m_s = 2 / math.pi * 0.3 * 3e-5 * of.phase.duration
    assert stored_momentum(of, history | turning)["coil_capacity_N_m_s"] == pytest.approx(
        expected_N_m_s, rel=0.02
    )


def test_the_wheels_capacity_follows_their_geometry_and_their_failures():
    assert wheel_capacity(scenario(PID))["momentum_N_m_s"] == pytest.approx(4 / 3 * 0.02)
    lost = wheel_capacity(scenario(PID, {"events": [{"at": "9 s", "set": {"wheels.failed": [2]}}]}))
    assert lost == {"momentum_N_m_s": pytest.approx(math.sqrt(2 / 3) * 0.02), "failed": [2], "directions": 3}
    assert (
        wheel_capacity(scenario(PID, {"wheels.axes": ["x", "y", "z"], "wheels.failed": [1]}))["directions"]
        == 2
    )


@pytest.mark.parametrize("steady_after", ["0 s", "300 s"])
def test_the_power_terms_add_up_to_the_batterys_own_balance(steady_after):
    powered = {
        "steady_after": steady_after,
        "load": "1 W",
        "battery.initial_charge": 0.5,
        "wheels.idle_power": "0.3 W",
        "solar_panels": {"normals": ["x", "-x", "y", "-y", "-z"], "peak_power": "9 W"},
        "orbit.true_anomaly": "0 deg",
        "dispersions": {"battery.load": {"within": "30 %"}},
    }
    power = budgets_of(DAY, powered)["power"]
    final = cases(scenario(DAY, powered), 8)["battery_final_fraction"]
    for case in (power["median"], power["worst"]):
        assert list(case["consumers_W"]) == ["wheels", "constant load", "load of mode talk"]
        assert sum(case["consumers_W"].values()) == pytest.approx(case["total_W"])
        assert case["margin_W"] == pytest.approx((final[case["case"]] - 0.5) * 36000 / 600, abs=2e-3)
    assert power["worst"]["case"] == final.argmin()


def test_saturated_coils_draw_i_squared_r():
    coils = {"magnetorquers.voltage": "5 V", "magnetorquers.resistance": "50 ohm", "gains.k": 1e13}
    found = budgets_of(BDOT, coils, {"initial.rate": "[20, -20, 20] deg/s"})
    assert found["power"]["worst"]["consumers_W"] == {"coils": pytest.approx(3 * 0.1**2 * 50, rel=0.01)}
    assert found["power"]["not_counted"] == ["the rest of the satellite"]
    assert found["momentum"]["start_N_m_s"]["worst"] == pytest.approx(math.radians(20) * math.sqrt(0.0029))
    assert "pointing" not in found


def test_a_scoped_requirement_has_its_own_budget_whatever_the_workers_and_on_resuming(monkeypatch):
    noisy = {"knowledge.attitude_noise": "0.1 deg"}
    found = budgets_of(DAY, noisy)
    assert (found["pointing"][0]["id"], found["pointing"][0]["during"]) == ("COM-1", ["talk", "Home-1"])
    column = cases(scenario(DAY, noisy), 8)[found["pointing"][0]["column"]]
    assert found["pointing"][0]["all_on"] == pytest.approx(column.mean())
    assert budgets_of(DAY, noisy, workers=3, out="other") == found
    monkeypatch.setattr("tuner.review.pointing_budget.sources_off_task", None)
    monkeypatch.setattr("tuner.review.budgets.torque_history", None)
    assert budgets_of(DAY, noisy) == found


def test_budgets_that_do_not_apply_are_absent():
    assert budgets_of({"target.primary": {"body": "z", "toward": "nadir"}}) == {}
    assert list(static_budgets(scenario(BDOT))) == ["torque"]
    assert list(static_budgets(scenario(PID))) == ["torque", "momentum"]
    bench = tuner.load(CAMPAIGNS / "air-bearing.toml")
    assert [static_budgets(each) for each in bench._scenarios.values()] == [{}] * len(bench._scenarios)
