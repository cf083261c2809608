"""Each measurement and each command of flight software, declared once.

What a law's `senses` may name, the switches' conditions, the C structs of tuner_law.h, the board's messages and the
MEKF's rows all follow from this file. A sensor of a new quantity adds a `Reading`, and its fields at the end of
`Sensed`.
"""

import inspect
from typing import Annotated, NamedTuple, get_args

from tuner.kernel.simd import Lanes, Quaternion, Record, Rows, Vector

MAX_WHEELS = 8
MAX_SENSORS = 4  # of one kind
MAX_CONES = 4
MAX_PASSES = 16  # different pairs of a site and a lead among a phase's switches


class Observed(NamedTuple):
    """A vector that is measured in body axes and known in inertial axes, so that it tells a filter the attitude."""

    measured: str  # a field of `Sensed`, like the next
    reference: str
    unit: str


class Reading(NamedTuple):
    """Something that flight software can read. A law names it in its `senses`, and only then is it kept up."""

    name: str
    section: str = ""  # of the sensor that supplies it
    title: str = ""  # that sensor, in a message
    can_be_assumed: bool = True  # A mission without the sensor may supply it from the truth.
    condition: int = 0  # the number in exports of `when = "NAME"`, if it has one; "no-NAME" has the next
    observed: Observed | None = None
    # The rest is for a sensor that a mission can have several of.
    value: str = ""  # the field of `Sensed` that holds the reading
    column: str = ""  # the pattern of its columns in a history
    fresh: str = ""  # the field that is 1 when a reading is new, if it comes less often than every sample

    @property
    def each(self) -> str:
        """The field of `Sensed` that holds each sensor's own reading, if the mission lists several."""
        return f"each_{self.name}"

    @property
    def flag(self) -> str:
        """The field of `Sensed` that is 1 while the reading is valid."""
        return f"{self.name}_valid"


READINGS = {
    reading.name: reading
    for reading in (
        Reading(
            "field",
            "magnetometer",
            "the magnetometer",
            observed=Observed("field_body_T", "model_field_inertial_T", "T"),
            value="field_body_T",
            column="b_sensed_{}_T",
        ),
        Reading("rate", "gyro", "the gyro", value="rate_body_rad_s", column="gyro_{}_rad_s"),
        Reading("attitude", title="the attitude estimator"),
        Reading(
            "sun",
            "sun_sensors",
            "the Sun sensors",
            condition=4,
            observed=Observed("sun_body", "model_sun_inertial", "rad"),
            value="sun_body",
            column="sun_sensed_{}",
        ),
        Reading("wheels"),
        Reading("field-model"),
        Reading(
            "stars",
            "star_tracker",
            "the star tracker",
            can_be_assumed=False,
            condition=6,
            value="star_attitude",
            column="q_stars_{}",
            fresh="stars_fresh",
        ),
        Reading("dipole"),
        Reading("forecast"),
        Reading(
            "horizon",
            "horizon_sensor",
            "the horizon sensor",
            can_be_assumed=False,
            condition=8,
            observed=Observed("nadir_body", "model_nadir_inertial", "rad"),
            value="nadir_body",
            column="nadir_sensed_{}",
        ),
    )
}
BY_SECTION = {reading.section: reading for reading in READINGS.values() if reading.value}
UNSTATED_SENSES = ("field", "rate", "attitude", "sun", "wheels")  # of a plug-in that names none


class Signal(NamedTuple):
    """What a field of `Sensed` or `Command` belongs to."""

    owner: str  # a reading or an actuator; empty if every law may use the field
    struct: str = ""  # of tuner_law.h, in which the fields keep this order
    doc: str = ""


_SENSED = "tuner_sensed"
_MORE = "tuner_readings"
_COMMAND = "tuner_command"


class OneReading(Record):
    """What one of several sensors of a kind reads, in the unit and the axes of their combined reading."""

    vector: Vector
    scalar: Lanes  # of a quaternion
    valid: Lanes
    fresh: Lanes


class Cone(Record):
    """A keep-out cone that a law steers round, in body axes by the estimated attitude."""

    axis_body: Vector  # what must stay out
    centre_body: Vector  # zero until the first fix
    rate_body_rad_s: Vector  # of the centre, relative to inertial space
    half_angle_rad: Lanes  # with its margin; zero if there is no such cone


