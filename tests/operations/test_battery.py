"""The battery's charge follows closed forms."""

import numpy as np
import pytest

from tests.operations.reference import DAY, panels_W, wheel_energies_J
from tests.support import BDOT, FREE, WHEELS, cases, columns, fly, history, scenario
from tuner.model.setup import RunOptions
from tuner.operations.battery import Battery
from tuner.simulation.batch import Batch
from tuner.simulation.sampling import Sample

CAPACITY_J = 3600
STILL = FREE | {
    "battery": {"capacity": "1 W h", "initial_charge": "50 %", "load": "2 W"},
    "initial.rate": "0 deg/s",
    "simulation.record_every": "1 s",
}
FACING_THE_SUN = {
    "solar_panels": {"normals": ["y"], "peak_power": "12 W"},
    "target.primary": {"body": "y", "toward": "sun"},
    "initial.attitude": "target",
}


def warnings(of, metrics):
    table = {name: np.array([value]) for name, value in metrics.items()}
    return [text for chosen, text in Battery().cautions(of, table) if chosen.any()]


def test_the_loads_of_the_battery_the_phase_and_the_mode_add_up():
    modes = {
        "law": None,
        "load": "1 W",
        "duration": "200.5 s",
        "first_mode": "a",
        "modes.a": {"law": "none", "switch": [{"to": "b", "when": "time", "above": "99.5 s"}]},
        "modes.b": {"law": "none", "load": "4 W"},
    }
    rows, metrics = fly(STILL, modes)
    drawn_J = 3 * rows["t_s"] + 4 * np.maximum(rows["t_s"] - 100, 0)
    np.testing.assert_allclose(rows["battery_fraction"], 0.5 - drawn_J / CAPACITY_J, rtol=1e-12)
    assert (
        metrics["battery_min_fraction"] == metrics["battery_final_fraction"] == rows["battery_fraction"].min()
    )


def test_a_surplus_is_stored_at_the_efficiency_until_the_battery_is_full():
    rows, metrics = fly(STILL, FACING_THE_SUN, {"battery.efficiency": "80 %"})
    wanted = np.minimum(0.5 + 0.8 * 10 * rows["t_s"] / CAPACITY_J, 1)
    np.testing.assert_allclose(rows["battery_fraction"], wanted, rtol=1e-7)
    assert metrics[["battery_min_fraction", "battery_final_fraction"]].tolist() == [0.5, 1]


@pytest.mark.parametrize("changes", [{}, {"magnetorquers.duty_cycle": 0.6}])
def test_the_coils_draw_their_ohmic_power_and_the_efficiency_does_not_touch_a_deficit(changes):
    coils = {
        "magnetorquers": DAY["magnetorquers"],
        "initial.rate": "[3, -2, 4] deg/s",
        "battery.efficiency": 0.5,
    }
    rows = fly(STILL, BDOT, coils, changes)[0]
    drive = columns(rows, "m_{}_A_m2")[:-1] / 0.3
    coils_J = (drive**2).sum() * 3**2 / 30 * changes.get("magnetorquers.duty_cycle", 1)
    assert coils_J > 10
    assert rows["battery_fraction"].iloc[-1] == pytest.approx(0.5 - (600 + coils_J) / CAPACITY_J, rel=1e-9)


def test_wheels_that_no_law_drives_still_draw_their_idle_power():
    metrics = fly(STILL, WHEELS, {"wheels.idle_power": "0.5 W"})[1]
    assert metrics["battery_final_fraction"] == pytest.approx(0.5 - 300 * (2 + 4 * 0.5) / CAPACITY_J)


def test_a_day_of_panels_loads_coils_and_wheels_balances():
    rows = fly(DAY, {"battery.capacity": "2 W h"})[0]
    supply_W = panels_W(rows)
    drawn_W = 5 + 6 * (rows["mode"] == "talk") + ((columns(rows, "m_{}_A_m2") / 0.3) ** 2).sum(axis=1) * 0.3
    charges_J = [0.6 * 7200]
    for surplus_J in (supply_W[1:] + supply_W[:-1]) / 2 - (drawn_W + wheel_energies_J(rows))[:-1]:
        charges_J.append(np.clip(charges_J[-1] + surplus_J * (0.9 if surplus_J > 0 else 1), 0, 7200))
    assert (min(charges_J), max(charges_J)) == (0, 7200)
    np.testing.assert_allclose(rows["battery_fraction"], np.array(charges_J) / 7200, atol=1e-5)


def test_an_empty_battery_stays_at_zero_and_is_warned_of():
    of = scenario(STILL, {"battery.load": "7 W"})
    rows, metrics = history(of)
    assert rows["battery_fraction"].min() == metrics["battery_min_fraction"] == 0
    assert metrics["battery_lasts_s"] == np.ceil(1800 / 7)
    assert warnings(of, metrics) == [
        "the battery is empty after 258 s, and the simulation goes on as if there were power"
    ]
    of = scenario(STILL)
    assert not warnings(of, history(of)[1])


@pytest.mark.parametrize(("when", "first_s"), [("end", 300), ("100.5 s", 100.5)])
def test_the_charge_goes_on_through_a_chain(when, first_s):
    chain = {
        "phases.q": {
            "law": "none",
            "duration": "100 s",
            "load": "1 W",
            "start": {"after": "p", "when": when},
        },
        "phases.r": {"law": "none", "duration": "50 s", "start": {"after": "q"}},
    }
    charges = fly(STILL, chain)[0]["battery_fraction"].to_numpy()
    drawn_J = 2 * first_s + 300 + np.array([0, 100])
    np.testing.assert_allclose(charges[[0, -1]], 0.5 - drawn_J / CAPACITY_J, rtol=1e-12)


def test_each_case_has_its_own_dispersed_battery_and_panels():
    keys = [f"battery.{name}" for name in ("capacity", "initial_charge", "load", "efficiency")]
    keys.append("solar_panels.peak_power")
    spread = {"dispersions": {key: {"within": "10 %"} for key in keys}, "battery.efficiency": 0.8}
    of = scenario(STILL, FACING_THE_SUN, spread, {"duration": "50 s"})
    drawn = Batch(of, Sample(0, "campaign", 0, 8), RunOptions(), {}).cases
    capacity_J, charge, load_W, efficiency, peak_W = (drawn[key].ravel() for key in keys)
    wanted = charge + efficiency * (peak_W - load_W) * 50 / capacity_J
    np.testing.assert_allclose(cases(of, 8)["battery_final_fraction"], wanted, rtol=1e-7)
