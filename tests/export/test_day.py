"""Exports of phases with sites, shared gains, the newer switches and keep-out cones."""

import json
import math
import shutil
import subprocess
from pathlib import Path

import erfa
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import tuner
from tests.export.test_definitions import exported, worst_share_of_tolerance
from tests.short_day import DAY, FEEDBACK, ON_PASS
from tests.support import NADIR, WHEELS, columns, mission
from tuner.export.cones import DERIVED_UNITS
from tuner.export.numbers import Storage
from tuner.export.write import export
from tuner.flight.laws.avoidance import DERIVED

DEGREES = {"export.angle_unit": "deg"}
CONE = {"body": "-z", "away_from": "sun", "angle": "20 deg", "avoid": True}
LOW_BATTERY = {"to": "talk", "when": "battery", "below": "30 %"}
EVERYTHING = {
    "keep_out": {"measured": CONE | {"avoid": False}, "star-tracker": CONE},
    "modes.idle.switch": [ON_PASS, LOW_BATTERY, {"to": "talk", "when": "eclipse", "hold": "9 min"}],
}


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return tuner.simulate(mission(DAY, EVERYTHING), out=tmp_path_factory.mktemp("day") / "day")


def test_the_table_holds_the_sites_the_leads_and_the_cones(day):
    phase = exported(day, "json", DEGREES)["p"]
    expected = {
        "switch_when": [15, 17, 14, 16],
        "switch_threshold": [0, 0.3, 0, 0],
        "switch_site": [0, -1, -1, 0],
        "switch_lead": [60, 0, 0, 60],
        "site_Home_1": 0,
        "sites_latitude": [18.5],
        "sites_longitude": [-98],
        "sites_min_elevation": [35],
        "cone_star_tracker": 0,
        "cones_axis": [0, 0, -1],
        "cones_away_from": [0],
        "cones_angle": [20],
        "cones_margin": [0.1],
    }
    for name, value in expected.items():
        assert phase[name] == pytest.approx(value), name
    assert not {"site_unused", "cone_measured"} & phase.keys()
    assert list(phase["gains"]) == ["idle_k_p", "idle_k_d", "idle_k_i"]
    assert phase["modes"][1]["like"] == "idle"
    for word in ("t_seen", "sunlight holds", "battery:", "place of site_Home_1"):
        assert word in "\n".join(phase["definitions"])


def test_a_detours_limits_have_units_and_convert(day):
    assert tuple(DERIVED_UNITS) == DERIVED
    in_si, in_degrees = (exported(day, "json", units)["p"] for units in (None, DEGREES))
    for name, unit in {"lag": "s", "braking": "deg/s^2", "speed": "deg/s"}.items():
        key = f"idle_avoid_{name}"
        assert in_degrees["units"][key] == unit
        assert in_degrees[key] == pytest.approx(in_si[key] if unit == "s" else math.degrees(in_si[key]))


def test_the_stated_rule_gives_avoid_lag_for_another_k_d(day):
    other = tuner.simulate(mission(DAY, EVERYTHING, {"modes.idle.gains.k_d": 0.03}))
    before, after = (exported(each, "json")["p"]["idle_avoid_lag"] for each in (day, other))
    assert after - before == pytest.approx(0.04 / 0.03 - 0.04 / 0.02)


def test_on_board_names_reach_the_equation_and_the_definitions(day):
    names = {
        "p.idle_avoid_lag": "LAG",
        "p.cones_angle": "HALF",
        "p.switch_lead": "LEAD",
        "p.site_Home_1": "GS",
    }
    phase = exported(day, "json", DEGREES | {"export.names": names})["p"]
    text = "\n".join(phase["equation"] + phase["definitions"])
    for key, name in names.items():
        assert name in text
        assert key.removeprefix("p.").removeprefix("idle_") not in text


def test_a_requirement_has_its_id_and_its_scope(day):
    (stated,) = exported(day, "json")["p"]["requirements"]
    assert (stated["id"], stated["metric"], stated["during"]) == ("COM-1", "pointing_max", ["talk", "Home-1"])
    assert "COM-1: pointing_max during talk and Home-1 below 5 deg" in exported(day, "c")


def test_other_modes_keep_their_layout():
    modes = {
        "a": {"law": "bdot", "gains": {"k": 1e5}, "switch": [{"to": "b", "when": "time", "above": "9 s"}]}
    }
    results = tuner.simulate(
        mission({"law": None, "modes": modes | {"b": {"law": "none"}}, "sites": DAY["sites"]})
    )
    assert not [name for name in exported(results, "json")["p"] if "site" in name or "lead" in name]


