"""`wheel-feedback` steers round keep-out cones."""

import numpy as np
import pytest

from tests.laws.slews import SLEWING, between_clear_ends, slews
from tests.support import fly, mission

UNEVEN = {"gains": {"k_p": [0.002, 0.05, 0.01], "k_d": [0.02, 0.2, 0.1], "k_i": 1e-5}}
LONGER = {"duration": "20 min", "steady_after": "1190 s"}
WIDE = {"keep_out.camera.angle": "50 deg"}


@pytest.mark.parametrize(
    "change",
    [
        {},
        UNEVEN | LONGER,
        {"max_rate": "5 deg/s", "initial.wheel_momentum": "[2, -2, 2] mN m s"},
        {"keep_out.camera.body": [1, 1, 0.3]},
        {
            "keep_out.camera.away_from": "earth",
            "keep_out.camera.angle": "0 deg",
            "duration": "5 min",
            "steady_after": "290 s",
        },
    ],
)
def test_no_slew_between_clear_ends_enters_the_cone_and_all_arrive(change):
    table = between_clear_ends(slews(4, 32, WIDE, change))
    assert len(table) > 25
    assert table["keep_out_camera_deg"].min() > 0
    # The Earth's cone moves, and may come to cover a target.
    assert table[table["end_deg"] > 25]["pointing_max_deg"].max() < 0.1


def test_without_avoid_the_same_slews_enter_it():
    table = between_clear_ends(slews(4, 32, WIDE, {"keep_out.camera.avoid": False}))
    assert (table["keep_out_camera_deg"] < -5).sum() >= 3


def sun_inertial():
    history, _ = fly(
        SLEWING,
        {
            "target.primary": {"body": "z", "toward": "sun"},
            "initial.attitude": "target",
            "duration": "1 s",
            "steady_after": "0 s",
        },
    )
    x, y, z, w = history.loc[0, ["q1", "q2", "q3", "q4"]]
    return np.array([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)])


def beside_the_sun(angle_deg):
    """Return the direction that is this far beyond the Sun, seen from the inertial z axis."""
    sun = sun_inertial()
    beyond = np.cross(np.cross([0, 0, 1], sun), sun)
    angle = np.radians(angle_deg)
    return (np.cos(angle) * sun + np.sin(angle) * beyond / np.linalg.norm(beyond)).tolist()


def test_a_target_straight_behind_the_cone_is_reached():
    _, metrics = fly(SLEWING, {"target.primary": {"body": "z", "toward": beside_the_sun(40)}})
    assert 0 < metrics["keep_out_camera_deg"] < 5
    assert metrics["pointing_max_deg"] < 0.01


@pytest.mark.parametrize("margin_deg", [0.1, 3])
def test_a_target_inside_the_cone_is_approached_to_the_nearest_edge(margin_deg):
    aim = {
        "target.primary": {"body": "z", "toward": beside_the_sun(15)},
        "keep_out.camera.margin": f"{margin_deg} deg",
    }
    history, metrics = fly(SLEWING, aim, LONGER)
    assert metrics["keep_out_camera_deg"] > 0.9 * margin_deg
    assert history["pointing_error_deg"].iloc[-1] == pytest.approx(10 + margin_deg, abs=0.05)


def test_a_start_inside_the_cone_leaves_it():
    history, _ = fly(
        SLEWING, {"target.primary": {"body": "z", "toward": "sun"}, "initial.attitude": "target"}
    )
    assert history["keep_out_camera_deg"].iloc[0] == pytest.approx(-25)
    assert history["keep_out_camera_deg"].iloc[-100:].between(0, 0.2).all()


def test_a_cone_that_is_not_in_the_way_changes_nothing():
    aim = {"target.primary": {"body": "z", "toward": [0, 0.2, 1]}}
    avoiding, _ = fly(SLEWING, aim)
    plain, _ = fly(SLEWING, aim, {"keep_out.camera.avoid": False})
    assert np.allclose(avoiding["pointing_error_deg"], plain["pointing_error_deg"], rtol=0, atol=1e-9)


def test_a_law_that_cannot_avoid_brings_a_warning():
    other = {"law": "wheel-pid", "gains": {"k_p": 0.1, "k_d": 0.5, "k_i": 0.0}, "max_rate": None}
    warnings = mission(SLEWING, other, {"target.primary": {"body": "z", "toward": "nadir"}}).warnings
    assert any("wheel-pid does not steer round it" in text for text in warnings)
