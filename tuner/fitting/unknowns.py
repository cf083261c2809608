"""The keys that a fit can move, as one vector in units of their own rough size."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tuner.errors import InputError, suggest
from tuner.mission.scenario import Scenario
from tuner.model.cases import Cases, Nominal
from tuner.plant.actuators.magnetorquers import ratings

INERTIA = "spacecraft.inertia"
PRODUCTS = "spacecraft.products_of_inertia"
DIPOLE = "spacecraft.residual_dipole"
COILS = "magnetorquers.max_dipole"
POLARITY = "magnetorquers.reversed"
ROTOR_INERTIA = "wheels.inertia"
FRICTION = ("wheels.coulomb_friction", "wheels.viscous_friction")
GYRO_BIAS = "gyro.bias"
FIELD_BIAS = "magnetometer.bias"
OFFSET = "air_bearing.offset"
KEYS = (INERTIA, PRODUCTS, DIPOLE, COILS, POLARITY, ROTOR_INERTIA, *FRICTION, GYRO_BIAS, FIELD_BIAS, OFFSET)
CENTER_OF_MASS = "spacecraft.center_of_mass"
# Multiplying all of these by one factor changes no motion.
SCALED_TOGETHER = (INERTIA, PRODUCTS, DIPOLE, COILS, ROTOR_INERTIA, *FRICTION, OFFSET, CENTER_OF_MASS)
_LOOSE_PRIOR_SIGMA = 0.3  # for a key that the log contradicts, in rough sizes
_STATED_INERTIA_PRIOR_SIGMA = 0.05  # for moments of inertia that are merely stated
_ASKED_PRIOR_SIGMA = 3.0  # for a key that is asked for, in rough sizes
_FURTHEST_FACTOR = 30.0


@dataclass(frozen=True)
class Unknown:
    """One key that the fit moves. It is scaled as an offset in units of its rough size, or as a logarithm."""

    key: str
    nominal: np.ndarray
    size: np.ndarray | None  # None for a logarithm
    prior: np.ndarray  # 1 sigma, in sizes
    asked: bool

    def value(self, scaled: np.ndarray) -> np.ndarray:
        """Return the key's value in SI units."""
        return self.nominal * np.exp(scaled) if self.size is None else self.nominal + self.size * scaled

    def derivative(self, scaled: np.ndarray) -> np.ndarray:
        """Return the derivative of the value with respect to the scaled key."""
        return self.value(scaled) if self.size is None else self.size


def coils_per_axis(scenario: Scenario) -> int:
    """Return the number of coils on each axis. They act as one, so they share an unknown."""
    return getattr(scenario.document, "magnetorquers").per_axis  # noqa: B009


def stated_values(scenario: Scenario) -> Nominal:
    """Return the mission's values of the keys that a fit can move.

    A coil's strength is signed by its polarity, and the products of inertia are the tensor's entries.
    """
    nominal = scenario.nominal
    found = {key: nominal[key] for key in (*KEYS, CENTER_OF_MASS) if key in nominal and key != POLARITY}
    found |= {
        PRODUCTS: scenario.rules.products_sign * nominal[PRODUCTS],
        GYRO_BIAS: nominal.get(GYRO_BIAS, np.zeros(3)),
    }
    if POLARITY in nominal:
        signed = (
            ratings(scenario.as_designed())[0][0]
            * (1 - 2 * nominal[POLARITY])
            * (1 - nominal["magnetorquers.failed"])
        )
        found[COILS] = signed.reshape(-1, coils_per_axis(scenario)).mean(axis=1)
    return found


def _rough_sizes(scenario: Scenario) -> Iterator[tuple[str, np.ndarray | float | None]]:
    """Yield each key with the error that it may well have on a spacecraft of this size, or None for a logarithm."""
    nominal = scenario.nominal
    inertia_kg_m2 = scenario.design.mean_inertia_kg_m2
    yield from ((INERTIA, None), (PRODUCTS, 0.1 * inertia_kg_m2), (GYRO_BIAS, 5e-3), (FIELD_BIAS, 5e-6))
    yield DIPOLE, max(0.5 * inertia_kg_m2**0.5, float(np.abs(nominal[DIPOLE]).max()))
    yield CENTER_OF_MASS, 0.1 * (inertia_kg_m2 / float(nominal["spacecraft.mass"])) ** 0.5
    if POLARITY in nominal:
        yield COILS, ratings(scenario.as_designed())[0][0, :: coils_per_axis(scenario)]
    if ROTOR_INERTIA in nominal:
        friction_N_m = 0.05 * nominal["wheels.max_torque"]
        yield from ((ROTOR_INERTIA, None), (FRICTION[0], friction_N_m), (FRICTION[1], friction_N_m / 500))
    if scenario.on_bench:
        yield OFFSET, max(1e-3, float(np.abs(nominal[OFFSET]).max()))


def dispersed_by(scenario: Scenario, key: str, count: int) -> np.ndarray | None:
    """Return the RMS deviation of each component under the mission's dispersion, or None if it has none."""
    if key not in scenario.dispersions:
        return None
    dispersion = scenario.dispersions[key]
    drawn = dispersion.draw(np.random.default_rng(0).random((4096, dispersion.width)))
    return np.sqrt(np.mean((drawn - scenario.nominal[key]) ** 2, axis=0)).reshape(count, -1).mean(axis=1)


