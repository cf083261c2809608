"""The passes of an orbit over the ground sites that a phase uses."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from tuner import quaternions
from tuner.environment.sites import Place, site_fields
from tuner.mission.scenario import Scenario
from tuner.simulation.orbit_path import OrbitPath

_LOOK_EVERY_S = 30.0  # The elevation has at most one peak in a minute, on any orbit.
_PEAK_STEPS = 14  # Each halves the bracket, so both end below 0.01 s.
_EDGE_STEPS = 13
_Elevation = Callable[[np.ndarray], np.ndarray]


class Pass(NamedTuple):
    """An interval in which a site is in view, cut off at the ends of the phase. Times are since the phase began."""

    site: str
    start_s: float
    end_s: float
    max_elevation_deg: float


class SiteView(NamedTuple):
    """What an orbit gives one site."""

    place: Place
    passes: list[Pass]
    best_elevation_deg: float


def used_sites(scenario: Scenario) -> dict[str, Place]:
    """Return the sites that a target, a switch or a requirement names. An unnamed one goes by its target's key."""
    owners = {"": scenario.target} | {
        f"modes.{mode.name}.": mode.target for mode in scenario.modes if mode.target != scenario.target
    }
    aimed_at = {
        aim.toward.get("site", f"{owner}target.{role}"): aim.toward
        for owner, target in owners.items()
        for role in ("primary", "secondary")
        if (aim := getattr(target, role)) and isinstance(aim.toward, dict)
    }
    names = [name for name, _ in scenario.awaited_passes]
    names += [name for limit in scenario.limits for name in limit.metric.scope.sites]
    return aimed_at | {name: scenario.sites[name] for name in names}


def _elevation_of(place: Place, path: OrbitPath) -> _Elevation:
    """Return the elevation in rad against time. The site turns about a fixed pole, as it does in a simulation."""
    site = site_fields(place, np.array([path.epoch_s]))

    def elevation_rad(time_s: np.ndarray) -> np.ndarray:
        turn = quaternions.from_rotation_vector(time_s[:, None] * site["earth_rate_rad_s"])
        line_of_sight_m = quaternions.to_body(turn, path.position_m(time_s)) - site["position_m"]
        sines = line_of_sight_m @ site["up"][0] / np.linalg.norm(line_of_sight_m, axis=-1)
        return np.arcsin(np.clip(sines, -1, 1))

    return elevation_rad


def _bisected_s(
    is_before: Callable[[np.ndarray], np.ndarray], low_s: np.ndarray, high_s: np.ndarray, steps: int
) -> np.ndarray:
    for _ in range(steps):
        middle_s = (low_s + high_s) / 2
        before = is_before(middle_s)
        low_s = np.where(before, middle_s, low_s)
        high_s = np.where(before, high_s, middle_s)
    return (low_s + high_s) / 2


def _times_with_peaks_s(elevation_rad: _Elevation, duration_s: float) -> np.ndarray:
    """Return evenly spaced times and those of every peak, so that a pass between two of the former is found."""
    time_s = np.linspace(0, duration_s, math.ceil(duration_s / _LOOK_EVERY_S) + 1)
    padded_rad = np.pad(elevation_rad(time_s), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((padded_rad[1:-1] >= padded_rad[:-2]) & (padded_rad[1:-1] > padded_rad[2:]))
    peaks_s = _bisected_s(
        lambda at_s: elevation_rad(at_s + 1e-3) > elevation_rad(at_s - 1e-3),
        time_s[np.maximum(peaks - 1, 0)],
        time_s[np.minimum(peaks + 1, len(time_s) - 1)],
        _PEAK_STEPS,
    )
    return np.union1d(time_s, peaks_s)


def view_of(name: str, place: Place, path: OrbitPath) -> SiteView:
    """Return a site's passes, however short they are. One without a `min_elevation` keeps the horizon."""
    elevation_rad = _elevation_of(place, path)
    least_rad = place.get("min_elevation", 0.0)
    time_s = _times_with_peaks_s(elevation_rad, path.duration_s)
    found_rad = elevation_rad(time_s)
    edges = np.flatnonzero(np.diff(found_rad > least_rad, prepend=False, append=False))
    is_setting = np.arange(len(edges)) % 2 == 1
    edges_s = _bisected_s(
        lambda at_s: (elevation_rad(at_s) > least_rad) == is_setting,
        time_s[np.maximum(edges - 1, 0)],
        time_s[np.minimum(edges, len(time_s) - 1)],
        _EDGE_STEPS,
    )
    passes = [
        Pass(name, start_s, end_s, math.degrees(found_rad[first:stop].max()))
        for (start_s, end_s), (first, stop) in zip(
            edges_s.reshape(-1, 2).tolist(), edges.reshape(-1, 2), strict=True
        )
    ]
    return SiteView(place, passes, math.degrees(found_rad.max()))


def views_along(scenario: Scenario, path: OrbitPath) -> dict[str, SiteView]:
    """Return the view of each site that the phase uses."""
    return {name: view_of(name, place, path) for name, place in used_sites(scenario).items()}


def in_time_order(views: Mapping[str, SiteView]) -> list[Pass]:
    """Return the passes of all these sites, by their start."""
    return sorted((each for view in views.values() for each in view.passes), key=lambda each: each.start_s)


@functools.lru_cache(maxsize=8)  # `check` asks twice: for its list, and for its warnings.
def nominal_views(scenario: Scenario) -> tuple[OrbitPath, dict[str, SiteView]]:
    """Return the nominal orbit of a phase, and the view of each site that it uses."""
    path = OrbitPath.nominal(scenario)
    return path, views_along(scenario, path)


def nominal_passes(scenario: Scenario) -> list[Pass]:
    """Return the passes of the nominal orbit in time order."""
    return in_time_order(nominal_views(scenario)[1]) if used_sites(scenario) else []
