"""Farissi et al. (2019)."""

from tests.validation.page import claims, spread
from tests.validation.rule import about, at_most
from tests.validation.runs import campaign, in_phase

HEADING = "## B-pointing: Farissi et al. (2019)"


def text():
    first, clean = (
        campaign("farissi", "tc1", overrides)["final_rate_deg_s"]
        for overrides in ({}, {"spacecraft.residual_dipole": "[0, 0, 0] A m^2"})
    )
    rows = [
        (
            "TC1, rate after 1.5 orbits",
            about(0.103, "deg/s", less_is_better=True),
            first,
            f"With no residual dipole: {spread(clean, 'deg/s')}",
        )
    ]
    for phase in ("tc2", "tc3"):
        cases = campaign("farissi", phase)
        rows += [
            (
                f"{phase.upper()}, mean error over the last orbit",
                at_most(10, "deg"),
                cases["pointing_mean_deg"],
            ),
            (f"{phase.upper()}, largest error", at_most(20, "deg"), cases["pointing_max_deg"]),
        ]
    in_si = campaign("farissi", "tc2", in_phase("tc2", gains={"k_d": 300, "k_p": 25}))["pointing_mean_deg"]
    return f"""The paper has one run of each case. Its gains have no unit, and we assume a field in mT. With TC2's gains read as SI, its mean error is {spread(in_si, "deg")}.

{claims(rows)}"""
