"""The passes that `check` lists, and its warnings about them."""

import json
import math
import re
from pathlib import Path

import erfa
import numpy as np
import pytest

import tuner
from tests.cli.test_commands import call
from tests.support import CAMPAIGNS, R, fly, mission, scenario, write_mission
from tuner.simulation.findings import findings
from tuner.simulation.orbit_path import OrbitPath
from tuner.simulation.passes import nominal_passes

JULIAN_DATE = 2458849.5  # of the tests' epoch
# On this orbit the spacecraft passes straight over any site on the equator, eastward.
EQUATOR = {
    "orbit.inclination": "0 deg",
    "duration": "100 min",
    "control_period": "1 s",
    "law": None,
    "initial.rate": "[0, 0, 0] deg/s",
    "wheels": {"inertia": "3e-5 kg m^2", "max_torque": "2 mN m", "max_momentum": "0.02 N m s"},
}
GAINS = {"k_p": 0.004, "k_d": 0.015, "k_i": 0, "k_unload": 0}


def site(longitude_deg, latitude_deg=0, least_deg=30):
    return {
        "latitude": f"{latitude_deg} deg",
        "longitude": f"{longitude_deg} deg",
        "min_elevation": f"{least_deg} deg",
    }


def fixed(angle_deg):
    """A whole attitude, turned about z by this angle."""
    toward = [math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg)), 0]
    return {"primary": {"body": "x", "toward": toward}, "secondary": {"body": "z", "toward": [0, 0, 1]}}


def day(lead_s=100, apart_deg=90, max_rate_deg_s=1, second_deg=50):
    """It rests at 0 deg, and turns to 60 deg for site a and to `second_deg` for site b."""

    def served(name, angle_deg):
        back = {"to": "rest", "when": "no-pass", "site": name, "lead": f"{lead_s} s"}
        return {"like": "rest", "target": fixed(angle_deg), "switch": [back]}

    waits = [{"to": f"at_{name}", "when": "pass", "site": name, "lead": f"{lead_s} s"} for name in "ab"]
    rest = {"law": "wheel-feedback", "gains": GAINS, "max_rate": f"{max_rate_deg_s} deg/s", "switch": waits}
    return EQUATOR | {
        "sites": {"a": site(0), "b": site(apart_deg)},
        "target": fixed(0),
        "modes": {"rest": rest, "at_a": served("a", 60), "at_b": served("b", second_deg)},
    }


def said(*changes):
    return [text for text in findings(mission(*changes)) if re.search("pass of|never in view", text)]


def numbers(pattern, text):
    return [float(found) for found in re.search(pattern, text).groups()]


def erfa_elevation_deg(latitude_deg, longitude_deg, time_s, position_m):
    days = time_s / 86400
    to_fixed = erfa.c2t00b(JULIAN_DATE, days + 69.184 / 86400, JULIAN_DATE, days, 0, 0)
    place = np.radians([longitude_deg, latitude_deg])
    line_m = erfa.rxp(to_fixed, position_m) - erfa.gd2gc(1, *place, 0)
    return np.degrees(np.arcsin(line_m @ erfa.s2c(*place) / np.linalg.norm(line_m, axis=1)))


def watching(place, duration):
    required = {"metric": "rate_max", "during": "home", "below": "9 deg/s", "probability": 0.9}
    return {"sites": {"home": place, "unused": site(5)}, "duration": duration, "requirements": [required]}


def test_passes_match_erfa_on_a_simulated_history():
    changes = watching(site(15, 75, 8), "5 h") | {"simulation.record_every": "1 s"}
    history, _ = fly(changes)
    time_s = history["t_s"].to_numpy()
    elevation_deg = erfa_elevation_deg(75, 15, time_s, history[R].to_numpy())
    edges = np.flatnonzero(np.diff(elevation_deg > 8)).reshape(-1, 2)
    passes = nominal_passes(scenario(changes))
    assert len(passes) == len(edges) >= 2
    for found, (rise, fall) in zip(passes, edges, strict=True):
        assert found.site == "home"
        assert [found.start_s, found.end_s] == pytest.approx(time_s[[rise, fall]] + 0.5, abs=0.55)
        assert found.max_elevation_deg == pytest.approx(elevation_deg[rise:fall].max(), abs=0.02)


def test_passes_keep_their_accuracy_over_many_days():
    of = scenario(watching(site(15, 75, 8), "12 d"))
    passes = nominal_passes(of)
    edges_s = np.ravel([(each.start_s, each.end_s) for each in passes])
    path = OrbitPath.nominal(of)
    before, after = (
        erfa_elevation_deg(75, 15, edges_s + by_s, path.position_m(edges_s + by_s)) > 8
        for by_s in (-0.5, 0.5)
    )
    assert len(passes) > 80
    assert (before != after).all()


