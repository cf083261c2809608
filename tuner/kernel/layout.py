"""What the loop keeps in memory. A lane is one set of gains on one case; a block is `WIDTH` lanes.

`Plant`, `EnvironmentSample` and `State` hold what every spacecraft has. The records of the components in use follow each.
"""

from enum import IntEnum
from typing import Annotated

from tuner.kernel.onboard import Craft, Estimate
from tuner.kernel.signals import Command, Sensed
from tuner.kernel.simd import WIDTH, Lanes, Matrix, Quaternion, Record, Rows, Vector
from tuner.kernel.sums import Sum

MAX_DELAY_PERIODS = 8
MAX_SEGMENTS = 5
MAX_MODES = 8
MAX_SWITCHES = 32
MAX_SCOPED_METRICS = 64  # in one phase; each has stages of its own
PERIODS_PER_CHUNK = 32  # A chunk's samples stay in the level-2 cache while every block passes over them.
SAMPLES_PER_CHUNK = 2 * PERIODS_PER_CHUNK + 1
STENCIL = 6  # environment nodes in one interpolation


class Status(IntEnum):
    """How a lane ended. Tables hold the name in lower case."""

    OK = 0
    DIVERGED = 1
    SPUN_UP = 2
    LIMIT = 3
    DECAYED = 4
    TILT_LIMIT = 5
    HANDED_OVER = 6
    NOT_REACHED = 7
    ERROR = 8


class Node(Record):
    """The environment at one coarse instant, in inertial axes."""

    position_m: Vector
    velocity_m_s: Vector
    field_T: Vector
    sun_m: Vector
    density_kg_m3: Lanes


NODE_BYTES = Node.layout.rows * WIDTH * 8


class Stage(Record, shared=True):
    """A compiled function, and the rows of its own records in the state, the plant and the environment sample."""

    address: int
    memory_row: int
    values_row: int
    draws_row: int


class Draw(Record, shared=True):
    """Two standard normal numbers for each environment sample, and the rows that take them."""

    first_counter: int
    counters_per_step: int
    first_row: int
    second_row: int


class ModeRows(Record, shared=True):
    """One mode's law and target."""

    law: Stage
    aims_row: int  # of its true `Aims` in the environment sample
    known_aims_row: int  # of those that flight software has, which differ only with errors of navigation
    own_aims: int  # else it shares those of an earlier mode with the same target
    memory_rows: int
    command_rows: int  # that any of the modes can write
    lane_by_lane: int  # the law is compiled flight code, which passes over a lane that has no field
    primary: Stage
    secondary: Stage
    follow: int
    either_way: int
    by_sun_sensors: int
    primary_axis_body: Vector
    secondary_axis_body: Vector
    target_rate_body_rad_s: Vector


class SwitchRows(Record, shared=True):
    """One switch between modes. `source` and `to` are indices of modes, and `when` indexes `switching.WHEN`."""

    source: int
    to: int
    when: int
    above: int
    threshold_row: int  # in the block, since they can be searched; of a flag, its row of `Sensed`
    hold_row: int


class Config(Record, shared=True):
    """What all lanes share: timing, switches and the stages to run."""

    stage_count: int  # those before the motion
    motion_count: int  # those that follow, and run once for each segment
    segment_count: int
    environment_stage_count: int
    refresh_count: int
    draw_count: int
    sample_environment: int
    complete_environment: int
    draw_noise: int
    aim_modes: int
    narrow_samples: int
    in_pairs: int  # Two blocks take turns, so a stage must keep what is a block's own in the state.
    recording: int
    law: Stage  # its `values_row` is in the block too, since gains differ between lanes of one case
    estimator: Stage
    learner: Stage
    primary: Stage
    secondary: Stage
    block_rows: int
    environment_rows: int
    period_s: float
    duration_s: float
    steps: int
    steady_after_s: float
    first_steady_step: int
    node_spacing_s: float
    longest_step_s: float
    slow_motion_squared: float  # below it, the longest step is short enough
    refinement: float
    weak_periods: int  # from one evaluation of the weak torques to the next, in a search
    weak_rate_squared: float  # from which on a body has them at every sub-step
    follow: int
    either_way: int
    has_torques: int
    needs_gravity_gradient: int
    needs_atmosphere: int
    needs_solar_pressure: int
    needs_eclipse: int
    air_rotation_rad_s: float
    stages: Annotated[Rows[Stage], 128 + 2 * MAX_SCOPED_METRICS]
    hooks: Annotated[Rows[Stage], 32]  # inlined in the integrator; the address only says whether one acts
    environment_stages: Annotated[Rows[Stage], 48 + MAX_SCOPED_METRICS]
    refresh_stages: Annotated[Rows[Stage], 8]  # they bring derived values up to date between two samples
    draws: Annotated[Rows[Draw], 256]
    mode_count: int
    switch_count: int
    spare_row: int  # in the block: space for any mode's memory
    modes: Annotated[Rows[ModeRows], MAX_MODES]
    switches: Annotated[Rows[SwitchRows], MAX_SWITCHES]


