"""Switches act on what is known on board, on the sample on which the geometry says that they should."""

import numpy as np
import pytest

from tests.operations.reference import DAY, POWER, SITE, angle_rad, elevation_deg, sun_m
from tests.properties.test_metrics_from_history import spells
from tests.support import R, fly, scenario

ECCENTRIC = {
    "orbit.altitude": None,
    "orbit.semi_major_axis": "10000 km",
    "orbit.eccentricity": 0.3,
    "orbit.true_anomaly": "-60 deg",
}


def between(on, off, **keys):
    """Two modes that only coast, so that nothing but the switches matters."""
    return {
        "law": None,
        "duration": "2500 s",
        "simulation.record_every": "1 s",
        "first_mode": "off",
        "modes.off": {"law": "none", "switch": [{"to": "on", "when": on, **keys}]},
        "modes.on": {"law": "none", "switch": [{"to": "off", "when": off, **keys}]},
    }


def awaiting(lead_s):
    return {"sites.north": SITE} | between("pass", "no-pass", site="north", lead=f"{lead_s} s")


def stays_s(rows):
    return np.array(spells((rows["mode"] == "on").to_numpy()))


def passes_s(rows, least_deg=10):
    return np.array(spells(elevation_deg(rows["t_s"], rows[R].to_numpy()) > least_deg))


@pytest.mark.parametrize(
    ("lead_s", "least_deg", "changes"),
    [
        (0, 10, {}),
        (180, 10, {"duration": "8000 s"}),
        (300, 35, {}),
        (1400, 10, {}),
        (1600, 35, {}),
        (400, 10, {"orbit.true_anomaly": "85 deg"}),
        (600, 10, ECCENTRIC | {"duration": "4000 s"}),
    ],
    ids=[
        "no lead",
        "two passes",
        "shorter than its lead",
        "begins within the lead of the start",
        "ends within the lead of the start",
        "under way at the start",
        "eccentric",
    ],
)
def test_a_pass_counts_from_its_lead_until_it_ends(lead_s, least_deg, changes):
    exact = {"environment.gravity": "point-mass", "environment.forces": []}
    rows = fly(awaiting(lead_s), exact, {"sites.north.min_elevation": f"{least_deg} deg"}, changes)[0]
    wanted_s = passes_s(rows, least_deg)
    assert len(wanted_s)
    assert least_deg == 10 or np.ptp(wanted_s) < lead_s
    np.testing.assert_array_equal(stays_s(rows), np.maximum(wanted_s - [lead_s, 0], 0))


def test_the_earths_oblateness_moves_a_lead_of_ten_minutes_by_a_second_at_most():
    rows = fly(awaiting(600))[0]
    np.testing.assert_allclose(stays_s(rows), passes_s(rows) - [600, 0], atol=1)


def test_a_brief_pass_is_awaited_from_the_start_under_the_longest_lead():
    exact = {"environment.gravity": "point-mass"}
    rows = fly(awaiting(0), exact)[0]
    least_deg = rows["site_north_elevation_deg"].max() - 0.05
    for anomaly_deg in (0, 0.3, 0.6, 0.9):
        brief = {"sites.north.min_elevation": f"{least_deg} deg", "orbit.true_anomaly": f"{anomaly_deg} deg"}
        flown = fly(awaiting(3600), brief, exact)[0]
        ((start_s, stop_s),) = passes_s(flown, least_deg)
        assert stop_s - start_s < 25
        assert stays_s(flown)[0].tolist() == [0, stop_s]


def test_the_elevation_in_a_history_is_erfas():
    rows = fly(awaiting(0), {"simulation.record_every": "7.3 s"})[0]
    wanted_deg = elevation_deg(rows["t_s"], rows[R].to_numpy())
    np.testing.assert_allclose(rows["site_north_elevation_deg"], wanted_deg, atol=1e-4)


