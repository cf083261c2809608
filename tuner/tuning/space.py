"""The searched gains as a unit cube. A gene whose lower bound is above zero is logarithmic."""

from dataclasses import dataclass

import numpy as np

from tuner.errors import InputError
from tuner.laws.law import Values
from tuner.mission import units
from tuner.mission.parameters import Parameter, label, quantity_of
from tuner.mission.scenario import Scenario
from tuner.simulation.gains import GainSet


@dataclass(frozen=True)
class Gene:
    name: str
    axis: int | None
    label: str
    unit: str
    low: float
    high: float

    @property
    def column(self) -> str:
        """In SI, like gains.json."""
        return self.name + ("" if self.axis is None else f"_{'xyz'[self.axis]}") + units.si_suffix(self.unit)

    def value(self, place: np.ndarray) -> np.ndarray:
        found = (
            self.low * (self.high / self.low) ** place
            if self.low > 0
            else self.low + (self.high - self.low) * place
        )
        # Six digits are more than any flight code needs, and make the printed gains the tested gains.
        return np.clip([float(f"{value:.6g}") for value in np.ravel(found)], self.low, self.high).reshape(
            np.shape(place)
        )

    def place(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        return float(
            np.log(value / self.low) / np.log(self.high / self.low)
            if self.low > 0
            else (value - self.low) / (self.high - self.low)
        )


def _proposed(
    scenario: Scenario, parameter: Parameter, value: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    offer = (scenario.law.propose(scenario.design) if scenario.law.propose else {}).get(parameter.name)
    value = value if value is not None else parameter.declared.default
    if offer is None and value is not None and np.all(np.asarray(value) > 0):
        offer = float(np.min(value)) / 30, float(np.max(value)) * 30
    if offer is None:
        key = parameter.key(scenario.name)
        raise InputError(
            f"{key}: {scenario.law.name} proposes no bounds for it; write {{ search = [low, high] }}"
        )
    low, high = np.array(offer[0], dtype=float), np.array(offer[1], dtype=float)
    if value is not None and np.all(np.asarray(value) > 0):
        low, high = np.minimum(low, np.divide(value, 3)), np.maximum(high, np.multiply(value, 3))
    return low, np.minimum(high, quantity_of(parameter.declared, scenario.phase.control_period).high)


def searched(scenario: Scenario) -> list[Parameter]:
    """Those marked for search or lacking a value. If there are none, every gain that is not held fixed."""
    parameters = scenario.parameters.values()
    return [p for p in parameters if p.searched or p.value is None] or [
        p for p in parameters if p.is_gain and p.searched is None
    ]


class Space:
    def __init__(self, scenario: Scenario, known: GainSet) -> None:
        self.genes: list[Gene] = []
        self._fixed = {
            name: np.array(known.get(name, np.zeros((3,) if p.declared.size == 3 else ())))
            for name, p in scenario.parameters.items()
        }
        chosen = searched(scenario)
        for parameter in chosen:
            name, declared = parameter.name, parameter.declared
            bounds = parameter.bounds or _proposed(scenario, parameter, known.get(name))
            low, high = (
                parameter.pinned(np.broadcast_to(bound, self._fixed[name].shape)) for bound in bounds
            )
            self._fixed[name] = np.array(low)
            for axis, (least, most) in enumerate(
                zip(low.ravel().tolist(), high.ravel().tolist(), strict=True)
            ):
                if least < most:
                    self.genes.append(
                        Gene(
                            name,
                            axis if declared.size == 3 else None,
                            label(name, declared, axis),
                            declared.unit,
                            least,
                            most,
                        )
                    )
        self._hints = [
            gene.place(float(np.ravel(known[gene.name])[gene.axis or 0])) if gene.name in known else None
            for gene in self.genes
        ]

    def __len__(self) -> int:
        return len(self.genes)

    @property
    def given(self) -> list[np.ndarray]:
        """The user's own values as one individual, with the middle of the range for any that are missing."""
        return (
            [np.array([0.5 if hint is None else hint for hint in self._hints])]
            if any(hint is not None for hint in self._hints)
            else []
        )

    def numbers(self, places: np.ndarray) -> np.ndarray:
        """(individuals, genes) in SI."""
        return np.stack([gene.value(places[:, at]) for at, gene in enumerate(self.genes)], axis=1)

    def values(self, numbers: np.ndarray) -> Values:
        values = {
            name: np.repeat(fixed[None].astype(float), len(numbers), axis=0)
            for name, fixed in self._fixed.items()
        }
        for gene, column in zip(self.genes, numbers.T, strict=True):
            values[gene.name].reshape(len(numbers), -1)[:, gene.axis or 0] = column
        return values

    def columns(self, places: np.ndarray) -> dict[str, np.ndarray]:
        return {gene.column: column for gene, column in zip(self.genes, self.numbers(places).T, strict=True)}