class Segment(Record):
    """A part of the control period within which no drive changes and no sensor samples."""

    start_s: Lanes
    end_s: Lanes


class Plant(Record):
    """One case's true rigid body, and what it is judged by."""

    craft: Craft
    inertia_kg_m2: Matrix  # less the spin inertia of any rotors
    locked_inertia_kg_m2: Matrix
    inverse_inertia: Matrix
    inverse_moments: Vector
    euler_factors: Vector  # (Jy - Jz) / Jx and so on
    inverse_least_inertia: Lanes
    inverse_determinant: Lanes
    swing_rate_squared: Lanes  # under torques that act like a spring
    noise_key: Lanes
    target_rate_body_rad_s: Vector
    primary_weight: Lanes
    secondary_weight: Lanes
    rate_weight: Lanes
    energy_weight: Lanes
    momentum_weight: Lanes
    spin_limit_rad_s: Lanes
    spin_limit_status: Lanes
    pointing_stop_rad: Lanes
    decay_time_s: Lanes
    position_error_m: Vector  # the random part of the on-board position: radial, along and across the track
    nodes: int  # the address that node 0 would have; only those near the present exist
    segments: Annotated[Rows[Segment], MAX_SEGMENTS]


class EnvironmentSample(Record):
    """All of one control period that does not depend on the gains. A curve is (c0, c1, c2) in time."""

    step: int
    time_s: float
    length_s: float
    weight_s: float  # of this sample in a trapezoid integral
    steady_weight_s: float
    forecast: int  # the address of the `Forecast` that covers this sample, which stays in double precision
    field_curve_T: Matrix
    position_curve_m: Matrix
    air_curve_m_s: Matrix  # the velocity relative to the atmosphere
    field_strength_T: Lanes
    gradient_per_m2_s2: Lanes  # 3 mu / r^5
    density_kg_m3: Lanes
    sun_inertial: Vector
    sunlight_Pa: Lanes  # the solar radiation pressure in the middle of the period
    sunlit: Lanes  # the fraction of the Sun's disc that shows, at the sample
    primary_inertial: Vector
    secondary_inertial: Vector
    target_rate_inertial_rad_s: Vector
    fixed_dipole_body_A_m2: Vector  # all that no actuator makes
    velocity_m_s: Vector
    next_primary_inertial: Vector  # these two only while recording
    next_secondary_inertial: Vector
    best_secondary_inertial: Vector  # where the secondary body vector lies in the best attitude


class Aims(Record):
    """A mode's own target directions and rate, like those that the environment sample holds for the phase."""

    primary_inertial: Vector
    secondary_inertial: Vector
    target_rate_inertial_rad_s: Vector
    next_primary_inertial: Vector  # only while recording


class Aimed(Record):
    """The direction that a target's stage returns."""

    direction_inertial: Vector


class Workspace(Record):
    """The working memory in which a chunk's environment samples are interpolated from the nodes."""

    start: Node  # of the period
    # Plain numbers, packed: each weight of every sample, and then every sample's first node.
    weights: Annotated[Rows[Lanes], (STENCIL + 1) * SAMPLES_PER_CHUNK // WIDTH + 1]


class Body(Record):
    """The state that the integrator advances."""

    attitude: Quaternion
    rate_rad_s: Vector


class WeakTorque(Record):
    """The weak torques as a search last evaluated them, from which it extrapolates."""

    torque_N_m: Vector
    slope_N_m_s: Vector
    age_s: Lanes


class State(Record):
    """Everything that changes as one block is simulated. The memories of laws and components follow it."""

    status: Lanes
    fitness_s: Sum
    end_time_s: Lanes
    segment: int
    mode: Lanes
    body: Body
    sensed: Sensed
    command: Command
    commanded_dipole_A_m2: Vector  # what the actuators make of the last command, while they are on
    driven_dipole_A_m2: Vector  # what they are driven to make in this segment
    acting_dipole_A_m2: Vector  # what they make at this moment; kept up only where something reads it
    power_W: Lanes  # of the coils, in this control period
    wheel_energy_J: Sum  # since the phase began
    momentum_fraction: Lanes  # of the fullest store of momentum
    primary_body: Vector
    pointing_rad: Lanes
    secondary_rad: Lanes
    rate_error_rad_s: Lanes
    end_position_m: Vector
    end_velocity_m_s: Vector
    estimate: Estimate
    weak: WeakTorque
    # Of the flexible modes, relative to the hub. It is kept up to date only where something reads it.
    modal_momentum_N_m_s: Vector
    lost: Body  # to rounding in a long search, and put back in the next step
