"""The mission file's hardware sections. An effect that is not given is ideal."""

import math
from typing import Annotated, Any

from pydantic import StrictBool

from tuner.mission.reading.fields import Choice, CoilNumbers, Count, Direction, Quantity, Section, key

_ZERO = (0.0, 0.0, 0.0)
Vector3 = tuple[float, ...]
Share = Annotated[float, Quantity("", '0.2 or "20 %"', low=0, high=1)]
Delay = Annotated[float, Quantity("s", '"20 ms"', low=0)]
Timescale = Annotated[float, Quantity("s", '"10 min"', positive=True)]


class Face(Section):
    area: Annotated[float, Quantity("m^2", '"300 cm^2"', positive=True)] = key("Its area.")
    normal: Annotated[Vector3, Direction()] = key("Its outward normal, in body axes.")
    center: Annotated[Vector3, Quantity("m", '"[0, 20, 15] cm"', "vector")] = key(
        "Its centre, from the centre of the box."
    )
    two_sided: StrictBool = key("Whether its back is exposed too, as a deployed panel's is.", False)


class Spacecraft(Section):
    mass: Annotated[float, Quantity("kg", '"1.3 kg"', positive=True)] = key("Total mass.")
    size: Annotated[Vector3 | None, Quantity("m", '"[10, 10, 34] cm"', "axes", positive=True)] = key(
        "Edges of the box. It gives the faces for drag and sunlight, and a uniform inertia if none is given.",
        None,
    )
    inertia: Annotated[Any, Quantity("kg m^2", '"[0.0065, 0.04, 0.04] kg m^2"', "any")] = key(
        "About the centre of mass, wheels locked: three moments, or the tensor as three rows or nine"
        " numbers.",
        None,
    )
    products_of_inertia: Annotated[
        Vector3 | None, Quantity("kg m^2", '"[-585, 241, -266] g mm^2"', "vector")
    ] = key("xy, xz and yz, beside three moments. Needs `products_convention`.", None)
    products_convention: Annotated[str | None, Choice(("tensor", "integral"))] = key(
        "`tensor`: the products are the tensor's entries. `integral`: they are the integrals of xy dm, which"
        " the tensor holds negated.",
        None,
    )
    principal_axes: Annotated[
        Any, Quantity("", "[[1, 0, 0], [0, 0.71, 0.71], [0, -0.71, 0.71]]", "vectors")
    ] = key("The direction of each principal moment in body axes. See `principal_axes_in`.", None)
    principal_axes_in: Annotated[str | None, Choice(("rows", "columns"))] = key(
        "Whether each axis is a row of that matrix or, as eigen-solvers give it, a column. Unsaid, `rows`.",
        None,
    )
    center_of_mass: Annotated[Vector3, Quantity("m", '"[1, 2, 2] mm"', "vector")] = key(
        "From the centre of the box.", _ZERO
    )
    residual_dipole: Annotated[Vector3, Quantity("A m^2", '"[5e-4, 0, 0] A m^2"', "vector")] = key(
        "The spacecraft's own magnetic dipole.", _ZERO
    )
    residual_wander: Annotated[float, Quantity("rad", '"15 deg"', low=0, high=math.pi)] = key(
        "Half-angle of the cone within which that dipole wanders.", 0.0
    )
    residual_wander_time: Timescale = key("Correlation time of the wander.", 3600.0)
    drag_coefficient: Annotated[float, Quantity("", "2.2", low=0, high=10)] = key("Of every face.", 2.2)
    reflectivity: Share = key("Share of sunlight reflected as by a mirror.", 0.0)
    diffuse_reflectivity: Share = key("Share of sunlight scattered.", 0.0)
    faces: tuple[Face, ...] = key("Flat faces beside the box's, such as deployed panels.", ())
    box_faces: StrictBool = key("False leaves out the box's six faces, when `faces` lists them all.", True)


class Magnetorquers(Section):
    axes: Annotated[Any, Direction(many=True)] = key("Each coil's axis. By default x, y and z.", None)
    per_axis: Annotated[int, Count(1, 4)] = key("Like coils on each axis. They are numbered axis by axis.", 1)
    max_dipole: Annotated[Vector3 | None, Quantity("A m^2", '"0.2 A m^2"', "each", positive=True)] = key(
        "Dipole of a coil at full drive. Without it, turns times area times current.", None
    )
    turns: Annotated[Vector3 | None, Quantity("", "64", "each", positive=True)] = key(
        "Turns of an air-core coil.", None
    )
    area: Annotated[Vector3 | None, Quantity("m^2", '"54 cm^2"', "each", positive=True)] = key(
        "Mean area of a turn.", None
    )
    resistance: Annotated[Vector3 | None, Quantity("ohm", '"42 ohm"', "each", positive=True)] = key(
        "Any two of resistance, voltage and current give the current and energy metrics.", None
    )
    voltage: Annotated[Vector3 | None, Quantity("V", '"5 V"', "each", positive=True)] = key(
        "Supply voltage.", None
    )
    max_current: Annotated[Vector3 | None, Quantity("A", '"83 mA"', "each", positive=True)] = key(
        "Current limit of the driver.", None
    )
    saturation: Annotated[str, Choice(("per-coil", "keep-direction"))] = key(
        "Clip each coil on its own, or scale them all together.", "per-coil"
    )
    pwm_bits: Annotated[int, Count(0, 32)] = key("Bits of the drive's magnitude; 0 for a smooth drive.", 0)
    delay: Delay = key("From the sample to the start of the drive, up to 8 control periods.", 0.0)
    rise_time: Delay = key("From 10 to 90 % of a step, as a first-order lag.", 0.0)
    noise: Share = key("1 sigma per coil and period, as a share of full drive.", 0.0)
    nonlinearity: Annotated[float, Quantity("", '"5 %"', low=0, high=1 / 3)] = key(
        "Share of the dipole that a cubic term takes away at full drive.", 0.0
    )
    duty_cycle: Annotated[float, Quantity("", '"90 %"', positive=True, high=1)] = key(
        "Share of each period with the coils on. The rest is quiet, for the magnetometer.", 1.0
    )
    failed: Annotated[tuple[int, ...], CoilNumbers()] = key("Coils that do nothing, counted from 1.", ())
    reversed: Annotated[tuple[int, ...], CoilNumbers()] = key("Coils wired the wrong way round.", ())