def asked_keys(scenario: Scenario, estimate: Sequence[str]) -> list[str]:
    """Return the full keys that `--estimate` names. A key may go by its last word, where that is unambiguous."""
    asked = []
    for given in estimate:
        found = [key for key in KEYS if given.strip() in (key, key.partition(".")[2])]
        key = INERTIA if given.strip() == "inertia" else found[0] if len(found) == 1 else None
        if key is None:
            raise InputError(f"--estimate {given}: a fit cannot move it; {suggest(given, found or KEYS)}")
        if (COILS if key == POLARITY else key) not in stated_values(scenario):
            raise InputError(
                f"--estimate {given}: the mission has no [{key.partition('.')[0]}]; add that section"
            )
        asked.append(key)
    return list(dict.fromkeys(asked))


@dataclass(frozen=True)
class Unknowns:
    """The keys that a fit moves: those asked for, and those too uncertain to be taken as exact meanwhile."""

    each: tuple[Unknown, ...]
    stated: Nominal
    scale_is_given: bool  # the moments may move, but not their mean

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        asked: Collection[str],
        observable: Collection[str],
        stated: Nominal,
        loose: Collection[str] = (),
    ) -> "Unknowns":
        """Choose the unknowns among the observable keys, and give each its prior."""
        each = []
        for key, rough in _rough_sizes(scenario):
            if key not in observable or not set(asked) - {POLARITY}:
                continue
            value = stated[key]
            size = None if rough is None else np.broadcast_to(rough, value.shape)
            spread = dispersed_by(scenario, key, value.size)
            prior = None if spread is None else np.maximum(spread / (value if size is None else size), 1e-6)
            if key in asked:
                prior = np.full(value.size, _ASKED_PRIOR_SIGMA)
            elif prior is None and (
                key in (DIPOLE, GYRO_BIAS, FIELD_BIAS, CENTER_OF_MASS)
                or (key == PRODUCTS and INERTIA in asked)
            ):
                prior = np.ones(value.size)
            elif key in loose or (prior is None and key == INERTIA):
                prior = np.full(
                    value.size, _LOOSE_PRIOR_SIGMA if key in loose else _STATED_INERTIA_PRIOR_SIGMA
                )
            if prior is not None:
                each.append(Unknown(key, value, size, prior, key in asked))
        return cls(tuple(each), stated, INERTIA not in asked and INERTIA not in scenario.dispersions)

    @property
    def spans(self) -> dict[str, slice]:
        """Return each key's slice of the scaled vector."""
        ends = np.cumsum([0, *(unknown.nominal.size for unknown in self.each)]).tolist()
        return {unknown.key: slice(*ends[at : at + 2]) for at, unknown in enumerate(self.each)}

    @property
    def priors(self) -> np.ndarray:
        """Return the prior sigma of each entry of the scaled vector."""
        return np.concatenate([np.empty(0), *(unknown.prior for unknown in self.each)])

    @property
    def lower_bounds(self) -> np.ndarray:
        """Return the lower bounds of the scaled vector. Only friction has one, since it cannot be negative."""
        return np.concatenate(
            [
                -unknown.nominal / unknown.derivative(0 * unknown.nominal)
                if unknown.key in FRICTION
                else unknown.nominal - np.inf
                for unknown in self.each
            ]
        )

    def is_far_off(self, scaled: np.ndarray) -> bool:
        """Return True if a moment or a rotor's inertia is off the mission's by more than any mistake in a mission."""
        logarithms = [scaled[self.spans[unknown.key]] for unknown in self.each if unknown.size is None]
        return any((np.abs(own) > np.log(_FURTHEST_FACTOR)).any() for own in logarithms)

    def rescaled(self, scaled: np.ndarray, logarithm: float) -> np.ndarray:
        """Return the scaled vector after multiplying every key of the common scale by exp(`logarithm`)."""
        found = scaled.copy()
        for unknown, span in zip(self.each, self.spans.values(), strict=True):
            if unknown.key in SCALED_TOGETHER:
                moved = unknown.value(scaled[span]) * np.expm1(logarithm)
                found[span] += logarithm if unknown.size is None else moved / unknown.size
        return found

    def scaled(self, values: Nominal) -> np.ndarray:
        """Convert values in SI units to the scaled vector."""
        return np.concatenate(
            [
                np.log(values[unknown.key] / unknown.nominal)
                if unknown.size is None
                else (values[unknown.key] - unknown.nominal) / unknown.size
                for unknown in self.each
            ]
        )

    def values(self, scaled: np.ndarray) -> Nominal:
        """Convert the scaled vector to values in SI units. The other keys keep their stated values."""
        return self.stated | {
            unknown.key: unknown.value(scaled[span])
            for unknown, span in zip(self.each, self.spans.values(), strict=True)
        }


def as_cases(
    scenario: Scenario, values: Mapping[str, np.ndarray], count: int, coil_duty_factor: float
) -> Cases:
    """Return `count` identical cases of a spacecraft that truly has these values."""
    true = dict(values)
    if COILS in true:
        true[COILS] = coil_duty_factor * np.repeat(true[COILS], coils_per_axis(scenario))
    drawn = {
        key: np.broadcast_to(true[key], (count, true[key].size))
        for key in true
        if key in scenario.dispersions
    }
    return replace(scenario.as_designed(), numbers=np.arange(count), drawn=drawn)
