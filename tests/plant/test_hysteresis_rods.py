"""A heavy body spins about z in a steady field along x, so that the rods along x go round their loop."""

import itertools

import numpy as np
import pytest
from scipy.constants import mu_0
from scipy.integrate import quad, solve_ivp

from tests.support import W, fly, history, mission, scenario
from tuner.errors import InputError

FIELD_A_M, VOLUME_M3 = 30.0, 3 * np.pi / 4 * 1e-6 * 0.095
CSSWE, WIDE = (0.3381, 6.06e-4, 0.3), (8.0, 0.01, 0.03)


def spinning(coercivity, remanence, saturation, inertia=0.05):
    rods = {"axes": ["x"], "per_axis": 3, "length": "95 mm", "diameter": "1 mm"}
    rods |= {
        "coercivity": f"{coercivity} A/m",
        "remanence": f"{remanence} T",
        "saturation": f"{saturation} T",
    }
    return {
        "orbit": None,
        "air_bearing": {"offset": "[0, 0, 0] m", "field": f"[{FIELD_A_M * mu_0}, 0, 0] T"},
        "spacecraft.inertia": f"[{inertia}, {inertia}, {inertia}] kg m^2",
        "initial.rate": "[0, 0, 6] deg/s",
        "hysteresis_rods": rods,
        "duration": "600 s",
    }


def outer_loop_T(field_A_m, way, coercivity, remanence, saturation):
    shape = np.tan(np.pi * remanence / 2 / saturation) / coercivity
    return 2 * saturation / np.pi * np.arctan(shape * (field_A_m - way * coercivity))


def flux(rows):
    return rows["rods_1_field_A_m"].to_numpy()[1:], rows["rods_1_A_m2"].to_numpy()[1:] * mu_0 / VOLUME_M3


def test_far_from_a_reversal_a_rod_follows_the_outer_loop():
    field_A_m, flux_T = flux(fly(spinning(*CSSWE))[0])
    middle = np.abs(field_A_m[1:]) < 20
    expected_T = outer_loop_T(field_A_m[1:], np.sign(np.diff(field_A_m)), *CSSWE)
    np.testing.assert_allclose(flux_T[1:][middle], expected_T[middle], atol=1e-4 * CSSWE[1])


def test_inside_the_loop_it_follows_the_published_equation():
    coercivity, remanence, saturation = WIDE
    shape = np.tan(np.pi * remanence / 2 / saturation) / coercivity
    field_A_m, flux_T = flux(fly(spinning(*WIDE), {"duration": "90 s", "control_period": "0.25 s"})[0])

    def slope(field, flux, way):
        share = (way * (field - np.tan(np.pi * flux / 2 / saturation) / shape) + coercivity) / (
            2 * coercivity
        )
        return share**2 * 2 * shape * saturation / np.pi * np.cos(np.pi * flux / 2 / saturation) ** 2

    expected_T = [flux_T[0]]
    for span in itertools.pairwise(field_A_m):
        way = np.sign(span[1] - span[0])
        expected_T.append(
            solve_ivp(slope, span, expected_T[-1:], args=(way,), rtol=1e-9, atol=1e-12).y[0, -1]
        )
    np.testing.assert_allclose(flux_T, expected_T, atol=1e-6 * saturation)


@pytest.mark.parametrize(("step", "within"), [("auto", 0.02), ("0.1 s", 0.002)])
@pytest.mark.parametrize("rod", [CSSWE, WIDE])
def test_the_energy_lost_in_a_turn_is_the_area_of_the_loop(rod, step, within):
    inertia, turns = 50.0, 8  # so heavy that the spin stays steady
    heavy = spinning(*rod, inertia) | {"spacecraft.mass": "400 kg"}
    fine = fly(heavy, {"control_period": "0.02 s", "duration": "180 s"})[0]
    field_A_m, flux_T = (values[-3001:] for values in flux(fine))
    area_J_m3 = np.trapezoid(field_A_m, flux_T)
    whole_J_m3 = quad(lambda h: outer_loop_T(h, -1, *rod) - outer_loop_T(h, 1, *rod), -FIELD_A_M, FIELD_A_M)[
        0
    ]
    assert (0.9 if rod == CSSWE else 0.3) < area_J_m3 / whole_J_m3 < 1
    rows = fly(heavy, {"simulation.step": step, "control_period": "10 s"})[0].set_index("t_s")
    energy_J = 0.5 * inertia * (rows[W] ** 2).sum(axis=1)
    assert (energy_J[120] - energy_J[600]) / turns == pytest.approx(VOLUME_M3 * area_J_m3, rel=within)


def test_a_magnet_swings_like_a_compass_even_with_the_torques_off():
    compass = spinning(*CSSWE) | {"hysteresis_rods": None, "spacecraft.magnet": "[0.55, 0, 0] A m^2"}
    rows = fly(compass, {"initial.rate": "[0, 0, 0.001] deg/s", "environment.torques": []})[0]
    frequency_rad_s = np.sqrt(0.55 * FIELD_A_M * mu_0 / 0.05)
    expected = np.radians(0.001) * np.cos(frequency_rad_s * rows["t_s"])
    np.testing.assert_allclose(rows["w_z_rad_s"], expected, atol=1e-10)


def test_a_later_phase_takes_over_the_magnetisation():
    whole = fly(spinning(*WIDE), {"duration": "40 s"})[0]
    later = {"phases.q": {"law": "none", "duration": "20 s", "start": {"after": "p"}}}
    split = history(scenario(spinning(*WIDE), {"duration": "20 s"}, later))[0]
    np.testing.assert_allclose(
        split[[*W, "rods_1_A_m2"]], whole[[*W, "rods_1_A_m2"]][20:], rtol=1e-9, atol=1e-15
    )


def test_a_data_sheets_values_get_a_warning_and_impossible_ones_an_error():
    assert not mission(spinning(*CSSWE)).warnings
    (said,) = mission(spinning(0.96, 0.35, 0.74), {"hysteresis_rods.coercivity": "0.012 Oe"}).warnings
    assert "data sheet" in said
    with pytest.raises(InputError, match=r"hysteresis_rods.remanence.*less than the saturation"):
        mission(spinning(1, 0.5, 0.3))
