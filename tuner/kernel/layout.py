"""What the loop keeps in memory. A lane is one set of gains on one case; a block is `WIDTH` lanes."""

from enum import IntEnum
from typing import Annotated

from tuner.kernel.onboard import MAX_COILS, MAX_WHEELS, Command, Craft, Estimate, Sensed
from tuner.kernel.simd import Lanes, Matrix, Quaternion, Record, Rows, Vector

MAX_FACES = 64
MAX_DELAY_PERIODS = 8
FRAMES_PER_CHUNK = 32  # a chunk's frames stay in the level-2 cache while every block passes over them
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


class Toward(IntEnum):
    NOTHING = 0
    NADIR = 1
    ZENITH = 2
    HORIZONTAL = 3
    VELOCITY = 4
    ORBIT_NORMAL = 5
    SUN = 6
    FIELD = 7
    INERTIAL = 8
    PROFILE = 9


class Node(Record):
    """The environment at one coarse instant, in inertial axes."""

    position_m: Vector
    velocity_m_s: Vector
    field_T: Vector
    sun_m: Vector
    density_kg_m3: Lanes


class Waypoint(Record):
    """An attitude profile from one of its rows to the next, in inertial axes."""

    time_s: float
    primary: Vector
    secondary: Vector
    rate_rad_s: Vector


class Config(Record):
    """What all lanes share: timing, counts, switches and the stages to run."""

    stage_count: int
    stages: Annotated[Rows[int], 24]
    build_frames: int
    add_errors: int
    narrow_frames: int
    propagate: int
    law: int
    estimator: int
    tape: int
    block_rows: int
    law_parameters_row: int
    law_memory_row: int
    estimator_parameters_row: int
    estimator_memory_row: int
    histogram_row: int
    period_s: float
    duration_s: float
    steps: int
    steady_after_s: float
    first_steady_step: int
    node_spacing_s: float
    longest_step_s: float
    slow_motion_squared: float  # below it, the longest step is short enough
    refinement: float
    coil_count: int
    wheel_count: int
    face_count: int
    segment_count: int
    coil_queue: int
    field_queue: int
    keep_direction: int
    imperfect_coils: int
    coil_lag: int
    coil_noise: int
    gravity_gradient: int
    drag: int
    solar_pressure: int
    pendulum: int
    knowledge_noise: int
    knowledge_drift: int
    field_noise: int
    dipole_wander: int
    primary: int
    secondary: int
    follow: int
    either_way: int
    waypoint_count: int
    detumbled_by_rate: int
    hand_over: int
    detumble_hold_s: float
    detumble_deadline_s: float
    acquisition_hold_s: float
    window_steps: int
    last_window_step: int  # where a window that ends with the run begins
    air_rotation_rad_s: float


class Coil(Record):
    allocation_per_A_m2: Vector  # nominal: share of full drive per unit of commanded dipole
    nominal_dipole_A_m2: Vector
    dipole_A_m2: Vector  # what full drive really gives
    current_A: Lanes
    power_W: Lanes


class Wheel(Record):
    axis_body: Vector
    across_body: Vector
    inertia_kg_m2: Lanes
    nominal_over_true_inertia: Lanes
    max_torque_N_m: Lanes
    max_momentum_N_m_s: Lanes
    coulomb_friction_N_m: Lanes
    viscous_decay_per_s: Lanes
    static_imbalance_kg_m: Lanes
    dynamic_imbalance_kg_m2: Lanes
    position_body_m: Vector


class Face(Record):
    normal_body: Vector
    arm_body_m: Vector
    area_m2: Lanes


class Segment(Record):
    """A part of the control period over which the coils' drive is constant."""

    start_s: Lanes
    end_s: Lanes
    command_age: Lanes  # in periods; negative while the coils are off
    samples_field: Lanes


class Plant(Record):
    """One case's true hardware, and what it is judged by."""

    craft: Craft
    inertia_kg_m2: Matrix  # less the wheels' spin inertia
    locked_inertia_kg_m2: Matrix
    inverse_inertia: Matrix
    inverse_moments: Vector
    euler_factors: Vector  # (Jy - Jz) / Jx and so on
    inverse_least_inertia: Lanes
    inverse_determinant: Lanes
    weight_arm_body_N_m: Vector  # on an air bearing: weight times the offset of the centre of mass
    pendulum_rate_squared: Lanes
    residual_dipole_A_m2: Vector
    wander_cone_rad: Lanes
    wander_memory: Lanes
    box_areas_m2: Vector
    center_of_mass_m: Vector
    drag_coefficient: Lanes
    specular: Lanes
    diffuse: Lanes
    coil_levels: Lanes
    coil_nonlinearity: Lanes
    coil_noise: Lanes
    coil_time_constant_s: Lanes
    duty_cycle: Lanes
    noise_key: Lanes
    attitude_noise_rad: Vector
    attitude_bias_rad: Vector
    attitude_drift_rad: Vector
    rate_noise_rad_s: Vector
    rate_bias_rad_s: Vector
    rate_drift_rad_s: Vector
    drift_memory: Lanes
    field_noise_T: Vector
    field_bias_T: Vector
    field_response: Matrix
    field_resolution_T: Lanes
    field_range_T: Lanes
    field_coupling_T_per_A_m2: Lanes
    field_age: Lanes  # in periods; negative for no delay
    primary_inertial: Vector
    secondary_inertial: Vector
    target_rate_body_rad_s: Vector
    primary_weight: Lanes
    secondary_weight: Lanes
    rate_weight: Lanes
    energy_weight: Lanes
    momentum_weight: Lanes
    spin_limit_rad_s: Lanes
    spin_limit_status: Lanes
    pointing_stop_rad: Lanes
    least_tilt_cosine: Lanes
    decay_time_s: Lanes
    detumbled_below: Lanes  # twice the energy, or the rate error
    pointing_limit_rad: Lanes
    settling_band_rad_s: Lanes
    offset_body_m: Vector
    segments: Annotated[Rows[Segment], 4]
    coils: Annotated[Rows[Coil], MAX_COILS]
    wheels: Annotated[Rows[Wheel], MAX_WHEELS]
    faces: Annotated[Rows[Face], MAX_FACES]


