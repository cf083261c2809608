"""Inertia that could be read in more than one way."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import tuner
from tests.support import mission, scenario

TURN = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix()
TENSOR = TURN @ np.diag([0.02, 0.03, 0.04]) @ TURN.T
COLUMNS = np.linalg.eigh(TENSOR)[1]


@pytest.mark.parametrize(("way", "axes"), [("columns", COLUMNS), ("rows", COLUMNS.T), (None, COLUMNS.T)])
def test_principal_axes_lie_as_the_file_says_and_unsaid_brings_a_warning(way, axes):
    given = {"spacecraft.principal_axes": axes.tolist(), "spacecraft.principal_axes_in": way}
    np.testing.assert_allclose(scenario(given).design.inertia_kg_m2, TENSOR, atol=1e-12)
    assert ['principal_axes_in = "columns"' in text for text in mission(given).warnings] == [True] * (not way)


@pytest.mark.parametrize("axes", [[[0, 1, 0], [1, 0, 0], [0, 0, 1]], [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]])
def test_axes_that_give_one_tensor_either_way_bring_no_warning(axes):
    assert mission({"spacecraft.principal_axes": axes}).warnings == ()


def test_a_way_without_axes_is_refused():
    with pytest.raises(tuner.InputError, match="principal_axes_in is given without principal_axes"):
        mission({"spacecraft.principal_axes_in": "columns"})


def test_moments_in_another_order_than_the_box_bring_a_warning():
    def warnings(moments):
        return mission({"spacecraft.size": "[10, 10, 34] cm", "spacecraft.inertia": moments}).warnings

    assert warnings("[0.04, 0.04, 0.0065] kg m^2") == ()
    assert "outside the box along x" in warnings("[0.0065, 0.04, 0.04] kg m^2")[0]