def test_csv_and_fprime_carry_the_same_numbers(day):
    export(day, "fprime", Path("prm.json"))
    (parameters,) = json.loads(Path("prm.json").read_text()).values()
    assert parameters["P_SWITCH_SITE"] == [0, -1, -1, 0]
    assert parameters["P_CONES_ANGLE"] == pytest.approx([math.radians(20)])
    export(day, "csv", Path("table.csv"))
    table = pd.read_csv("table.csv").set_index("parameter")
    assert table.loc["idle_avoid_braking", "unit"] == "rad/s^2"


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("form", "fixed_point"), [("c", None), ("c", "Q16.16"), ("c", "auto"), ("cfs", "Q16.16")]
)
def test_c_reads_the_switch_table_back(day, form, fixed_point):
    export(day, form, Path("table.h" if form == "c" else "table.c"), storage=Storage(fixed_point=fixed_point))
    if form == "cfs":
        assert "{0, -1, -1, 0}, /* p.switch_site */" in Path("table.c").read_text()
        return
    scale = "(1L << ADCS_P_SWITCH_LEAD_FRACTION_BITS)" if fixed_point else "1"
    Path("main.c").write_text(
        '#include "table.h"\nint main(void) { return !(adcs_gains_are_intact() && adcs_gains.p.switch_site[1] == -1'
        f" && adcs_gains.p.switch_lead[3] == 60 * {scale}); }}\n"
    )
    subprocess.run(["gcc", "-std=c99", "-Wall", "-Werror", "main.c", "-o", "main"], check=True)
    subprocess.run(["./main"], check=True)


def test_the_definitions_give_the_vectors_flags(day):
    phase, rows = exported(day, "json")["p"], exported(day, "vectors")
    position_m, velocity_m_s = columns(rows, "position_{}_m"), columns(rows, "velocity_{}_m_s")
    site_m, up = columns(rows, "site_Home-1_{}_m"), columns(rows, "site_Home-1_up_{}")
    fixed_m = erfa.gd2gc(1, *(phase[f"sites_{key}"][0] for key in ("longitude", "latitude", "altitude")))
    to_fixed = erfa.c2t06a(2458849.5, 69.184 / 86400, 2458849.5, 0, 0, 0)
    np.testing.assert_allclose(to_fixed @ site_m[0], fixed_m, atol=200)

    def in_view(position_m, site_m, up):
        sight_m = position_m - site_m
        return (sight_m * up).sum(1) / np.linalg.norm(sight_m, axis=1) > np.sin(
            phase["sites_min_elevation"][0]
        )

    def two_body(time_s, flat):
        r, v = flat.reshape(2, -1, 3)
        return np.ravel([v, -3.986004418e14 * r / np.linalg.norm(r, axis=1, keepdims=True) ** 3])

    lead_s, time_s = phase["switch_lead"][0], rows["t_s"].to_numpy()
    ahead_m = solve_ivp(two_body, (0, lead_s), np.ravel([position_m, velocity_m_s]), rtol=1e-10).y[:, -1]
    turn = Rotation.from_rotvec(7.292115e-5 * lead_s * to_fixed[2])
    later = in_view(ahead_m.reshape(2, -1, 3)[0], turn.apply(site_m), turn.apply(up))
    seen_s = np.where(later, time_s + lead_s, np.where(in_view(position_m, site_m, up), time_s, -1))
    in_pass = np.maximum.accumulate(seen_s) > time_s - 1e-3
    assert 0 < in_pass.mean() < 1
    np.testing.assert_array_equal(rows["in_pass_Home-1_lead_60s"], in_pass)
    np.testing.assert_array_equal(rows["mode"], in_pass)
    sun = columns(rows, "inertial_sun_{}")
    is_lit = ((position_m * sun).sum(1) > 0) | (np.linalg.norm(np.cross(position_m, sun), axis=1) > 6378137)
    np.testing.assert_array_equal(rows["in_sunlight"], is_lit)
    assert 0.9 < rows["battery_fraction"].iloc[-1] < rows["battery_fraction"].iloc[0]


def test_vectors_that_miss_a_mode_say_so():
    written = export(tuner.simulate(mission(DAY, {"duration": "60 s"})), "vectors")
    assert "the vectors never enter mode talk" in str(written["warnings"])


MEKF = {
    "estimator": "mekf",
    "gyro.noise": "0.2 deg/sqrt(h)",
    "star_tracker": {"boresight": "x", "cross_noise": "1 arcmin"},
}
SLEW = {**WHEELS, **NADIR, **FEEDBACK, "magnetorquers": None, "control_period": "0.5 s", "duration": "100 s"}


@pytest.mark.parametrize(
    ("cones", "more"),
    [({"sun": "100 deg"}, {}), ({"earth": "10 deg", "velocity": "40 deg"}, {}), ({"earth": "10 deg"}, MEKF)],
)
def test_the_export_alone_reproduces_a_detour(cones, more):
    keep_out = {
        name: CONE | {"body": "z", "away_from": name, "angle": angle} for name, angle in cones.items()
    }
    results = tuner.simulate(mission(SLEW, more, {"keep_out": keep_out}))
    for units in (None, DEGREES):
        phase, rows = exported(results, "json", units)["p"], exported(results, "vectors", units)
        assert worst_share_of_tolerance(phase, rows, "double") < 1
        narrower = phase | {"cones_angle": [0.9 * angle for angle in phase["cones_angle"]]}
        assert worst_share_of_tolerance(narrower, rows, "double") > 1