def test_a_pass_of_seconds_is_found():
    (found,) = nominal_passes(scenario(EQUATOR, {"law": "none"}, watching(site(0, least_deg=89), "90 min")))
    assert 2 < found.end_s - found.start_s < 4
    assert found.max_elevation_deg > 89.5


def test_check_lists_passes_in_time_order():
    write_mission(Path("day.toml"), day(apart_deg=-90))
    passes = json.loads(call("check", "day.toml", "--json").stdout)["phases"]["p"]["passes"]
    assert [each["site"] for each in passes] == ["b", "a"]
    assert re.search(
        rf"b +{passes[0]['start_s']:.0f} +{passes[0]['end_s']:.0f} ", call("check", "day.toml").stdout
    )


def test_a_day_with_room_has_no_warning():
    assert said(day()) == []
    assert findings(tuner.load(CAMPAIGNS / "day.toml")) == []


def test_a_site_without_a_pass_names_the_key_that_cures_it():
    (low,) = said(day(), {"sites.b": site(90, latitude_deg=12)})
    assert low.startswith("sites.b.min_elevation: the site is never in view")
    (best_deg,) = numbers(r"rises to ([\d.]+) deg", low)
    assert said(day(), {"sites.b": site(90, 12, best_deg)}) == []
    assert said(day(), {"sites.b": site(90, 12, best_deg + 0.1)})
    (far,) = said(day(), {"sites.b": site(90, latitude_deg=70)})
    assert far.startswith("sites.b: the site is never in view")


def test_a_short_lead_is_told_with_the_time_that_the_slew_takes():
    (text,) = said(day(lead_s=55))
    assert text.startswith("phases.p.modes.rest.switch.0.lead: 55 s")
    assert "raise phases.p.modes.rest.max_rate" in text
    assert numbers(r"slew of (\d+) deg .* at least (\d+) s", text) == [60, 61]
    assert said(day(lead_s=61)) == []


def test_weak_wheels_limit_a_slew():
    (text,) = said(day(lead_s=80, max_rate_deg_s=0), {"wheels.max_momentum": "0.5 mN m s"})
    expected_s = 0.04 * math.radians(60) / 0.5e-3 + 0.5e-3 / 2e-3
    assert numbers(r"at least (\d+) s", text) == [math.ceil(expected_s)]
    assert "fit wheels with more" in text


def test_a_free_roll_counts_at_its_best():
    """Only x is held at rest, and the goal leaves x where it is."""
    rolled = fixed(0) | {"secondary": {"body": "z", "toward": [0, 1, 1]}}
    changes = day(lead_s=0), {"modes.at_a.target": rolled, "modes.at_b.target": rolled}
    assert len(said(*changes)) == 2
    assert said(*changes, {"target.secondary": None}) == []


def test_an_overlap_is_told_once_with_its_length():
    first, second = nominal_passes(scenario(day(apart_deg=6)))
    (text,) = said(day(apart_deg=6))
    assert numbers(r"overlap by (\d+) s", text) == [round(first.end_s - second.start_s)]


def test_a_lead_that_begins_within_another_pass_is_told_with_the_longest_that_fits():
    first, second = nominal_passes(scenario(day(apart_deg=19)))
    (text,) = said(day(apart_deg=19))
    assert text.startswith("phases.p.modes.rest.switch.1.lead")
    (longest_s,) = numbers(r"shorten it to (\d+) s", text)
    assert longest_s == math.floor(second.start_s - first.end_s)
    assert said(day(lead_s=longest_s, apart_deg=19)) == []


def test_a_gap_that_is_shorter_than_the_slew_is_told():
    (text,) = said(day(lead_s=130, apart_deg=19, second_deg=-60))
    assert "leave no time to slew" in text
    assert numbers(r"slew of (\d+) deg from the target of at_a to that of at_b .* (\d+) s;", text) == [
        120,
        121,
    ]


def test_a_slew_to_a_site_agrees_with_the_simulated_error():
    """With one direction in the goal, the slew is the error that the body has when the pass begins, had it not moved."""
    changes = day(lead_s=1), {"modes.at_a.target": {"primary": {"body": "x", "toward": {"site": "a"}}}}
    (angle_deg,) = numbers(r"slew of (\d+) deg", said(*changes)[0])
    history, _ = fly(*changes, {"initial.attitude": "target"})
    assert angle_deg == pytest.approx(history["mode_error_deg"][history["mode"] == "at_a"].iloc[0], abs=1.5)


def test_a_profile_is_a_target_to_slew_from():
    half = math.radians(-15)
    profile = [[0, 0, 0, 0, 1], [10, 0, 0, math.sin(half), math.cos(half)]]
    texts = said(day(lead_s=85), {"target": {"profile": profile}})
    assert [numbers(r"slew of (\d+) deg", text) for text in texts] == [[90]]
