"""The magnetorquers: from a commanded dipole to the one that they make."""

from tuner.kernel.layout import Config, Frame, Plant, State, Status
from tuner.kernel.maths import clip
from tuner.kernel.scoring import end_lanes
from tuner.kernel.simd import any_lane, compiled, dot, floor, lanes, maximum, vector, where


@compiled
def drive_coils(config: Config, plant: Plant, frame: Frame, state: State) -> None:
    command_A_m2 = state.command.dipole_body_A_m2
    broken = ~(dot(command_A_m2, command_A_m2) < 1e300)
    if any_lane(broken):
        end_lanes(frame, state, broken, lanes(Status.DIVERGED.value))
    if config.keep_direction:
        hardest = lanes(1.0)
        for index in range(config.coil_count):
            hardest = maximum(hardest, abs(dot(plant.coils[index].allocation_per_A_m2, command_A_m2)))
        scale = 1.0 / hardest
    else:
        scale = lanes(1.0)

    made_A_m2 = nominal_A_m2 = vector(0.0, 0.0, 0.0)
    demand = power_W = current_A = lanes(0.0)
    for index in range(config.coil_count):
        coil = plant.coils[index]
        drive = dot(coil.allocation_per_A_m2, command_A_m2)
        demand = maximum(demand, abs(drive))
        drive = clip(drive * scale, -1.0, 1.0)
        if config.estimator:
            nominal_A_m2 += drive * coil.nominal_dipole_A_m2
        made = drive
        if config.imperfect_coils:
            levels = plant.coil_levels
            drive = where(levels > 0.0, floor(drive * levels + 0.5) / levels, drive)
            drive = clip(drive + frame.coil_noise[index], -1.0, 1.0)
            made = drive * (1.0 - plant.coil_nonlinearity * drive * drive)
        made_A_m2 += made * coil.dipole_A_m2
        power_W += drive * drive * coil.power_W
        current_A += abs(drive) * coil.current_A

    for age in range(config.coil_queue - 1, 0, -1):
        state.dipole_queue_A_m2[age] = state.dipole_queue_A_m2[age - 1]
    state.dipole_queue_A_m2[0] = made_A_m2
    state.sensed.last_dipole_body_A_m2 = nominal_A_m2 * plant.craft.duty_cycle
    state.drive, state.power_W, state.current_A = demand, power_W * plant.duty_cycle, current_A