class Wheels(Section):
    axes: Annotated[Any, Direction(many=True)] = key("Each wheel's spin axis. By default x, y and z.", None)
    inertia: Annotated[Vector3, Quantity("kg m^2", '"3e-5 kg m^2"', "each", positive=True)] = key(
        "Of a rotor about its axis."
    )
    max_torque: Annotated[Vector3, Quantity("N m", '"2 mN m"', "each", positive=True)] = key("Of a motor.")
    max_momentum: Annotated[Vector3 | None, Quantity("N m s", '"20 mN m s"', "each", positive=True)] = key(
        "At top speed. Give this or `max_speed`.", None
    )
    max_speed: Annotated[Vector3 | None, Quantity("rad/s", '"6500 rpm"', "each", positive=True)] = key(
        "Top speed.", None
    )
    coulomb_friction: Annotated[Vector3, Quantity("N m", '"10 uN m"', "each", low=0)] = key(
        "Dry friction.", (0.0,)
    )
    viscous_friction: Annotated[Vector3, Quantity("N m s/rad", '"1e-8 N m s/rad"', "each", low=0)] = key(
        "Friction per speed.", (0.0,)
    )
    static_imbalance: Annotated[Vector3, Quantity("kg m", '"1.2 g mm"', "each", low=0)] = key(
        "Rotor mass times its offset from the axis. It acts through `positions`.", (0.0,)
    )
    dynamic_imbalance: Annotated[Vector3, Quantity("kg m^2", '"20 g mm^2"', "each", low=0)] = key(
        "The rotor's product of inertia.", (0.0,)
    )
    positions: Annotated[Any, Quantity("m", '"[[3, 0, 0], [0, 3, 0], [0, 0, 3]] cm"', "vectors")] = key(
        "Each wheel's place, from the centre of mass.", None
    )


class Magnetometer(Section):
    noise: Annotated[Vector3, Quantity("T", '"100 nT"', "axes", low=0)] = key(
        "1 sigma per axis and sample.", _ZERO
    )
    bias: Annotated[Vector3, Quantity("T", '"[300, -200, 50] nT"', "axes")] = key(
        "Added to every reading.", _ZERO
    )
    scale: Annotated[Vector3, Quantity("", "[1.02, 0.99, 1]", "axes", low=0.2, high=5)] = key(
        "Reading over true field: the diagonal of the response matrix.", (1.0, 1.0, 1.0)
    )
    skew: Annotated[Vector3, Quantity("", "[0.01, 0, -0.02]", "vector", low=-1, high=1)] = key(
        "The xy, xz and yz entries of the symmetric response matrix.", _ZERO
    )
    misalignment: Annotated[Vector3, Quantity("rad", '"[1, 0, 0.5] deg"', "vector")] = key(
        "Rotation vector from the body's axes to the sensor's.", _ZERO
    )
    resolution: Annotated[float, Quantity("T", '"100 nT"', low=0)] = key("One count; 0 for none.", 0.0)
    range: Annotated[float, Quantity("T", '"2 gauss"', positive=True)] = key(
        "Each axis reads within plus and minus this.", 1.0
    )
    delay: Delay = key("Age of a reading, up to 8 control periods.", 0.0)
    coil_coupling: Annotated[float, Quantity("T/(A m^2)", '"20 uT/(A m^2)"')] = key(
        "Field at the sensor per dipole of the coils.", 0.0
    )


class Knowledge(Section):
    attitude_noise: Annotated[Vector3, Quantity("rad", '"0.5 deg"', "axes", low=0)] = key(
        "White, 1 sigma per axis and sample.", _ZERO
    )
    attitude_bias: Annotated[Vector3, Quantity("rad", '"[1, 0, 0] deg"', "axes")] = key(
        "A constant rotation vector.", _ZERO
    )
    attitude_drift: Annotated[Vector3, Quantity("rad", '"2 deg"', "axes", low=0)] = key(
        "Time-correlated, 1 sigma per axis.", _ZERO
    )
    rate_noise: Annotated[Vector3, Quantity("rad/s", '"0.05 deg/s"', "axes", low=0)] = key(
        "White, 1 sigma per axis and sample.", _ZERO
    )
    rate_bias: Annotated[Vector3, Quantity("rad/s", '"[10, 0, 0] deg/h"', "axes")] = key("Constant.", _ZERO)
    rate_drift: Annotated[Vector3, Quantity("rad/s", '"5 deg/h"', "axes", low=0)] = key(
        "Time-correlated, 1 sigma per axis.", _ZERO
    )
    correlation_time: Timescale = key("Of both drifts.", 600.0)
