"""The wheels' lag, torque curve, delay, power, sizes and speed loop, against closed forms and conservation."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tuner
from tests.support import BDOT, FREE, PID, Q, W, cases, columns, fly, history, mission, scenario
from tuner import quaternions
from tuner.export.write import export

ROTOR_KG_M2 = 2e-5
BODY_KG_M2 = np.array([0.02, 0.03, 0.04])
SIZES = {"inertia": "2e-5 kg m^2", "max_momentum": "0.02 N m s", "max_speed": "1000 rad/s"}
WHEELS = {
    "wheels": {"inertia": SIZES["inertia"], "max_momentum": SIZES["max_momentum"], "max_torque": "1 mN m"}
}
STILL = {**FREE, **WHEELS, "initial.rate": "0 deg/s", "duration": "12 s"}
# So much momentum that the speed loop asks for the full torque throughout.
BRAKING = {**STILL, "phases.p.wheels": "stop", "initial.wheel_momentum": "[0, 0, 0.02] N m s"}
SPINNING = {"initial.wheel_momentum": "[4, -6, 8] mN m s", "wheels.coulomb_friction": "20 uN m"}


def momenta_N_m_s(path):
    return columns(path, "wheel_{}_N_m_s", "123")


def gained_N_m_s(path):
    """Return what the z rotor has gained relative to inertial space, from what the body has lost."""
    return -(BODY_KG_M2[2] - ROTOR_KG_M2) * path.w_z_rad_s.to_numpy()


@pytest.mark.parametrize(
    ("lag_s", "delay_s", "period_s"), [(0.5, 0, 1), (0.02, 0.3, 1), (2, 1, 0.1), (0.3, 6.4, 0.1)]
)
def test_a_step_of_torque_follows_the_delay_and_the_lag(lag_s, delay_s, period_s):
    timing = {
        "wheels.time_constant": f"{lag_s} s",
        "wheels.delay": f"{delay_s} s",
        "control_period": f"{period_s} s",
    }
    path, _ = fly(BRAKING, timing, {"wheels.max_torque": "0.1 mN m", "simulation.record_every": "0.25 s"})
    since_s = np.maximum(path.t_s.to_numpy() - delay_s, 0)
    risen_s = lag_s * -np.expm1(-since_s / lag_s)
    assert gained_N_m_s(path) == pytest.approx(-1e-4 * (since_s - risen_s), abs=1e-12)
    angle_rad = 1e-4 * (since_s**2 / 2 - lag_s * since_s + lag_s * risen_s) / (BODY_KG_M2[2] - ROTOR_KG_M2)
    assert 2 * np.arcsin(path.q3.to_numpy()) == pytest.approx(angle_rad, abs=1e-8)


def test_the_torque_falls_in_a_line_with_speed():
    path, _ = fly(BRAKING, {"wheels.torque_at_max_speed": "0.4 mN m"})
    # dh/dt = -(1 + rotor / body) (1e-3 - 0.03 h), for the momentum relative to the body.
    growth_per_s = 0.03 * BODY_KG_M2[2] / (BODY_KG_M2[2] - ROTOR_KG_M2)
    expected_N_m_s = 1 / 30 - (1 / 30 - 0.02) * np.exp(growth_per_s * path.t_s.to_numpy())
    assert path.wheel_3_N_m_s.to_numpy() == pytest.approx(expected_N_m_s, abs=2e-6)


def test_braking_costs_the_rotors_energy_over_the_efficiency():
    power = {
        "wheels.idle_power": "0.1 W",
        "wheels.efficiency": 0.5,
        "duration": "80 s",
        "control_period": "0.1 s",
    }
    path, metrics = fly(BRAKING, power)
    # The motor works on the relative speed, whose inertia is the reduced one.
    work_J = 0.5 * 0.02**2 / ROTOR_KG_M2 * (1 - ROTOR_KG_M2 / BODY_KG_M2[2])
    assert metrics.wheel_energy_J == pytest.approx(0.3 * 80 + work_J / 0.5, rel=1e-4)
    assert np.trapezoid(path.wheel_power_W, path.t_s) == pytest.approx(metrics.wheel_energy_J, rel=1e-2)
    assert metrics.rate_max_deg_s == pytest.approx(math.degrees(0.02 / BODY_KG_M2[2]), rel=1e-6)
    assert not metrics.ends_faster
    assert "wheel_energy" not in [metric.name for metric in scenario(BRAKING).metrics]


@pytest.mark.parametrize("order", ["hold", "stop"])
def test_the_speed_loop_conserves_momentum(order):
    real = {"wheels.time_constant": "0.5 s", "wheels.delay": "1.3 s", "initial.rate": "[1, 2, -1] deg/s"}
    path, _ = fly(STILL, SPINNING, real, {"phases.p.wheels": order, "duration": "600 s"})
    stored_N_m_s = momenta_N_m_s(path)
    assert stored_N_m_s[-1] == pytest.approx(stored_N_m_s[0] * (order == "hold"), abs=2e-6)
    body_N_m_s = BODY_KG_M2 * path[W].to_numpy() + stored_N_m_s
    inertial_N_m_s = quaternions.to_body(quaternions.inverse(path[Q].to_numpy()), body_N_m_s)
    assert np.abs(inertial_N_m_s - inertial_N_m_s[0]).max() < 2e-6


def after(seconds, to):
    return [{"to": to, "when": "time", "above": f"{seconds} s"}]


MODES = {
    "law": None,
    "duration": "300 s",
    "phases.p.wheels": "hold",
    "modes.free": {"law": "none", "wheels": "coast", "switch": after(50, "keep")},
    "modes.keep": {"law": "bdot", "gains": {"k": 1e4}, "switch": after(150, "rest")},
    "modes.rest": {"law": "none", "wheels": "stop"},
}


def test_each_mode_has_its_own_order_and_the_export_states_it():
    results = tuner.simulate(mission(STILL, SPINNING, MODES, {"wheels.time_constant": "1 s"}))
    stored_N_m_s = momenta_N_m_s(results.trajectory["p"])
    assert stored_N_m_s[50] == pytest.approx([3e-3, -5e-3, 7e-3], abs=1e-5)
    assert stored_N_m_s[200] == pytest.approx(stored_N_m_s[51], abs=1e-5)
    assert np.abs(stored_N_m_s[-1]).max() < 1e-6
    export(results, "json", out=Path("table.json"))
    equation = "\n".join(json.loads(Path("table.json").read_text())["phases"]["p"]["equation"])
    assert "In mode keep the wheels are held" in equation
    assert "wheel_torque_i = -0.1667 * h_i" in equation


def test_a_lagging_torque_carries_into_the_next_phase_and_a_failure_ends_it():
    lagging = {"wheels.time_constant": "2 s", "wheels.max_torque": "0.1 mN m"}
    later = {"law": "none", "duration": "40 s", "start": {"after": "p"}}
    path, _ = fly(BRAKING, lagging, {"phases.q": later})
    assert gained_N_m_s(path)[-1] == pytest.approx(-1e-4 * 12)
    path, _ = fly(BRAKING, lagging, {"events": [{"at": "5 s", "set": {"wheels.failed": [3]}}]})
    assert gained_N_m_s(path)[-1] == pytest.approx(gained_N_m_s(path)[5])


def test_each_case_of_a_batch_has_its_own_long_delay():
    spread = {"wheels.delay": {"uniform": ["0 s", "6 s"]}, "wheels.time_constant": {"within": "50 %"}}
    of = scenario(BRAKING, {"control_period": "0.1 s", "wheels.time_constant": "1 s", "dispersions": spread})
    alone = [history(of, case)[1].final_rate_deg_s for case in range(8)]
    assert cases(of, 8).final_rate_deg_s.tolist() == alone
    assert len(set(alone)) == 8


def sized(left_out):
    return {
        "wheels": {name: size for name, size in SIZES.items() if name != left_out} | {"max_torque": "1 mN m"}
    }


def test_any_two_sizes_give_the_same_wheels():
    paths = [fly(PID, sized(name), {"duration": "60 s"})[0] for name in SIZES]
    for path in paths[1:]:
        assert path.to_numpy() == pytest.approx(paths[0].to_numpy(), rel=1e-7, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "value", "top_N_m_s", "top_rad_s"),
    [
        ("max_speed", "2000 rad/s", 0.02, 2000),
        ("max_momentum", "0.04 N m s", 0.04, 1000),
        ("inertia", "4e-5 kg m^2", 0.04, 1000),
    ],
)
def test_a_draw_and_an_override_of_a_size_agree(name, value, top_N_m_s, top_rad_s):
    base = STILL, sized("inertia"), {"initial.wheel_speed": "500 rad/s"}
    drawn = history(scenario(*base, {"dispersions": {f"wheels.{name}": {"choice": [value]}}}), 0)
    for path, metrics in (drawn, fly(*base, {f"wheels.{name}": value})):
        assert metrics.wheel_peak_fraction == pytest.approx(500 / top_rad_s)
        assert path.wheel_1_N_m_s[0] == pytest.approx(top_N_m_s * 500 / top_rad_s)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wheels": SIZES | {"max_torque": "1 mN m"}}, "any two fix the third"),
        ({"wheels.inertia": None}, "wheels.inertia.*give two of"),
        ({"wheels.torque_at_max_speed": "2 mN m"}, "torque_at_max_speed.*lower it"),
        ({"wheels.efficiency": 0}, "efficiency.*above zero"),
        ({"phases.p.wheels": "hold", "wheels.delay": "65 s"}, "64 control periods"),
        ({**PID, "phases.p.wheels": "hold"}, "drives the wheels itself"),
        ({**BDOT, "wheels": None, "phases.p.wheels": "stop"}, "there are no wheels"),
        ({"phases.p.wheels": "brake"}, "not a choice"),
    ],
)
def test_bad_input_names_the_key_and_the_cure(changes, message):
    with pytest.raises(tuner.InputError, match=message):
        mission(STILL, changes)


@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(SIZES, 2)))
def test_two_overridden_sizes_both_hold_whichever_the_file_gives(first, second):
    wanted = {"inertia": "3e-5 kg m^2", "max_momentum": "0.06 N m s", "max_speed": "2000 rad/s"}
    stated = {name: SIZES[name] for name in SIZES if name != second}
    base = mission(BRAKING, {"wheels": stated | {"max_torque": "1 mN m"}})
    one, other = ({f"wheels.{name}": wanted[name]} for name in (first, second))
    for changed in (base.with_overrides(one | other), base.with_overrides(one).with_overrides(other)):
        design = changed._scenarios["p"]
        assert design.nominal["wheels.inertia"] == pytest.approx(3e-5)
        assert design.design.wheel_momentum_N_m_s == pytest.approx(0.06)
        assert changed.warnings == base.warnings
    all_three = base.with_overrides({f"wheels.{name}": value for name, value in wanted.items()})
    assert any("it has no effect, since later overrides" in text for text in all_three.warnings)


@pytest.mark.parametrize("law", [{}, BDOT])
@pytest.mark.parametrize("order", ["hold", "stop"])
def test_the_vectors_of_a_phase_that_only_holds_or_stops_its_wheels_test_that_loop(law, order):
    timing = {"phases.p.wheels": order, "control_period": "1 s", "wheels.delay": "1 s", "duration": "60 s"}
    export(tuner.simulate(mission(STILL, law, SPINNING, timing)), "vectors", out=Path("vectors.csv"))
    rows = pd.read_csv("vectors.csv")
    stored_N_m_s = momenta_N_m_s(rows)
    error_N_m_s = (order == "hold") * stored_N_m_s[0] - stored_N_m_s
    integral_N_m = (order == "hold") * 0.003472 * (np.cumsum(error_N_m_s, axis=0) - error_N_m_s)
    expected_N_m = np.clip(0.1667 * error_N_m_s + integral_N_m, -1e-3, 1e-3)
    for pattern in ("wheel_torque_{}_N_m", "saturated_wheel_torque_{}_N_m"):
        missed_N_m = np.abs(columns(rows, pattern, "123") - expected_N_m).max()
        assert missed_N_m < rows["tolerance_double_wheel_torque_N_m"][0] < 1e-6 * np.abs(expected_N_m).max()


def test_what_friction_hands_to_the_body_is_not_blamed_on_the_law():
    coasting = {"initial.rate": "0 deg/s", "duration": "100 s"}
    metrics = fly(BDOT, WHEELS, SPINNING, coasting)[1]
    assert metrics.final_rate_deg_s > 2
    assert not metrics.ends_faster
    # Wheels that keep their momentum excuse nothing.
    reversed_coils = {"wheels.coulomb_friction": "1 nN m", "magnetorquers.reversed": [1, 2, 3]}
    assert fly(BDOT, WHEELS, SPINNING, reversed_coils)[1].ends_faster
