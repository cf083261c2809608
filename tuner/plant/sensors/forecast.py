"""The on-board prediction of the field, the vertical and the target's rate, in the axes of a body that is on target.

The orbit has the errors of `[navigation]`, whose random one stays as it is when the forecast is made. The field has
the fixed errors of `[field_model]`; its random error is known only as it comes.
"""

from collections.abc import Iterable
from typing import Annotated

from tuner.flight.forecast import axes_from, foresee
from tuner.inputs.reporter import Reporter
from tuner.kernel.interpolation import node
from tuner.kernel.layout import Config, EnvironmentSample, Node, Plant, State
from tuner.kernel.onboard import FORECAST_SPAN_S, FORECAST_STEP_S, FORECAST_STEPS, FORECAST_USED, Forecast
from tuner.kernel.rotations import times
from tuner.kernel.simd import Compiled, Matrix, Record, Rows, compiled, inline
from tuner.kernel.simd.access import address_of, copy_rows, scratch
from tuner.model.component import Component, Fields, Slot
from tuner.model.setup import RunOptions, Setup
from tuner.model.view import ScenarioView
from tuner.plant.sensors.believed import SteadyErrors, aim_by_clock, believe, has_errors, steady_errors
from tuner.plant.sensors.field_model import model_response

_NODE_ROWS = Node.layout.rows
_NEW_NODE = scratch(Node)


class Forecasts(Record):
    """The last two forecasts.

    A chunk of environment samples is built before it is simulated, so one forecast must outlive the start of the
    next.
    """

    response: Matrix
    has_errors: int  # of navigation
    errors: SteadyErrors
    both: Annotated[Rows[Forecast], 2]


@inline
def _look_ahead(config: Config, plant: Plant, values: Forecasts, step: int, out: Node) -> Matrix:
    """Fill in the on-board environment at this step since the phase began, and return the target's axes there."""
    time_s = step * FORECAST_STEP_S
    if values.has_errors:
        believe(config, plant, values.errors, time_s, out)
    else:
        copy_rows(node(plant, step), out, _NODE_ROWS)
    primary = aim_by_clock(config.primary, plant, values.errors, out, time_s)
    return axes_from(primary, aim_by_clock(config.secondary, plant, values.errors, out, time_s))


@compiled
def compute_forecast(config: Config, plant: Plant, environment: EnvironmentSample, values: Forecasts) -> None:
    """Fill in a new forecast from the environment's nodes, each time that the last one is used up."""
    number = int(environment.time_s / FORECAST_SPAN_S)
    forecast = values.both[number % 2]
    environment.forecast = address_of(forecast)
    if environment.step > 0 and forecast.start_s == number * FORECAST_SPAN_S:
        return
    forecast.start_s = number * FORECAST_SPAN_S
    first = number * FORECAST_USED
    body_axes = axes_from(plant.craft.primary_axis_body, plant.craft.secondary_axis_body)
    at = _NEW_NODE()
    later = _NEW_NODE()
    axes = _look_ahead(config, plant, values, first, at)
    for index in range(FORECAST_STEPS + 1):
        next_axes = _look_ahead(config, plant, values, first + index + 1, later)
        field_T = times(values.response, at.field_T)
        foresee(at.position_m, field_T, (axes, next_axes), body_axes, forecast.steps[index])
        axes = next_axes
        copy_rows(later, at, _NODE_ROWS)


@compiled
def publish_forecast(config: Config, plant: Plant, environment: EnvironmentSample, state: State) -> None:
    """Give flight software the address of the forecast that covers this sample."""
    state.sensed.forecast = environment.forecast


class Forecaster(Component):
    """The look-ahead along the orbit that a predictive law needs."""

    name = "forecast"
    Values = Forecasts
    ahead_s = FORECAST_STEP_S * (FORECAST_STEPS + 2)

    def in_use(self, scenario: ScenarioView) -> bool:
        return scenario.senses("forecast")

    def check(self, scenario: ScenarioView, problems: Reporter) -> None:
        where = ("phases", scenario.name)
        law = scenario.law.name
        if scenario.on_bench:
            problems.error(
                (*where, "law"), f"{law} looks ahead along an orbit; give an [orbit], or use another law"
            )
        if scenario.period_range_s[1] > FORECAST_STEP_S:
            problems.error(
                (*where, "control_period"), f"{law} needs {FORECAST_STEP_S:g} s or less; shorten it"
            )
        if not scenario.follows or scenario.target.secondary is None:
            problems.error(
                (*where, "target"),
                f"{law} holds a whole attitude; give target.primary and target.secondary, and no rate",
            )

    def stages(self, scenario: ScenarioView, run: RunOptions) -> Iterable[tuple[Slot, Compiled]]:
        return (Slot.ENVIRONMENT, compute_forecast), (Slot.SENSE, publish_forecast)

    def values(self, setup: Setup) -> Fields:
        fields: Fields = {"response": model_response(setup.cases)}
        if has_errors(setup.scenario):
            fields |= {"has_errors": True, **steady_errors(setup)}
        return fields
