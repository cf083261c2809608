"""Gravity-gradient, drag and solar-pressure torques, in body axes."""

from tuner.kernel.frames import along
from tuner.kernel.layout import Config, Frame, Plant
from tuner.kernel.rotations import attitude_matrix, times
from tuner.kernel.simd import Lanes, Quaternion, Vector, cross, dot, inline, maximum, vector


@inline
def _drag(config: Config, plant: Plant, air_m_s: Vector) -> Vector:
    """Per unit of density times half the drag coefficient. `air_m_s` is the velocity through the air."""
    # The faces of a box push through its centre, so its six faces reduce to one term.
    moment_m4_s = dot(plant.box_areas_m2, abs(air_m_s)) * plant.center_of_mass_m
    for index in range(config.face_count):
        face = plant.faces[index]
        moment_m4_s -= (face.area_m2 * maximum(dot(face.normal_body, air_m_s), 0.0)) * face.arm_body_m
    return cross(moment_m4_s, air_m_s)


@inline
def _solar_pressure(config: Config, plant: Plant, sun: Vector) -> Vector:
    """Per unit of pressure."""
    lit_m2 = plant.box_areas_m2 * abs(sun)
    along_sun, specular, diffuse = 1.0 - plant.specular, 2.0 * plant.specular, (2 / 3) * plant.diffuse
    normal_m2 = (specular * lit_m2 + diffuse * plant.box_areas_m2) * sun
    torque_m3 = cross(
        plant.center_of_mass_m, normal_m2 + (along_sun * (lit_m2.x + lit_m2.y + lit_m2.z)) * sun
    )
    for index in range(config.face_count):
        face = plant.faces[index]
        cosine = maximum(dot(face.normal_body, sun), 0.0)
        push = along_sun * sun + (specular * cosine + diffuse) * face.normal_body
        torque_m3 -= (face.area_m2 * cosine) * cross(face.arm_body_m, push)
    return torque_m3


@inline
def disturbance_torque(
    config: Config, plant: Plant, frame: Frame, attitude: Quaternion, time_s: Lanes
) -> Vector:
    torque_N_m = vector(0.0, 0.0, 0.0)
    if config.gravity_gradient + config.drag + config.solar_pressure:
        matrix = attitude_matrix(attitude)
        if config.gravity_gradient:
            position_m = times(matrix, along(frame.position_curve_m, time_s))
            torque_N_m = frame.gradient_per_m2_s2 * cross(
                position_m, times(plant.locked_inertia_kg_m2, position_m)
            )
        if config.drag:
            air_m_s = times(matrix, along(frame.air_curve_m_s, time_s))
            torque_N_m += (0.5 * plant.drag_coefficient * frame.density_kg_m3) * _drag(config, plant, air_m_s)
        if config.solar_pressure:
            torque_N_m += frame.sunlight_Pa * _solar_pressure(
                config, plant, times(matrix, frame.sun_inertial)
            )
    return torque_N_m
