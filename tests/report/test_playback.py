"""The playback, in a real browser. What it draws is compared with histories that it was not made from."""

import json
import shutil

import erfa
import jinja2
import numpy as np
import pytest

import tuner
from tests.report.browser import chromium
from tests.support import BDOT, CAMPAIGNS, DATA, FREE, NADIR, PID, Q, R, W, columns, mission, source
from tuner import quaternions
from tuner.report import playback
from tuner.report.page import write_report
from tuner.report.playback import playback_data

HOSTILE = '</script><img src=x onerror="document.title=1">'
PLAYER = "var player = document.querySelector('.playback').player;"
CONES = {
    "keep_out.camera": {"body": "x", "away_from": "sun", "angle": "70 deg"},
    "keep_out.radiator": {"body": [0, 1, 1], "away_from": "earth", "angle": "10 deg"},
}
PANELS = {
    "spacecraft.size": "3U",
    "spacecraft.faces": [{"area": "680 cm^2", "normal": "x", "center": "[0, 15, 0] cm", "two_sided": True}],
    "solar_panels": {"normals": ["x", [0, 1, 1]], "peak_power": "5 W"},
}


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


def players_alone(results):
    """A page without Plotly, which takes far longer to open than all of a test."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tuner.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    macros = environment.get_template("playback.html.j2").module
    players = "".join(macros.player(playback_data(results, phase)) for phase in results.phases)
    page = results.path / "players.html"
    page.write_text(f'<!DOCTYPE html><meta charset="utf-8">{players}{macros.style_and_script()}', "utf-8")
    return page


def show(browser, results, write=players_alone):
    browser.open(write(results))
    assert browser.logged == []


def pictures(browser, times_s, view="inertial", still=True):
    """What the player draws and writes at each time: as a still picture, or as it would in passing."""
    move = "player.seek(time)" if still else "player.timeS = time; player.paint()"
    return browser.run(
        f"""{PLAYER} if (player.part("view")) player.part("view").value = "{view}";
        {json.dumps(list(map(float, times_s)))}.map((time) => {{
            {move};
            const cells = [...player.part("readouts").children];
            return {{
                ...player.drawn,
                time_s: player.timeS,
                view: player.viewAxes(player.track.at(player.timeS)),
                readouts: Object.fromEntries(cells.map((cell) => [cell.firstChild.textContent, cell.lastChild.textContent])),
                alarms: player.part("readouts").querySelectorAll(".playback-alarm").length,
                notice: player.part("notice").textContent,
            }};
        }})"""
    )


def angle_deg(first, second):
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(first, second)), np.dot(first, second)))


def row_at(history, time_s):
    row = history.iloc[[np.abs(history["t_s"] - time_s).argmin()]]
    assert row["t_s"].item() == pytest.approx(time_s, abs=1e-4)
    return row


def attitude_error_deg(picture, row):
    axes = quaternions.to_body(quaternions.inverse(row[Q].to_numpy()), np.eye(3)) @ np.transpose(
        picture["view"]
    )
    return max(
        angle_deg(picture["directions"][f"+{name}"], axis) for name, axis in zip("XYZ", axes, strict=True)
    )


def play(browser, pictures_shown=10):
    return browser.run(
        f"""(async () => {{ {PLAYER}
            for (let at = 0; at < {pictures_shown}; at++) await new Promise(requestAnimationFrame);
            return [player.timeS, Number(player.part("slider").value), player.part("notice").textContent];
        }})()"""
    )


def test_the_controls_play_pause_seek_and_turn_the_view(browser):
    show(browser, tuner.simulate(mission(PID)), write_report)
    image = "document.querySelector('.playback-scene').toDataURL()"
    first = browser.run(image)
    assert play(browser) == [0, 0, ""]
    browser.drag(".playback-play")
    time_s, slider, notice = play(browser, 20)
    assert (time_s > 0, slider > 0, notice) == (True, True, "")
    assert browser.run(image) != first
    browser.drag(".playback-play")
    assert play(browser) == play(browser)
    browser.drag(".playback-slider")
    assert play(browser)[0] == pytest.approx(150, abs=2)
    before = browser.run(image)
    browser.drag(".playback-scene", right_px=60)
    assert browser.run(image) != before
    assert browser.logged == []


@pytest.mark.parametrize("view", ["inertial", "orbit"])
def test_the_picture_agrees_with_the_history(browser, view):
    results = tuner.simulate(mission(NADIR, CONES, PANELS, {"duration": "100 min"}))
    history = results.trajectory["p"]
    show(browser, results)
    drawn = pictures(browser, np.linspace(0, 6000, 30), view)
    for picture in drawn:
        row = row_at(history, picture["time_s"])
        seen = picture["directions"]
        axes = np.array(picture["view"])
        assert np.linalg.det(axes) == pytest.approx(1)  # A mirror image would keep every angle.
        assert attitude_error_deg(picture, row) < 0.02
        error_deg = row["pointing_error_deg"].item()
        assert angle_deg(seen["pointing axis"], seen["target: nadir"]) == pytest.approx(error_deg, abs=0.03)
        assert float(picture["readouts"]["pointing error"].split()[0]) == pytest.approx(error_deg, abs=0.051)
        assert angle_deg(seen["Earth"], axes @ -row[R].to_numpy()[0]) < 0.02
        assert angle_deg(seen["magnetic field"], axes @ columns(row, "b_{}_T")[0]) < 0.02
        sun = seen.get("Sun") or seen["Sun (eclipsed)"]
        assert ("Sun" in seen) == (row["sunlit_fraction"].item() > 0.5)
        earth_from_sun = erfa.epv00(2458849.5, picture["time_s"] / 86400)[0]["p"]
        assert angle_deg(sun, axes @ -earth_from_sun) < 0.05
        margins_deg = row[["keep_out_camera_deg", "keep_out_radiator_deg"]].to_numpy()[0]
        for name, center, margin_deg in zip(
            ("camera", "radiator"), (sun, seen["Earth"]), margins_deg, strict=True
        ):
            axis = seen[f"{name} axis"]
            assert angle_deg(axis, center) - angle_deg(axis, seen[f"{name} rim"]) == pytest.approx(
                margin_deg, abs=0.04
            )
        assert picture["alarms"] == (margins_deg < 0).sum()
    assert len({picture["alarms"] for picture in drawn}) > 1
    assert len({picture["readouts"]["light"] for picture in drawn}) == 2
    if view == "orbit":
        assert np.ptp([picture["directions"]["Earth"] for picture in drawn], axis=0).max() < 1e-3


def test_a_day_shows_each_modes_own_target_and_its_sites_where_they_are(browser):
    gains = json.loads((DATA / "starter-gains.json").read_text())["day"]
    results = tuner.simulate(tuner.load(CAMPAIGNS / "day.toml"), gains=gains)
    history = results.trajectory["day"]
    show(browser, results)
    changes_s = history["t_s"][history["mode"] != history["mode"].shift()].to_numpy()[1:]
    seen_modes = set()
    for picture in pictures(browser, np.concatenate([changes_s + 20, changes_s + 240]), still=False):
        row = row_at(history, picture["time_s"])
        seen = picture["directions"]
        seen_modes.add(mode := picture["readouts"]["mode"])
        assert mode == row["mode"].item()
        toward = {"charge": "Sun", "downlink": "station", "image": "desert"}[mode]
        target = seen[f"target: {toward}"]
        assert angle_deg(seen["pointing axis"], target) == pytest.approx(
            row["mode_error_deg"].item(), abs=0.4
        )
        if mode != "charge":  # The globe is a sphere, and the site is on an ellipsoid.
            assert (
                angle_deg(np.subtract(picture["places"][toward], picture["places"]["spacecraft"]), target) < 2
            )
    assert len(seen_modes) == 3


def test_a_tumble_is_followed_through_turns_that_its_rows_do_not_show(browser):
    spin = {"initial.rate": "[0.5, 0.3, 350] deg/s", "duration": "200 s", "simulation.record_every": "0.05 s"}
    results = tuner.simulate(mission(FREE, spin, {"spacecraft.inertia": "[0.03, 0.03, 0.04] kg m^2"}))
    show(browser, results)
    for picture in pictures(browser, np.arange(10) * 17.35 + 0.4, still=False):
        assert picture["notice"] == ""
        assert attitude_error_deg(picture, row_at(results.trajectory["p"], picture["time_s"])) < 1
    browser.run(f"{PLAYER} player.seek(0); player.play()")
    assert play(browser)[2] == ""
    browser.run(f"{PLAYER} player.part('speed').value = '10'")
    assert "Choose a lower speed" in play(browser, 4)[2]
    assert "+X" not in browser.run(f"{PLAYER} player.drawn.directions")


def test_motion_that_the_rows_do_not_determine_is_not_made_up(browser):
    tumble = {"initial.rate": "[60, -50, 40] deg/s", "duration": "600 s", "control_period": "5 s"}
    results = tuner.simulate(mission(FREE, tumble, {"simulation.record_every": "0.5 s"}))
    show(browser, results)
    drawn = pictures(browser, np.arange(20) * 25 + 2.5, still=False)
    for picture in drawn:
        if "+X" in picture["directions"]:
            assert attitude_error_deg(picture, row_at(results.trajectory["p"], picture["time_s"])) < 15
        else:
            assert "too far apart" in picture["notice"]
    assert any(picture["notice"] for picture in drawn)


def test_an_air_bearing_has_no_earth_and_a_box_from_its_inertia(browser):
    loaded = tuner.load(CAMPAIGNS / "air-bearing.toml", {"phases.sdot.duration": "11 min"})
    results = tuner.simulate(loaded)
    show(browser, results)
    (picture,) = pictures(browser, [400])
    seen = picture["directions"]
    assert "Earth" not in seen
    error_deg = row_at(results.trajectory["sdot"], picture["time_s"])["pointing_error_deg"].item()
    assert angle_deg(seen["pointing axis"], seen["target"]) == pytest.approx(error_deg, abs=0.03)
    squares_m2 = np.square(results.summary["phases"]["sdot"]["playback"]["size_m"])
    np.testing.assert_allclose(11.6 / 12 * (squares_m2.sum() - squares_m2), [1.3, 1.7, 1.5])


def test_names_stay_text_and_the_page_prints(browser):
    results = tuner.simulate(mission(BDOT, CONES))
    results.summary["phases"]["p"]["playback"]["cones"][0]["name"] = HOSTILE
    show(browser, results, write_report)
    assert browser.run("document.querySelectorAll('img').length") == 0
    assert f"{HOSTILE} from Sun" in pictures(browser, [0])[0]["readouts"]
    browser.drag(".playback-play")
    assert browser.call("Page.printToPDF")["data"]
    assert play(browser) == play(browser)


def test_many_busy_phases_add_less_than_a_megabyte(monkeypatch):
    phase = source(NADIR, {"duration": "3 h"})["phases"]["p"]
    phases = {"phases": {f"p{at}": phase for at in range(5)}, "initial.rate": "[20, -15, 10] deg/s"}
    results = tuner.simulate(mission(CONES, phases))
    for name in results.phases:
        assert playback_data(results, name)
    with_players = write_report(results).stat().st_size
    monkeypatch.setattr(playback, "_MOST_PLAYERS", 0)
    assert 700_000 < with_players - write_report(results).stat().st_size < 1_000_000


def test_record_every_does_not_thin_the_playback():
    results = tuner.simulate(mission({"simulation.record_every": "100 s"}))
    assert len(results.trajectory["p"]) == 4
    rows = results._tables("playback")["p"]
    assert len(rows) == 301
    np.testing.assert_allclose(rows[Q + W][::100], results.trajectory["p"][Q + W], atol=1e-7)


def test_a_folder_of_an_earlier_release_has_none():
    results = tuner.open_results(shutil.copytree(DATA / "format-1" / "run", "old"))
    assert playback_data(results, "detumble") is None
    assert 'class="playback"' not in write_report(results).read_text("utf-8")