class Frame(Record):
    """All of one control period that does not depend on the gains. A curve is (c0, c1, c2) in time."""

    step: int
    time_s: float
    length_s: float
    weight_s: float  # of this sample in a trapezoid integral
    steady_weight_s: float
    field_curve_T: Matrix
    position_curve_m: Matrix
    air_curve_m_s: Matrix
    field_strength_T: Lanes
    gradient_per_m2_s2: Lanes  # 3 mu / r^5
    density_kg_m3: Lanes
    sun_inertial: Vector
    sunlight_Pa: Lanes
    primary_inertial: Vector
    secondary_inertial: Vector
    target_rate_inertial_rad_s: Vector
    residual_dipole_A_m2: Vector
    attitude_error: Quaternion
    rate_error_rad_s: Vector
    field_error_T: Vector
    velocity_m_s: Vector
    next_primary_inertial: Vector
    next_secondary_inertial: Vector
    coil_noise: Annotated[Rows[Lanes], MAX_COILS]


class Workspace(Record):
    """What a group of cases carries from one chunk of frames to the next."""

    first_node: int
    attitude_drift: Vector
    rate_drift: Vector
    wander: Vector
    samples: Annotated[Rows[Node], 2 * FRAMES_PER_CHUNK + 1]
    frames: Annotated[Rows[Frame], FRAMES_PER_CHUNK]


class Body(Record):
    """The state that the integrator advances."""

    attitude: Quaternion
    rate_rad_s: Vector
    coil_dipole_A_m2: Vector
    wheel_momentum_N_m_s: Annotated[Rows[Lanes], MAX_WHEELS]  # relative to inertial space
    wheel_angle_rad: Annotated[Rows[Lanes], MAX_WHEELS]


class Window(Record):
    """The error vector over the samples of one window so far."""

    samples: Lanes
    sum_rad: Vector
    low_rad: Vector
    high_rad: Vector


class Tally(Record):
    """Running sums for the metrics. A time that has not come yet is -1."""

    calm_since_s: Lanes
    detumble_time_s: Lanes
    pointing_integral: Lanes
    pointing_max_rad: Lanes
    secondary_integral: Lanes
    secondary_max_rad: Lanes
    within_s: Lanes
    inside_since_s: Lanes
    acquisition_time_s: Lanes
    lost_since_s: Lanes
    lost_count: Lanes
    lost_longest_s: Lanes
    window: Window
    last_window: Window
    mpe_rad: Lanes
    rpe_rad: Lanes
    side: Lanes
    energy_J: Lanes
    peak_current_A: Lanes
    saturated_s: Lanes
    drive_integral_s: Lanes
    wheel_peak: Lanes
    rate_estimate_integral: Lanes
    rate_unsettled_s: Lanes
    attitude_estimate_integral: Lanes
    attitude_estimate_max_rad: Lanes
    attitude_consistency_integral: Lanes
    rate_consistency_integral: Lanes
    offset_error_m: Lanes


class State(Record):
    """One block. The law's and the estimator's parameters and memory follow it."""

    status: Lanes
    fitness_s: Lanes
    end_time_s: Lanes
    fitness_lost_s: Lanes  # to rounding, and put back in the next sum
    body: Body
    sensed: Sensed
    command: Command
    primary_body: Vector
    pointing_rad: Lanes
    secondary_rad: Lanes
    rate_error_rad_s: Lanes
    power_W: Lanes
    current_A: Lanes
    drive: Lanes  # the hardest-driven coil's demand, as a share of full drive
    wheel_fraction: Lanes
    dipole_queue_A_m2: Annotated[Rows[Vector], MAX_DELAY_PERIODS + 2]
    field_queue_T: Annotated[Rows[Vector], MAX_DELAY_PERIODS + 1]
    smooth_attitude: Quaternion
    smooth_rate_rad_s: Vector
    end_position_m: Vector
    end_velocity_m_s: Vector
    estimate: Estimate
    tally: Tally
