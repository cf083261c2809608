"""The fitness of many sets of gains on a batch of cases."""

import math

import numpy as np

from tuner.flight.law import Values
from tuner.kernel.layout import State, Status
from tuner.simulation.batch import Batch
from tuner.simulation.gains import count_of
from tuner.simulation.propagation import Flight

_CHECKPOINTS = 24
_HEAD = slice(0, max(State.layout.offsets[name] for name in ("status", "fitness_s", "end_time_s")) + 1)


def worst_integrand(batch: Batch) -> np.ndarray:
    """For each case, more than the integrand of any run that keeps within its limits."""
    read, power_W = batch.plant, batch.cases.share.power_W
    pointing = math.pi * (read("primary_weight") + read("secondary_weight"))
    return (
        pointing
        + 2 * read("rate_weight") * read("spin_limit_rad_s")
        + read("momentum_weight")
        + read("energy_weight") * power_W
        + 1e-9
    )


def fitness_s(states: np.ndarray, worst: np.ndarray, duration_s: float) -> np.ndarray:
    """A run that ended early scores worse than any that finished, and the worse the sooner it ended."""
    status, integral_s, end_s = (
        State.layout.read(states, name) for name in ("status", "fitness_s", "end_time_s")
    )
    return np.where(status == Status.OK, integral_s, worst * (2 * duration_s - end_s))


def combine(by_case: np.ndarray, worst_share: float) -> np.ndarray:
    """The mean over the worst share of the cases, which lie along the last axis."""
    count = math.ceil(worst_share * by_case.shape[-1] - 1e-9)
    return np.cumsum(np.sort(by_case, axis=-1)[..., -count:], axis=-1)[..., -1] / count


def _read(flight: Flight, worst: np.ndarray, duration_s: float, into: np.ndarray) -> None:
    into[:, flight.group.rows] = fitness_s(
        flight.states(_HEAD).astype(float), worst[flight.group.rows], duration_s
    )


def fitness_by_case(batch: Batch, values: Values) -> np.ndarray:
    """(sets, cases), without the cases that never reached this phase."""
    worst, found = worst_integrand(batch), np.empty((count_of(values), len(batch.cases)))
    for flight in batch.flights(values, many_sets=len(found) > 1):
        flight.advance_to(flight.group.steps)
        _read(flight, worst, batch.duration_s, found)
    return found[:, batch.start.reached]


def race(batch: Batch, values: Values, cutoff_s: float) -> np.ndarray:
    """Each set's combined fitness, exact up to the cutoff.

    The integral only grows, so a set that has passed the cutoff cannot come back. It gives up its lanes,
    and its fitness is extrapolated from how far it got.
    """
    worst, share = worst_integrand(batch), batch.scenario.tuning.worst_share
    flights = list(batch.flights(values, many_sets=True))
    result, racing = np.empty(count_of(values)), np.arange(count_of(values))
    checkpoints = _CHECKPOINTS if math.isfinite(cutoff_s) else 1
    for checkpoint in range(1, checkpoints + 1):
        so_far = np.empty((len(racing), len(batch.cases)))
        for flight in flights:
            flight.advance_to(flight.group.steps * checkpoint // checkpoints)
            _read(flight, worst, batch.duration_s, so_far)
        combined = combine(so_far[:, batch.start.reached], share)
        result[racing] = combined * (checkpoints / checkpoint)
        staying = combined <= cutoff_s
        if not staying.any():
            break
        if not staying.all():
            racing = racing[staying]
            for flight in flights:
                flight.load(flight.states()[staying])
    return result