@pytest.mark.parametrize(
    ("errors", "ahead_s", "clock_s"),
    [({"clock_error": "20 s"}, 20, 20), ({"along_track_error": "-91 km"}, -12, 0)],
)
def test_errors_of_navigation_move_the_switches_but_not_the_judged_pass(errors, ahead_s, clock_s):
    wanted = {
        "requirements": [{"metric": "rate_max", "during": "north", "below": "9 deg/s", "probability": 0.9}]
    }
    rows, metrics = fly(awaiting(100), wanted, {"navigation": errors})
    believed_m = np.roll(rows[R].to_numpy(), -ahead_s, axis=0)
    believed_s = np.array(spells(elevation_deg(rows["t_s"] + clock_s, believed_m) > 10))
    np.testing.assert_allclose(stays_s(rows), believed_s - [100, 0], atol=1)
    assert np.abs(believed_s - passes_s(rows)).min() > 10
    assert metrics["rate_max_during_north_judged_s"] == np.ptp(passes_s(rows))


def test_a_later_phase_finds_the_pass_where_the_earth_has_turned_to():
    later = {
        f"phases.q.{name}": value
        for name, value in awaiting(60).items()
        if "." not in name or "modes" in name
    }
    chain = {
        "sites.north": SITE,
        "simulation.record_every": "1 s",
        "duration": "6000 s",
        "phases.q": {"start": {"after": "p"}},
    }
    rows = fly(chain, later)[0]
    wanted_s = np.array(spells(elevation_deg(rows["t_s"] + 6000, rows[R].to_numpy()) > 10))
    np.testing.assert_array_equal(stays_s(rows), wanted_s - [60, 0])


@pytest.mark.parametrize("ahead_s", [0, 20])
def test_eclipse_and_sunlight_are_those_of_the_on_board_orbit(ahead_s):
    errors = {"navigation.clock_error": f"{ahead_s} s"} if ahead_s else {}
    rows = fly(between("eclipse", "sunlight"), {"duration": "3500 s"}, errors)[0]
    position_m = rows[R].to_numpy()
    limb_rad = np.arcsin(6378137 / np.linalg.norm(position_m, axis=1))
    is_dark = angle_rad(-position_m, sun_m(rows["t_s"]) - position_m) < limb_rad
    assert is_dark.any()
    np.testing.assert_array_equal(stays_s(rows), np.array(spells(is_dark)) - ahead_s)
    np.testing.assert_allclose(spells(is_dark), spells(rows["sunlit_fraction"] < 0.5), atol=1)


def test_the_battery_switches_on_the_first_sample_beyond_each_threshold():
    levels = {
        "modes.off": {
            "law": "none",
            "load": "30 W",
            "switch": [{"to": "on", "when": "battery", "below": 0.5}],
        },
        "modes.on": {"law": "none", "switch": [{"to": "off", "when": "battery", "above": "52 %"}]},
    }
    rows = fly(between("", ""), POWER, {"battery.load": "0 W", "duration": "900 s"}, levels)[0]
    start, stop = stays_s(rows)[0]
    charge = rows["battery_fraction"].to_numpy()
    assert start == np.argmax(charge < 0.5)
    assert start < stop == start + np.argmax(charge[start:] > 0.52)


def test_attitude_and_no_attitude_follow_the_estimators_flag():
    sensors = {name: DAY[name] for name in ("gyro", "magnetometer.noise", "sun_sensors")}
    rows = fly(between("no-attitude", "attitude"), sensors, {"estimator": "triad"})[0][:-1]
    assert rows["attitude_valid"].nunique() == 2
    assert ((rows["mode"] == "on") == (rows["attitude_valid"] == 0)).all()


def test_no_rate_acts_on_the_sample_on_which_the_gyro_fails():
    only = {"modes.on": {"law": "none"}, "gyro": DAY["gyro"], "duration": "300 s"}
    failure = {"events": [{"at": "120 s", "set": {"gyro.failed": True}}]}
    assert stays_s(fly(between("no-rate", ""), only, failure)[0]).tolist() == [[120, 301]]
    assert not stays_s(fly(between("no-rate", ""), only)[0]).size


def test_a_mode_that_is_like_another_flies_as_a_copy_of_it_would():
    copy = {name: value for name, value in DAY["modes.charge"].items() if name != "switch"}
    short = {"duration": "2000 s", "events": None}
    written_out = {"modes.talk.like": None} | {f"modes.talk.{name}": value for name, value in copy.items()}
    assert fly(DAY, short)[0].equals(fly(DAY, short, written_out)[0])
    assert not any(name.startswith("talk_k") for name in scenario(DAY).parameters)
