"""The gyro, the Sun sensors, the star tracker and the ground target, each against something independent."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import dblquad
from scipy.spatial.transform import Rotation

import tuner
from tests.cli.test_commands import call
from tests.plant.test_solar_panels import TUMBLE
from tests.support import (
    BDOT,
    DATA,
    FREE,
    Q,
    W,
    cases,
    columns,
    fly,
    gain_table,
    mission,
    scenario,
    write_mission,
)
from tuner import quaternions
from tuner.errors import InputError
from tuner.inputs import units
from tuner.kernel.simd import Lanes, Record, compiled
from tuner.model.component import named
from tuner.model.setup import RunOptions
from tuner.plant.sensors import sun_sensors
from tuner.simulation.batch import Batch
from tuner.simulation.gains import as_rows
from tuner.simulation.history import first_lane
from tuner.simulation.sampling import NOMINAL, Sample

SPIN = {"law": "spin", "gains.k_omega": 0.0}
CUBE = ["x", "-x", "y", "-y", "z", "-z"]
SDOT = {"law": "sdot", "gains.k": 0.0, "gyro": {}}
MEKF = {"estimator": "mekf", "gyro.noise": "1e-5 rad/s/sqrt(Hz)"}
STARS = MEKF | {
    "star_tracker": {"boresight": "-z", "cross_noise": "10 arcsec"},
    "initial.rate": "[0.3, 0.2, 0.1] deg/s",
}
NOISE, WALK = 2.4e-4, 4e-6
SITE = {"latitude": "20 deg", "longitude": "-75 deg"}


def allan_over_settings(period_s, times_s=(2, 20, 200), samples=200_000):
    gyro = {"noise": f"{NOISE} rad/s/sqrt(Hz)", "bias_walk": f"{WALK} rad/s/sqrt(s)"}
    timing = {
        "control_period": f"{period_s} s",
        "simulation.record_every": f"{period_s} s",
        "duration": f"{samples * period_s} s",
    }
    still = {
        "orbit": None,
        "air_bearing": {"offset": "0 m", "field": "[30, 0, 0] uT"},
        "initial.rate": "0 deg/s",
    }
    angle = (
        np.cumsum(columns(fly(SPIN, still, timing, {"gyro": gyro})[0], "gyro_{}_rad_s"), axis=0) * period_s
    )
    ratios = []
    for time_s in times_s:
        n = round(time_s / period_s)
        variance = np.mean((angle[2 * n :] - 2 * angle[n:-n] + angle[: -2 * n]) ** 2) / (2 * time_s**2)
        ratios.append(np.sqrt(variance / (NOISE**2 / time_s + WALK**2 * time_s / 3)))
    return ratios


@pytest.mark.parametrize("period_s", [0.25, 2])
def test_the_gyros_allan_deviation_is_that_of_its_settings(period_s):
    assert allan_over_settings(period_s) == pytest.approx([1, 1, 1], abs=0.06)


@pytest.mark.parametrize(
    ("unit", "size"),
    [
        ("deg/s/sqrt(Hz)", 1),
        ("deg/sqrt(h)", 1 / 60),
        ("deg/√hr", 1 / 60),
        ("mdps/rtHz", 1e-3),
        ("deg/h/√Hz", 1 / 3600),
    ],
)
def test_densities_as_data_sheets_write_them(unit, size):
    assert units.factor(unit, "deg/s/sqrt(Hz)") == pytest.approx(size)


def test_a_density_scales_with_the_period_and_varies_in_its_own_unit():
    for period_s in (0.25, 4):
        timing = {"control_period": f"{period_s} s", "duration": f"{4000 * period_s} s", "gains.k": 0}
        rows = fly(BDOT, timing, {"magnetometer.noise": "50 nT/sqrt(Hz)"})[0]
        noise_T = np.std(columns(rows, "b_sensed_{}_T") - columns(rows, "b_body_{}_T"))
        assert noise_T == pytest.approx(50e-9 / np.sqrt(period_s), rel=0.03)
    varied = SPIN | {
        "gyro.noise": "0.6 deg/sqrt(h)",
        "dispersions": {"gyro.noise": {"within": "0.001 deg/s/sqrt(Hz)"}},
    }
    drawn = tuner.montecarlo(mission(varied), cases=8).cases["p"].filter(like="gyro.noise").to_numpy()
    assert np.degrees(drawn) == pytest.approx(0.01, abs=0.001)
    swept = tuner.sweep(mission(varied), {"gyro.noise": ["0.6 deg/sqrt(h)", "1.2 deg/sqrt(h)"]}).sweep["p"]
    assert np.degrees(swept["gyro.noise_rad_s_sqrt_Hz"]).tolist() == pytest.approx([0.01, 0.02])


def test_the_gyros_fixed_errors():
    gyro = {"bias": "[0.1, 0, -0.2] deg/s", "scale": [1.1, 1, 0.9], "misalignment": "[2, -1, 3] deg"}
    rows = fly(SPIN, {"gyro": gyro | {"range": "4 deg/s", "resolution": "0.01 deg/s"}})[0]
    turned = Rotation.from_rotvec([2, -1, 3], degrees=True).apply(
        np.degrees(rows[W].to_numpy()), inverse=True
    )
    expected = np.clip(np.round(turned * [1.1, 1, 0.9] + [0.1, 0, -0.2], 2), -4, 4)
    np.testing.assert_allclose(np.degrees(columns(rows, "w_sensed_{}_rad_s")), expected, atol=1e-9)


def misses_against_basilisk():
    """Of a diode's reading, of the shadow's edges in s, of the line of sight in rad, and of its rate in rad/s."""
    path = DATA / "basilisk-sensors.csv"
    theirs, edges_s = pd.read_csv(path, comment="#"), path.read_text().splitlines()[0].split(":")[1].split()
    diodes = {"sun_sensors": {"normals": TUMBLE["solar_panels"]["normals"], "field_of_view": "70 deg"}}
    timing = {"control_period": "0.1 s", "simulation.record_every": "0.1 s"}
    rows = fly(TUMBLE, SDOT, diodes, timing)[0]
    dark = rows["sunlit_fraction"].to_numpy() < 0.5
    aimed = scenario(
        TUMBLE, SPIN, {"control_period": "0.25 s"}, {"target.primary": {"body": "z", "toward": SITE}}
    )
    seen = sightings(aimed, theirs["t_s"].to_numpy()[:-1])
    rate = columns(theirs, "rate_{}_rad_s")
    return (
        np.abs(columns(rows[::200], "photodiode_{}", "123") - columns(theirs, "diode_{}", "123")).max(),
        np.abs(np.flatnonzero(np.diff(dark)) * 0.1 + 0.05 - np.array(edges_s, float)).max(),
        np.abs(columns(seen, "sight_{}") - columns(theirs, "sight_{}")[:-1]).max(),
        np.abs(columns(seen, "rate_{}") - rate[:-1]).max(),
    )


def sightings(of, times_s):
    def keep(taken):
        return named("sight_{}", taken.read("primary_inertial")) | named(
            "rate_{}", taken.read("target_rate_inertial_rad_s")
        )

    batch = Batch(of, Sample(0, NOMINAL), RunOptions(recording=True), {})
    return pd.DataFrame(
        first_lane(batch, next(batch.propagations(as_rows(gain_table(of)["p"]))), times_s, keep)
    )


def test_photodiodes_the_shadow_and_a_ground_target_match_basilisk():
    assert np.all(np.array(misses_against_basilisk()) < [2e-3, 0.3, 1e-6, 1e-7])


@pytest.mark.parametrize("tilt_deg", [0, 20, 60, 100, 150, 170])
def test_the_earths_view_factor_is_the_integral_over_its_disc(tilt_deg):
    class Plate(Record):
        cosine: Lanes
        factor: Lanes

    @compiled
    def look(plate: Plate):
        plate.factor = sun_sensors.view_factor(plate.cosine, 0.0 * plate.cosine + 1.08)

    tilt = np.radians(tilt_deg)
    look(table := Plate.layout.pack({"cosine": np.cos(tilt)}))

    def light(around, off):
        return max(np.cos(tilt) * np.cos(off) + np.sin(tilt) * np.sin(off) * np.cos(around), 0) * np.sin(off)

    expected = 2 / np.pi * dblquad(light, 0, np.arcsin(1 / 1.08), 0, np.pi, epsabs=1e-6)[0]
    assert Plate.layout.read(table, "factor")[0] == pytest.approx(expected, abs=1e-5)


def sun_error_deg(sensors):
    rows = fly(TUMBLE, SDOT, {"sun_sensors": sensors})[0]
    assert not columns(rows.query("sun_valid == 0"), "sun_sensed_{}").any()
    assert not rows.query("sunlit_fraction < 0.3")["sun_valid"].any()
    seen = rows.query("sun_valid == 1")
    off_deg = np.degrees(np.arccos(np.clip(seen["sun_sensed_z"].abs(), 0, 1))) - seen["pointing_error_deg"]
    return np.sqrt(np.mean(off_deg**2)), len(seen) / (rows["sunlit_fraction"] > 0.5).sum()


def test_what_spoils_the_suns_direction():
    assert sun_error_deg({"normals": CUBE}) == pytest.approx((0, 1), abs=0.01)
    assert 1 < sun_error_deg({"normals": CUBE, "albedo": True})[0] < 6
    assert sun_error_deg({"normals": CUBE, "failed": [1, 2]})[1] < 0.95
    error_deg, share = sun_error_deg(
        {"kind": "vector", "normals": ["x", "y"], "field_of_view": "60 deg", "noise": "0.3 deg"}
    )
    assert error_deg == pytest.approx(0.3, rel=0.1)
    assert 0.05 < share < 0.9


def test_a_star_tracker_is_late_slow_and_weak_in_roll():
    late = {"star_tracker.period": "2 s", "star_tracker.delay": "1.3 s", "simulation.record_every": "0.1 s"}
    rows = fly(FREE, STARS, late, {"control_period": "0.5 s", "duration": "6000 s"})[0]
    at = np.flatnonzero((rows["stars_fresh"] > 0) & (rows.index % 5 == 0))[1:-1]
    assert set(rows["t_s"][at].round(6) % 2) == {1.0}
    seen, true = columns(rows, "q_stars_{}", "1234")[at], rows[Q].to_numpy()[at - 13]
    error = (
        np.degrees(quaternions.rotation_vector_rad(quaternions.compose(seen, quaternions.inverse(true))))
        * 3600
    )
    assert error.std(axis=0) == pytest.approx([10, 10, 50], rel=0.1)


def test_a_star_tracker_is_blinded_by_the_sun_the_earth_and_rate():
    rows = fly(FREE, STARS, {"duration": "12000 s", "target.primary": {"body": "-z", "toward": "sun"}})[0]
    position_m = columns(rows, "r_{}_m")
    radius_m, looking = np.linalg.norm(position_m, axis=1), Rotation.from_quat(rows[Q]).apply([0, 0, -1])
    limb_deg = np.degrees(
        np.arccos(-(looking * position_m).sum(1) / radius_m) - np.arcsin(6378137 / radius_m)
    )
    dazzled = (rows["pointing_error_deg"] < 30) & (rows["sunlit_fraction"] > 0)
    assert (dazzled & (limb_deg > 20)).any()
    assert rows["stars_valid"].tolist() == (~dazzled & (limb_deg > 20)).tolist()
    assert not fly(STARS, {"star_tracker.max_rate": "0.3 deg/s"})[0]["stars_valid"].any()


@pytest.mark.parametrize(
    ("section", "size", "flag"),
    [
        ("magnetometer", "5 uT", "field_valid"),
        ("gyro", "1 deg/s", "rate_valid"),
        ("sun_sensors", "9 deg", "sun_valid"),
        ("star_tracker", "1 deg", "stars_valid"),
    ],
)
def test_spikes_and_dropouts_come_at_their_rates(section, size, flag):
    everything = (
        FREE | STARS | {"sun_sensors.normals": CUBE, "magnetometer.noise": "1 nT", "duration": "20000 s"}
    )
    everything |= {"simulation.record_every": "1 s"}
    reading = {"field": "b_sensed_x_T", "rate": "gyro_x_rad_s", "sun": "sun_sensed_x", "stars": "q_stars_1"}[
        flag[:-6]
    ]
    clean = fly(everything)[0]
    valid = clean.get(flag, clean["rate_valid"]) > 0
    spiked = fly(everything, {f"{section}.spike_rate": "0.05 /s", f"{section}.spike_size": size})[0]
    assert (spiked[reading] != clean[reading])[valid].mean() == pytest.approx(-np.expm1(-0.05), rel=0.2)
    dropped = fly(everything, {f"{section}.dropout_rate": "36 /h", f"{section}.dropout_time": "10 s"})[0]
    assert 1 - dropped[flag][valid].mean() == pytest.approx(-np.expm1(-0.1), rel=0.3)
    assert not dropped[reading].diff()[(dropped[flag] == 0) & (dropped[flag].shift() == 0)].any()


def test_the_field_model_has_its_errors():
    errors = {
        "field_model": {"error": "200 nT", "correlation_time": "5 s", "scale": 1.1},
        "duration": "9000 s",
    }
    rows = fly(MEKF, errors)[0]
    off_T = columns(rows, "b_model_{}_T") - 1.1 * columns(rows, "b_{}_T")
    assert off_T.std() == pytest.approx(200e-9, rel=0.05)
    assert np.mean(off_T[5:] * off_T[:-5]) / off_T.var() == pytest.approx(np.exp(-1), abs=0.04)


def test_a_law_that_needs_only_the_sun_and_a_rate_runs_on_those_sensors_and_rests_in_eclipse():
    flown = TUMBLE | SDOT | {"gains.k": 1.0, "sun_sensors.normals": CUBE}
    rows, ideal = fly(flown)[0], fly(flown, {"knowledge": {}})[0]
    dark = (rows["sun_valid"] == 0).to_numpy()
    assert not columns(rows, "m_{}_A_m2")[dark][:-1].any()
    assert columns(ideal, "m_{}_A_m2")[dark].any()
    lit = slice(0, np.argmax(dark) - 20)
    np.testing.assert_allclose(rows[W][lit], ideal[W][lit], atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (SPIN | {"sun_sensors.normals": CUBE}, r"spin needs the rate.*add a \[gyro\]"),
        (SDOT, 'sdot needs the attitude.*estimator = "mekf"'),
        ({"estimator": "mekf"}, r"mekf runs on a gyro; add a \[gyro\]"),
        ({"estimator": "triad"}, r"add a \[sun_sensors\]"),
        (MEKF | {"mekf_sun_noise": "1 deg"}, "no such sensor"),
        ({"sun_sensors.normals": ["x", "-x"]}, "must span all three axes"),
        ({"gyro.noise": "-1 deg/sqrt(h)"}, "gyro.noise.*at least 0"),
        ({"target.primary": {"body": "z", "toward": {"latitude": "3 deg"}}}, "longitude is missing"),
        ({"target.primary": {"body": "z", "toward": SITE | {"latitude": 95}}}, "latitude: 95 has no unit"),
    ],
)
def test_errors_name_the_cure(changes, said):
    with pytest.raises(InputError, match=said):
        mission(changes)


def test_check_says_when_a_site_is_in_view(tmp_path):
    write_mission(tmp_path / "m.toml", TUMBLE, {"target.primary": {"body": "z", "toward": SITE}})
    assert "\n  target.primary  " in call("check", tmp_path / "m.toml").stdout
    far = call("check", tmp_path / "m.toml", "--set", "phases.p.target.primary.toward.latitude=-89 deg")
    assert "the site is never in view" in far.stderr


def test_a_case_does_not_depend_on_its_neighbours():
    spread = {
        "dispersions": {"initial.attitude": "random", "star_tracker.delay": {"uniform": ["0 s", "3 s"]}}
    }
    of = scenario(STARS, spread, {"sun_sensors": {"normals": CUBE, "noise": "1 %", "albedo": True}})
    pd.testing.assert_frame_equal(
        cases(of, 8)[5:6].reset_index(drop=True), cases(of, 1, start=5), check_exact=True
    )
