"""Every component and target. Laws and estimators are listed in `tuner.flight`."""

from typing import Any

from pydantic import create_model

from tuner.inputs.fields import Section, key
from tuner.metrics.availability import AVAILABILITY
from tuner.metrics.detumbling import Detumbling
from tuner.metrics.eclipse import Eclipse
from tuner.metrics.estimates import Estimates
from tuner.metrics.intervals import Intervals
from tuner.metrics.mode_errors import ModeErrors
from tuner.metrics.modes import Modes
from tuner.metrics.percentile import Percentile
from tuner.metrics.pointing import Pointing
from tuner.metrics.rates import FinalRates, LargestRate
from tuner.metrics.refusals import REFUSALS
from tuner.metrics.windows import Windows
from tuner.model.component import Component, Keys
from tuner.model.metric import MetricInfo
from tuner.operations.almanac import Almanac
from tuner.operations.battery import Battery
from tuner.operations.keep_out import AvoidedCones, KeepOut
from tuner.operations.solar_panels import SolarPanels
from tuner.plant.actuators.magnetorquers import Magnetorquers
from tuner.plant.actuators.speed_loop import SpeedLoop
from tuner.plant.actuators.wheel_delay import LongWheelDelay, WheelDelay
from tuner.plant.actuators.wheels import Wheels
from tuner.plant.events import Events
from tuner.plant.flexible import Flexible
from tuner.plant.sensors.field_model import FieldModel
from tuner.plant.sensors.forecast import Forecaster
from tuner.plant.sensors.gyro import Gyro
from tuner.plant.sensors.horizon import HorizonSensor
from tuner.plant.sensors.knowledge import Knowledge
from tuner.plant.sensors.magnetometer import Magnetometer
from tuner.plant.sensors.navigation import Navigation
from tuner.plant.sensors.star_tracker import StarTracker
from tuner.plant.sensors.sun_ephemeris import SunEphemeris
from tuner.plant.sensors.sun_sensors import SunSensors
from tuner.plant.torques.burns import Burns
from tuner.plant.torques.drag import Drag
from tuner.plant.torques.gravity_gradient import GravityGradient
from tuner.plant.torques.hysteresis_rods import HysteresisRods, Magnet
from tuner.plant.torques.residual_dipole import ResidualDipole
from tuner.plant.torques.solar_pressure import SolarPressure
from tuner.plant.torques.weight import Weight
from tuner.targets.field import FIELD
from tuner.targets.ground import Ground
from tuner.targets.inertial import Inertial
from tuner.targets.orbit_frame import ORBIT_FRAME
from tuner.targets.profile import Profile
from tuner.targets.sites import Sites
from tuner.targets.sun import SUN
from tuner.targets.target import Target
from tuner.targets.visibility import Visibility

# Stages of one slot run in this order, and torques are summed in it: moving a line changes the last digit.
COMPONENTS: tuple[Component, ...] = (
    Events(),
    GravityGradient(),
    ResidualDipole(),
    Drag(),
    SolarPressure(),
    Weight(),
    Burns(),
    Magnet(),
    HysteresisRods(),
    Detumbling(),
    FinalRates(),
    LargestRate(),
    Pointing(),
    Percentile(),
    Intervals(),
    Windows(),
    Magnetorquers(),
    Wheels(),
    SpeedLoop(),
    WheelDelay(),
    LongWheelDelay(),
    Flexible(),
    Magnetometer(),
    Knowledge(),
    Gyro(),
    SunSensors(),
    StarTracker(),
    FieldModel(),
    SunEphemeris(),
    Navigation(),  # after the exact values that it replaces, and before all that reads them
    HorizonSensor(),
    Forecaster(),
    Almanac(),
    AvoidedCones(),
    Estimates(),
    SolarPanels(),
    Battery(),
    KeepOut(),
    Eclipse(),
    Modes(),
    ModeErrors(),
    Sites(),
    Visibility(),
    *AVAILABILITY,
    *REFUSALS,
)
TARGETS: tuple[Target, ...] = (*ORBIT_FRAME, SUN, FIELD, Inertial(), Profile(), Ground())

SECTIONS = {keys.name: keys for component in COMPONENTS for keys in component.keys if keys.doc}
TORQUES = tuple(component.name for component in COMPONENTS if component.switchable)
FITNESS = MetricInfo("fitness", "s", "The fitness integral, or the penalty of a case that ended early.")
METRICS = {
    metric.name: metric for metric in (FITNESS, *(m for component in COMPONENTS for m in component.metrics))
}


def built_in(name: str) -> Component:
    """Return the component of this name. A worker finds a built-in component again this way."""
    return next(component for component in COMPONENTS if component.name == name)


for _component in COMPONENTS:
    _component.recipe = built_in, (_component.name,)


def target_for(toward: Any) -> Target:
    """Return the target that handles this value of a `toward` key."""
    return next(target for target in TARGETS if target.takes(toward))


def with_keys_of_components(name: str, section: type[Section]) -> Any:
    """Return a section that every mission has, extended by the keys that components add to it."""
    added = [keys.section for component in COMPONENTS for keys in component.keys if keys.name == name]
    return create_model(name.title(), __base__=(*added[::-1], section), __module__=section.__module__)


def _field_for(keys: Keys) -> tuple[Any, Any]:
    section: Any = keys.section
    if keys.named:
        return dict[str, section] | None, key(keys.doc, None)
    if keys.most_items:
        return tuple[section, ...] | None, key(keys.doc, None)
    if keys.optional:
        return section | None, key(keys.doc, None)
    return section, key(keys.doc, section.model_construct())


def with_sections_of_components(head: type[Section]) -> Any:
    """Return `head`, extended by a field for each section that a component declares."""
    fields: dict[str, Any] = {name: _field_for(keys) for name, keys in SECTIONS.items()}
    return create_model("Hardware", __base__=head, **fields)