_Each = Annotated[Rows[OneReading], MAX_SENSORS]


class Sensed(Record):
    """This sample's measurements, and the target as the estimated attitude shows it. A flag is 1 or 0."""

    time_s: Annotated[float, Signal("", _SENSED, "since the phase began")]
    first: int  # 1 on the phase's first sample
    field_body_T: Annotated[Vector, Signal("field", _SENSED)]
    rate_body_rad_s: Annotated[Vector, Signal("rate", _SENSED)]
    attitude: Annotated[Quaternion, Signal("attitude", _SENSED, "scalar last, inertial to body")]
    primary_body: Annotated[
        Vector, Signal("attitude", _SENSED, "where the target is; zero until the first fix")
    ]
    secondary_body: Annotated[Vector, Signal("attitude", _SENSED)]
    target_rate_body_rad_s: Annotated[Vector, Signal("", _SENSED)]
    sun_body: Annotated[Vector, Signal("sun", _SENSED)]
    wheel_momentum_N_m_s: Annotated[
        Rows[Lanes], MAX_WHEELS, Signal("wheels", _SENSED, "relative to the body")
    ]
    last_dipole_body_A_m2: Vector  # what nominal coils made of the last command, on average
    forecast: int  # the address of the latest
    has_fix: Lanes  # 1 once the attitude has been valid
    field_valid: Annotated[
        Lanes, Signal("field", _MORE, "a sensor that has dropped out repeats its last reading")
    ]
    rate_valid: Annotated[Lanes, Signal("rate", _MORE)]
    sun_valid: Annotated[Lanes, Signal("sun", _MORE, "without the Sun, sun_body is zero")]
    attitude_valid: Annotated[Lanes, Signal("attitude", _MORE)]
    stars_valid: Annotated[Lanes, Signal("stars", _MORE, "the star tracker's latest image gave an attitude")]
    stars_fresh: Annotated[Lanes, Signal("stars", _MORE, "and it came in this sample")]
    star_attitude: Annotated[Quaternion, Signal("stars", _MORE)]
    model_field_inertial_T: Annotated[
        Vector, Signal("field-model", _MORE, "the on-board models, in inertial axes")
    ]
    model_sun_inertial: Annotated[Vector, Signal("field-model", _MORE)]
    model_position_inertial_m: Annotated[Vector, Signal("field-model", _MORE)]
    horizon_valid: Annotated[
        Lanes, Signal("horizon", _MORE, "without the Earth's limb in view, nadir_body is zero")
    ]
    nadir_body: Annotated[Vector, Signal("horizon", _MORE)]
    model_nadir_inertial: Vector  # from the on-board position, for a filter
    each_field: _Each
    each_rate: _Each
    each_sun: _Each
    each_stars: _Each
    each_horizon: _Each
    in_sunlight: Lanes  # by the on-board orbit and Sun
    in_pass: Annotated[Rows[Lanes], MAX_PASSES]  # likewise, and from its lead on
    battery_fraction: Lanes
    cones: Annotated[Rows[Cone], MAX_CONES]


class Command(Record):
    """What a law asks for. A command that it does not set keeps its last value, at first zero."""

    dipole_body_A_m2: Annotated[Vector, Signal("magnetorquers", _COMMAND)]
    wheel_torque_N_m: Annotated[
        Rows[Lanes], MAX_WHEELS, Signal("wheels", _COMMAND, "on each wheel; the body feels the opposite")
    ]
    learnt_dipole_A_m2: Vector  # a report of the residual dipole, by a law that estimates it
    scheduled_gain: Annotated[Rows[Vector], 9]  # a report of a gain that changes along the orbit


def signals_of(record: type[Record]) -> dict[str, Signal]:
    """Return the record's signals by field, in their order."""
    return {
        name: note
        for name, annotation in inspect.get_annotations(record).items()
        for note in get_args(annotation)
        if isinstance(note, Signal)
    }


ACTUATORS = tuple(signal.owner for signal in signals_of(Command).values())  # what a law's `drives` may name
