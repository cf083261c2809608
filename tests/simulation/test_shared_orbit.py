"""Cases with one orbit share its samples, and that changes no digit."""

import numpy as np
import pytest

from tests.support import PD, SPREAD, gain_table, scenario
from tuner.campaign.cases import cases_task
from tuner.model.setup import RunOptions
from tuner.simulation.batch import Batch
from tuner.simulation.sampling import Sample

COUNT = 21  # The last block is not full.
OWN_PARTS = {
    "spacecraft.residual_dipole": "[1, -2, 3] mA m^2",
    "spacecraft.residual_wander": "10 deg",
    "dispersions.spacecraft.residual_dipole": "random",
    "magnetometer": {"noise": "200 nT", "dropout_rate": "20 /h"},
    "gyro": {"noise": "0.01 deg/s", "bias_walk": "1e-4 deg/s/sqrt(s)"},
    "estimator": "mekf",
    "navigation": {"position_error": "2 km"},
    "events": [{"at": "100 s", "add_rate": "[2, 0, 0] deg/s"}],
    "dispersions.phases.p.events.0.at": {"uniform": ["10 s", "250 s"]},
}
MODES = {
    "law": None,
    "gains": None,
    "modes": {
        "slow": {
            "law": "bdot",
            "gains": {"k": 1e5},
            "switch": [{"to": "hold", "when": "rate", "below": "5 deg/s"}],
        },
        "hold": {
            "law": "magnetic-pd",
            "gains": PD["gains"],
            "target": {"primary": {"body": "x", "toward": "sun"}},
        },
    },
}
ENDING = {"stop_if": {"rate_above": "5.5 deg/s"}}


def shares(of):
    return Batch(of, Sample(0, "campaign", 0, COUNT), RunOptions(), gain_table(of))._has_one_orbit()


@pytest.mark.parametrize("changes", [{}, OWN_PARTS, OWN_PARTS | MODES, ENDING])
def test_each_case_is_as_it_is_in_a_block_of_its_own(changes):
    of = scenario(PD, SPREAD, changes)
    assert shares(of)
    together = cases_task(of, Sample(0, "campaign", 0, COUNT), gain_table(of), False, True)
    blocks = [
        cases_task(of, piece, gain_table(of), False, True)
        for piece in Sample(0, "campaign", 0, COUNT).pieces(8)
    ]
    for name, values in together.items():
        np.testing.assert_array_equal(values, np.concatenate([block[name] for block in blocks]), err_msg=name)


@pytest.mark.parametrize(
    "dispersion",
    [
        {"orbit.true_anomaly": {"within": "1 deg"}},
        {"orbit.epoch": {"within": "1 s"}},
        {"environment.f107": {"within": "1 %"}},
        {"spacecraft.mass": {"within": "1 %"}},
    ],
)
def test_whatever_changes_the_orbit_or_the_air_keeps_the_cases_apart(dispersion):
    assert not shares(scenario(PD, {"spacecraft.size": "3U", "dispersions": dispersion}))
