"""What does not move in the report's playback: one case's shape, sensors, cones, targets and ground sites."""

from typing import Any

import numpy as np

from tuner.environment.sites import earth_axes, site_fields
from tuner.kernel.constants import EARTH_RADIUS_M, EARTH_ROTATION_RAD_S
from tuner.mission.scenario import Scenario
from tuner.model.cases import Cases
from tuner.operations.keep_out import KeepOutKeys
from tuner.simulation.batch import Batch
from tuner.simulation.passes import used_sites

_UNNAMED_SITE = "ground site"
_THINNEST_EDGE = 0.03  # of the longest, so that a flat plate can still be seen from the side


def _size_m(cases: Cases) -> np.ndarray:
    """Return the edges of the box, or else those of a uniform box with the same mass and moments of inertia."""
    if "spacecraft.size" in cases:
        return cases["spacecraft.size"][0]
    moments_kg_m2 = np.diag(cases.inertia_kg_m2()[0])
    squares_m2 = 6 * (moments_kg_m2.sum() - 2 * moments_kg_m2) / cases["spacecraft.mass"][0]
    return np.sqrt(np.maximum(squares_m2, _THINNEST_EDGE**2 * squares_m2.max()))


def _boresights(cases: Cases) -> list[dict[str, Any]]:
    """Return the boresight of each sensor that has one. Several of a kind are numbered as their keys are."""
    return [
        {
            "name": dotted.removesuffix(".boresight").replace("_", " ").replace(".", " "),
            "axis_body": cases[dotted][0].tolist(),
        }
        for dotted in cases.nominal
        if dotted.endswith(".boresight")
    ]


def _target(scenario: Scenario) -> dict[str, Any] | None:
    if not (aim := scenario.target.primary):
        return None
    if isinstance(aim.toward, dict):
        toward = aim.toward.get("site", _UNNAMED_SITE)
    else:
        toward = aim.toward if isinstance(aim.toward, str) else ""
    return {"axis_body": list(map(float, aim.body)), "toward": toward, "either_way": bool(aim.either_way)}


def _earth(batch: Batch) -> dict[str, Any]:
    epoch_s = batch.setup.epoch_s[:1]
    to_fixed = earth_axes(epoch_s)[0]
    return {
        "axes_inertial": to_fixed.tolist(),
        "rate_rad_s": EARTH_ROTATION_RAD_S,
        "radius_m": EARTH_RADIUS_M,
        "sites": [
            {
                "name": place.get("site", _UNNAMED_SITE),
                "position_fixed_m": (to_fixed @ site_fields(place, epoch_s)["position_m"][0]).tolist(),
            }
            for place in used_sites(batch.scenario).values()
        ],
    }


def scene_of(batch: Batch) -> dict[str, Any]:
    """Return what a summary keeps for the playback of a batch's first case."""
    scenario = batch.scenario
    cases = batch.cases
    has_panels = "solar_panels.normals" in cases
    return {
        "size_m": _size_m(cases).tolist(),
        "size_from_inertia": "spacecraft.size" not in cases,
        "faces": [
            {
                "area_m2": float(cases[f"spacecraft.faces.{at}.area"][0]),
                "normal_body": cases[f"spacecraft.faces.{at}.normal"][0].tolist(),
                "center_body_m": cases[f"spacecraft.faces.{at}.center"][0].tolist(),
            }
            for at in range(len(scenario.shape.faces))
        ],
        "solar_normals_body": cases["solar_panels.normals"][0].tolist() if has_panels else [],
        "boresights": _boresights(cases),
        "cones": [
            {"name": name, "axis_body": list(map(float, cone.body)), "away_from": cone.away_from}
            for name, cone in scenario.named(KeepOutKeys).items()
        ],
        "modes": [mode.name for mode in scenario.modes],
        "targets": [_target(each) for each in scenario.in_modes or [scenario]],
        "earth": None if scenario.on_bench else _earth(batch),
    }
