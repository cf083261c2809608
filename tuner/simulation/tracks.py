"""Makes the environment track for a group of cases."""

import numpy as np

from tuner.environment.air_bearing import BenchTrack, cone_angle_rad
from tuner.environment.msis import kp_from_ap
from tuner.environment.orbit import NODE_SPACING_S, OrbitCases, OrbitModels, OrbitTrack
from tuner.environment.track import Track
from tuner.mission.scenario import Scenario
from tuner.model.cases import Cases
from tuner.model.component import Need
from tuner.model.setup import Start
from tuner.plant.surfaces import mean_area_m2

_BENCH_SPACING_S = 2.0  # a cage's field may turn 50 times as fast as an orbit's


def node_spacing_s(scenario: Scenario, single: bool = False) -> float:
    """Return the time between environment nodes.

    A search in single precision uses twice the spacing, which over a few orbits errs by 1 m and under 1 nT. A
    forecast takes one node for each of its steps, so it keeps the usual spacing.
    """
    if scenario.on_bench:
        return _BENCH_SPACING_S
    return 2 * NODE_SPACING_S if single and not scenario.senses("forecast") else NODE_SPACING_S


def orbit_models(scenario: Scenario) -> OrbitModels:
    """Return the environment models that the phase needs. The atmosphere is left out if nothing feels it."""
    environment = scenario.document.environment
    needs = {need for component in scenario.components for need in component.needs}
    needs_atmosphere = "drag" in scenario.forces or Need.ATMOSPHERE in needs
    return OrbitModels(
        gravity=environment.gravity,
        field=environment.field.model,
        field_degree=environment.field.degree if environment.field.model == "igrf" else 1,
        field_epoch_s=environment.field.date,
        atmosphere=environment.atmosphere.model if needs_atmosphere else None,
        corotating=environment.atmosphere.corotating,
        forces=scenario.forces,
        tle=scenario.rules.tle,
    )


def first_cage_field_T(cases: Cases) -> np.ndarray:
    """Return each case's field on the air bearing when the first phase begins, in the laboratory's axes."""
    if "air_bearing.field" in cases:
        return cases["air_bearing.field"]
    cone = cone_angle_rad(cases["air_bearing.orbit_inclination"])
    return cases["air_bearing.field_strength"][:, None] * np.stack(
        [0 * cone, np.sin(cone), np.cos(cone)], axis=1
    )


class Tracks:
    """Works out what all the cases need once, and then hands out tracks by group."""

    def __init__(self, scenario: Scenario, cases: Cases, start: Start, single: bool = False) -> None:
        self._scenario = scenario
        self.spacing_s = node_spacing_s(scenario, single)
        self._inputs = self._bench(cases, start) if scenario.on_bench else self._orbit(cases, start)

    @property
    def are_alike(self) -> bool:
        """True if every case has the same track."""
        return all((values == values[0]).all() for values in self._inputs.values())

    def _bench(self, cases: Cases, start: Start) -> dict[str, np.ndarray]:
        return {
            "field_T": first_cage_field_T(cases),
            "turn_rate_rad_s": cases["air_bearing.field_turn_rate"],
            "start_s": start.elapsed_s,
            "sun": cases["air_bearing.sun"],
        }

    def _orbit(self, cases: Cases, start: Start) -> dict[str, np.ndarray]:
        area_m2_kg = mean_area_m2(self._scenario, cases) / cases["spacecraft.mass"]
        follows = cases.rules.mean_flux_follows and "environment.f107_mean" not in cases.drawn
        return {
            "epoch_s": cases["orbit.epoch"] + start.elapsed_s,
            "position_m": start.position_m,
            "velocity_m_s": start.velocity_m_s,
            "drag_m2_kg": cases["spacecraft.drag_coefficient"] * area_m2_kg,
            # Averaged over all attitudes, specular reflection pushes as absorption does.
            "solar_pressure_m2_kg": (1 + 4 / 9 * cases["spacecraft.diffuse_reflectivity"]) * area_m2_kg,
            "f107": cases["environment.f107"],
            "f107_mean": cases["environment.f107" if follows else "environment.f107_mean"],
            "kp": (
                cases["environment.kp"] if "environment.kp" in cases else kp_from_ap(cases["environment.ap"])
            ),
            "reference_density_kg_m3": cases["environment.atmosphere.reference_density"],
            "reference_altitude_m": cases["environment.atmosphere.reference_altitude"],
            "scale_height_m": cases["environment.atmosphere.scale_height"],
            "g10_T": cases["environment.field.g10"],
        }

    def make(self, rows: np.ndarray, span_s: float, keep: bool = False) -> Track:
        """Return the track that covers `span_s` for one block. `rows` names the case of each lane."""
        inputs = {name: values[rows] for name, values in self._inputs.items()}
        if self._scenario.on_bench:
            return BenchTrack(**inputs, spacing_s=self.spacing_s, span_s=span_s, keep=keep)
        return OrbitTrack(orbit_models(self._scenario), OrbitCases(**inputs), span_s, keep, self.spacing_s)
