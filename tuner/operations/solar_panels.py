"""Power from flat panels, in W: the sum of peak power times max(n.u, 0), times the sunlit fraction.

u is toward the Sun. It is the plain cosine law, as in Basilisk's simpleSolarPanel. Panels do not shade one another,
and their power does not change with temperature or with the distance from the Sun.
"""

from collections.abc import Iterable
from typing import Annotated, Any

from tuner.inputs.fields import Direction, Quantity, Section, Vector3, key
from tuner.inputs.items import spread
from tuner.inputs.reporter import Reporter
from tuner.kernel.simd import Lanes, Record, Rows, Vector, dot, inline, maximum
from tuner.kernel.truth import Truth
from tuner.metrics.metric import Metric, Tally
from tuner.model.cases import Cases, Nominal
from tuner.model.component import Fields, Keys, Need, each
from tuner.model.setup import Setup
from tuner.model.view import ScenarioView

_MAX_PANELS = 16


class PanelKeys(Section):
    """The keys of `[solar_panels]`."""

    normals: Annotated[Any, Direction(many=True)] = key("Each panel's outward normal, in body axes.")
    peak_power: Annotated[Vector3, Quantity("W", '"2.3 W"', "each", low=0)] = key(
        "A panel's power when it faces the Sun."
    )


class Panel(Record):
    """One flat panel, with its power when it faces the Sun."""

    normal_body: Vector
    peak_W: Lanes


class Panels(Record):
    """One case's panels."""

    count: int
    panels: Annotated[Rows[Panel], _MAX_PANELS]


@inline
def panel_power_W(values: Panels, sun_body: Vector, sunlit: Lanes) -> Lanes:
    """Return the power from all panels, with this fraction of the Sun's disc showing."""
    total_W = 0.0 * sunlit
    for index in range(values.count):
        panel = values.panels[index]
        total_W += panel.peak_W * maximum(dot(panel.normal_body, sun_body), 0.0)
    return total_W * sunlit


def power_W(truth: Truth, memory: Tally, values: Panels) -> Lanes:
    """Return the power from all panels at this sample."""
    return panel_power_W(values, truth.sun_body, truth.sunlit)


def panel_fields(cases: Cases) -> Fields:
    """Return the fields of `Panels`. A mission without panels has a count of zero."""
    if "solar_panels.normals" not in cases:
        return {}
    normals = cases["solar_panels.normals"]
    return each("panels", normal_body=normals, peak_W=cases["solar_panels.peak_power"]) | {
        "count": normals.shape[1]
    }


class SolarPanels(Metric):
    """The `solar_power_mean` metric."""

    Values = Panels
    needs = (Need.ECLIPSE,)
    keys = (Keys("solar_panels", PanelKeys, "Up to 16 flat panels. They give power, and no torque."),)

    def __init__(self) -> None:
        doc = "Mean power from the panels after `steady_after`."
        super().__init__("solar_power_mean", "W", power_W, "mean", doc, high_is_good=True)

    def complete(self, nominal: Nominal, section: PanelKeys, problems: Reporter) -> None:
        count = len(nominal["solar_panels.normals"])
        spread(nominal, "solar_panels", PanelKeys, count, "panels", problems)
        if count > _MAX_PANELS:
            problems.error(
                "solar_panels.normals", f"there are more than {_MAX_PANELS}; join those that face one way"
            )

    def describe(self, scenario: ScenarioView) -> Iterable[str]:
        yield f"Solar panels: [{', '.join(f'{peak:.3g}' for peak in scenario.nominal['solar_panels.peak_power'])}] W at most"

    def values(self, setup: Setup) -> Fields:
        return panel_fields(setup.cases)
