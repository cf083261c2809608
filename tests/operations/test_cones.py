"""The angle outside each kind of keep-out cone is that of ERFA and NumPy."""

import erfa
import numpy as np
import pytest

from tests.operations.reference import angle_rad, dates, sun_m, to_body
from tests.operations.test_switches import ECCENTRIC
from tests.support import FREE, R, cases, fly, history, scenario
from tuner.operations.keep_out import KeepOut

AXIS = np.array([1, -2, 2]) / 3
CONES = {
    f"keep_out.{name}": {"body": [1, -2, 2], "away_from": name, "angle": "20 deg"}
    for name in ("sun", "earth", "moon", "velocity")
}
# The Moon's series is good to 0.4 deg, and each of the Earth's two arc cosines to 2e-8 rad.
# The velocity's reference is a difference of positions.
WITHIN_DEG = {"sun": 1e-4, "earth": 2.3e-6, "moon": 0.4, "velocity": 1e-4}


def clearances_deg(rows, since_s=0):
    t, position_m = since_s + rows["t_s"].to_numpy(), rows[R].to_numpy()
    centres = {
        "sun": sun_m(t) - position_m,
        "earth": -position_m,
        "moon": erfa.moon98(*dates(t)[0])["p"] * erfa.DAU - position_m,
        "velocity": np.gradient(position_m, t, axis=0, edge_order=2),
    }
    found = {name: np.degrees(angle_rad(to_body(rows, each), AXIS)) - 20 for name, each in centres.items()}
    found["earth"] -= np.degrees(np.arcsin(6378137 / np.linalg.norm(position_m, axis=1)))
    return found


@pytest.mark.parametrize(
    ("changes", "since_s"),
    [
        ({}, 0),
        (ECCENTRIC, 0),
        ({"navigation.along_track_error": "90 km"}, 0),
        ({"phases.q": {"law": "none", "duration": "900 s", "start": {"after": "p"}}}, 86400),
    ],
    ids=["circular", "eccentric", "whatever flight software believes", "a day later in a chain"],
)
def test_each_cone_has_its_true_angle(changes, since_s):
    span = {"duration": f"{since_s or 900} s", "simulation.record_every": "1 s"}
    rows, metrics = fly(FREE, CONES, span, changes)
    for name, wanted_deg in clearances_deg(rows, since_s).items():
        column = f"keep_out_{name}_deg"
        np.testing.assert_allclose(rows[column], wanted_deg, atol=WITHIN_DEG[name], rtol=0, err_msg=name)
        assert metrics[column] == rows[column].min()


def test_a_campaign_has_the_angles_of_a_history():
    of = scenario(FREE, CONES)
    wanted = history(of, case=0)[1].filter(like="keep_out")
    assert cases(of, 1).iloc[0][wanted.index].equals(wanted)


@pytest.mark.parametrize(("period", "is_warned_of"), [("4 s", True), ("0.1 s", False)])
def test_a_cone_that_may_be_crossed_between_samples_is_warned_of(period, is_warned_of):
    """The body spins at 10 deg/s, and its x axis sweeps through the Sun, which is 2 s ahead at the start."""
    spin = {
        "keep_out.lens": {"body": [0.94, -0.342, 0], "away_from": "sun", "angle": "5 deg"},
        "target.primary": {"body": "x", "toward": "sun"},
        "initial": {"attitude": "target", "rate": "[0, 0, 10] deg/s"},
        "control_period": period,
        "duration": "32 s",
        "requirements": [{"metric": "keep_out_lens", "above": "0 deg", "probability": 0.9}],
    }
    of = scenario(FREE, spin)
    found = {name: values.to_numpy() for name, values in cases(of, 1).items()}
    assert (found["keep_out_lens_deg"] > 0) == is_warned_of
    warnings = [text for chosen, text in KeepOut().cautions(of, found) if chosen.any()]
    assert ["between two samples" in text for text in warnings] == [True] * is_warned_of
