"""Searches under requirements that hold only during a mode or a pass."""

import pytest

import tuner
from tests.short_day import DAY, ON_PASS, TALKING
from tests.support import SMALL_SEARCH, mission

# The mode points away from the phase's target, so the fitness is best if it is never entered.
ASIDE = {"modes.talk.target": {"primary": {"body": "z", "toward": "orbit-normal"}}, "modes.talk.switch": []}
IN_THE_MODE = {"metric": "rate_max", "during": "talk", "below": "10 deg/s", "probability": 0.5}
ON_TIME = {"to": "talk", "when": "time", "above": {"search": ["100 s", "3000 s"]}}
ON_BATTERY = {"to": "talk", "when": "battery", "below": {"search": [0.8, 0.999]}}


@pytest.mark.parametrize(
    "changes",
    [
        ASIDE | {"modes.idle.switch": [ON_TIME], "requirements": [IN_THE_MODE]},
        ASIDE | {"modes.idle.switch": [ON_BATTERY], "requirements": [IN_THE_MODE | {"settle": "1 min"}]},
        {
            "modes.idle.switch": [ON_PASS | {"hold": {"search": ["10 s", "1000 s"]}}],
            "requirements": [TALKING | {"below": "90 deg"}],
        },
    ],
    ids=["time", "battery", "hold"],
)
def test_a_search_cannot_win_by_never_entering_a_mode(changes):
    def time_in_mode(of, gains):
        return tuner.simulate(of, gains=gains).summary["phases"]["p"]["simulate"]["metrics"][
            "mode_talk_fraction"
        ]

    required = mission(DAY, SMALL_SEARCH, changes)
    tuned = tuner.tune(required)
    assert time_in_mode(required, tuned) > 0
    assert tuner.montecarlo(required, gains=tuned, cases=8).verdict == "pass"
    if "modes.talk.target" in changes:
        free = mission(DAY, SMALL_SEARCH, changes, {"requirements": []})
        assert time_in_mode(free, tuner.tune(free)) == 0
