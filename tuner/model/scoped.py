"""A scoped metric that follows from one number on each judged sample: its mean, extreme, integral or last value.

A component's `scoped` method returns a `ScopedSignal` with a plain function `signal(at, memory, values)`. That gets
the component's own memory and values, as they are once its stages have run.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from tuner.kernel.layout import Config, EnvironmentSample, Plant, State
from tuner.kernel.simd import Compiled, Lanes, Record, any_lane, inline, maximum, where
from tuner.kernel.simd.access import view_as
from tuner.kernel.sums import Sum, accumulate
from tuner.kernel.target_errors import TargetErrors
from tuner.model.component import Component, Fields
from tuner.model.metric import ScopedMetric
from tuner.model.scope import Scoped, ScopeMemory, ScopeValues, judged_errors
from tuner.model.setup import FirstRows, Setup, Simulated

# "growth" is how much a running total rises in the control periods that begin with a judged sample.
Over = Literal["mean", "max", "min", "integral", "final", "growth"]

Signals = dict[str, tuple[Callable[..., Any], Over]]  # by the name of a metric


class Sampled(NamedTuple):
    """What a signal may read on a judged sample."""

    environment: EnvironmentSample
    state: State
    errors: TargetErrors  # from the target that the scope is judged by
    item: int  # which of its component's modes or cones is meant


class SignalValues(Record):
    """The scope, and where the records of the signal's own component lie."""

    scope: ScopeValues
    memory_row: int
    values_row: int
    item: int


class SignalMemory(Record):
    """The judged samples so far, reduced to one number."""

    scope: ScopeMemory
    so_far: Sum  # An extreme or a last value is kept as its total.
    has_begun: Lanes
    was_judged: Lanes  # the sample before
    last_value: Lanes


@inline
def _integrate(memory: SignalMemory, value: Lanes) -> None:
    accumulate(memory.so_far, where(memory.scope.judged > 0.0, memory.scope.weight_s * value, 0.0))


@inline
def _larger(memory: SignalMemory, so_far: Lanes, value: Lanes) -> Lanes:
    # A sample without a value leaves the metric without one.
    larger = where((memory.has_begun > 0.0) & (value == value), maximum(so_far, value), value)
    memory.has_begun = maximum(memory.has_begun, memory.scope.judged)
    return where(memory.scope.judged > 0.0, larger, so_far)


@inline
def _keep_max(memory: SignalMemory, value: Lanes) -> None:
    memory.so_far.total = _larger(memory, memory.so_far.total, value)


@inline
def _keep_min(memory: SignalMemory, value: Lanes) -> None:
    memory.so_far.total = -_larger(memory, -memory.so_far.total, -value)


@inline
def _keep_last(memory: SignalMemory, value: Lanes) -> None:
    memory.so_far.total = where(memory.scope.judged > 0.0, value, memory.so_far.total)


@inline
def _add_growth(memory: SignalMemory, value: Lanes) -> None:
    accumulate(memory.so_far, where(memory.was_judged > 0.0, value - memory.last_value, 0.0))
    memory.last_value = value


_REDUCERS = {"max": _keep_max, "min": _keep_min, "final": _keep_last, "growth": _add_growth}


@functools.cache
def _stage_for(
    signal: Callable[..., Any], over: Over, owner: Component, inlined: tuple[Any, ...]
) -> Compiled:
    sample = inline(signal)
    reduce = _REDUCERS.get(over, _integrate)
    own_memory = view_as(owner.memory_layout)
    own_values = view_as(owner.Values.layout)

    def measure_signal(
        config: Config,
        plant: Plant,
        environment: EnvironmentSample,
        state: State,
        memory: SignalMemory,
        values: SignalValues,
    ) -> None:
        if any_lane(memory.scope.judged + memory.was_judged > 0.0):
            at = Sampled(
                environment,
                state,
                judged_errors(config, plant, environment, state, values.scope),
                values.item,
            )
            value = sample(at, own_memory(state, values.memory_row), own_values(plant, values.values_row))
            reduce(memory, value + 0.0 * state.status)  # This makes lanes of a plain number.
            memory.was_judged = memory.scope.judged

    records = Config, Plant, EnvironmentSample, State, SignalMemory, SignalValues
    variant = over, owner.name, owner.memory_layout.key, owner.Values.layout.key
    return Compiled(measure_signal, [record.layout for record in records], [signal, *inlined], variant)


class ScopedSignal(Scoped):
    """A signal of the component `owner`, reduced over the judged samples.

    `inlined` are any functions that the signal calls from outside its own module.
    """

    Memory = SignalMemory
    Values = SignalValues

    def __init__(
        self,
        metric: ScopedMetric,
        owner: Component,
        signal: Callable[..., Any],
        over: Over,
        *,
        whole_phase: bool = False,
        is_held: bool = False,
        item: int = 0,
        inlined: tuple[Any, ...] = (),
    ) -> None:
        super().__init__(metric, owner)
        self.stage = _stage_for(signal, over, owner, inlined)
        self.whole_phase = whole_phase
        self.is_held = is_held or over == "growth"
        self._over = over
        self._item = item

    def values(self, setup: Setup) -> Fields:
        rows = setup.rows.get(self.owner.name, FirstRows())  # One that takes no part has no records to read.
        own = {"memory_row": rows.memory_row, "values_row": rows.values_row, "item": self._item}
        return super().values(setup) | own

    def result(self, simulated: Simulated) -> np.ndarray:
        total = simulated.memory("so_far.total")
        so_far = np.where(np.isfinite(total), total, np.nan)
        return so_far / simulated.memory("scope.judged_s.total") if self._over == "mean" else so_far
