"""Flies exported `magnetic-pd` gains in Basilisk: python -m tests.validation.basilisk.picosat JOB.json OUT.json

The job holds the export, the spacecraft, the cases and a table of the field. Out comes each case's mean
nadir error in deg.
"""

import json
import sys
from datetime import datetime
from pathlib import Path

import numpy as np

from tests.validation.basilisk.world import EARTH_RADIUS_M, NumbaModel, World, box_faces, messaging

# isort: split
from Basilisk.simulation import eclipse, facetSRPDynamicEffector, gravityEffector, msisAtmosphere
from numba import njit
from scipy.spatial.transform import Rotation

EARTH_ROTATION_RAD_S, NORMALISED_C20 = 7.292115e-5, -4.84165e-4
SLOW_S = 10.0  # for the density, the shadow and the record


@njit
def turned(axis, angle_rad, vector):
    """A vector, seen from axes turned about a unit axis."""
    cosine = np.cos(angle_rad)
    return (
        cosine * vector + (1 - cosine) * (axis @ vector) * axis - np.sin(angle_rad) * np.cross(axis, vector)
    )


@njit
def to_body(mrp, vector):
    size = np.linalg.norm(mrp)
    return turned(mrp / max(size, 1e-300), 4 * np.arctan(size), vector)


@njit
def earth_axes(at_epoch, time_s):
    angle_rad, axes = EARTH_ROTATION_RAD_S * time_s, at_epoch.copy()
    axes[0] = np.cos(angle_rad) * at_epoch[0] + np.sin(angle_rad) * at_epoch[1]
    axes[1] = np.cos(angle_rad) * at_epoch[1] - np.sin(angle_rad) * at_epoch[0]
    return axes


@njit
def field_inertial_T(table_T, radii_m, axes, position_m):
    """Linear in a table of Earth-fixed vectors over two radii, colatitude, and longitude from -180 deg."""
    fixed_m, radius_m = axes @ position_m, np.linalg.norm(position_m)
    up = (radius_m - radii_m[0]) / (radii_m[1] - radii_m[0])
    south = np.arccos(fixed_m[2] / radius_m) / np.pi * (table_T.shape[1] - 1)
    east = (np.arctan2(fixed_m[1], fixed_m[0]) / (2 * np.pi) + 0.5) * (table_T.shape[2] - 1)
    row, column = min(int(south), table_T.shape[1] - 2), min(int(east), table_T.shape[2] - 2)
    field_T = np.zeros(3)
    for i in range(2):
        for j in range(row, row + 2):
            for k in range(column, column + 2):
                weight = (up if i else 1 - up) * (1 - abs(south - j)) * (1 - abs(east - k))
                for axis in range(3):
                    field_T[axis] += weight * table_T[i, j, k, axis]
    return field_T @ axes


class Earth(NumbaModel):
    """The turning Earth, its air's velocity, and its field: now for the sensor, and mid-step for the torque."""

    def __init__(self, world, field, axes_at_epoch):
        super().__init__()
        self.stateInMsg = messaging.SCStatesMsgReader()
        self.stateInMsg.subscribeTo(world.state)
        self.sampledOutMsg, self.actingOutMsg = messaging.MagneticFieldMsg(), messaging.MagneticFieldMsg()
        self.planetOutMsg, self.windOutMsg = messaging.SpicePlanetStateMsg(), messaging.WindMsg()
        self.memory.table_T, self.memory.radii_m = np.array(field["table_T"]), np.array(field["radii_m"])
        self.memory.axes, self.memory.lead_s = np.array(axes_at_epoch), world.step_s / 2

    @staticmethod
    def UpdateStateImpl(
        stateInMsgPayload,
        sampledOutMsgPayload,
        actingOutMsgPayload,
        planetOutMsgPayload,
        windOutMsgPayload,
        memory,
        CurrentSimNanos,
    ):
        time_s, position_m = CurrentSimNanos * 1e-9, stateInMsgPayload.r_BN_N.copy()
        axes, later = earth_axes(memory.axes, time_s), earth_axes(memory.axes, time_s + memory.lead_s)
        ahead_m = position_m + memory.lead_s * stateInMsgPayload.v_BN_N
        sampledOutMsgPayload.magField_N[:] = field_inertial_T(
            memory.table_T, memory.radii_m, axes, position_m
        )
        actingOutMsgPayload.magField_N[:] = field_inertial_T(memory.table_T, memory.radii_m, later, ahead_m)
        planetOutMsgPayload.J20002Pfix[:] = axes
        windOutMsgPayload.v_air_N[:] = EARTH_ROTATION_RAD_S * np.cross(axes[2], position_m)


class Law(NumbaModel):
    """The exported equation, on a noisy attitude and rate. The targets are nadir and the horizontal."""

    def __init__(self, world, field, exported, craft, seed):
        super().__init__()
        self.stateInMsg, self.fieldInMsg = messaging.SCStatesMsgReader(), messaging.MagneticFieldMsgReader()
        self.stateInMsg.subscribeTo(world.state)
        self.fieldInMsg.subscribeTo(field)
        self.coilsOutMsg, self.RNGSeed, memory = messaging.MTBCmdMsg(), seed, self.memory
        memory.k1, memory.k2 = np.array(exported["gains"]["k1"]), np.array(exported["gains"]["k2"])
        memory.k_omega = exported["gains"]["k_omega"]
        memory.compensation_A_m2 = np.array(exported["settings"]["dipole_compensation"])
        memory.axes = np.array([exported["primary_axis"], exported["secondary_axis"]])
        memory.sections = np.array([exported["filter"]["section_1"], exported["filter"]["section_2"]])
        memory.past = np.zeros((2, 4, 3))  # of each section: x[n-1], x[n-2], y[n-1], y[n-2]
        memory.attitude_noise_rad = np.array(craft["attitude_noise_rad"])
        memory.rate_noise_rad_s = np.array(craft["rate_noise_rad_s"])

    @staticmethod
    def UpdateStateImpl(stateInMsgPayload, fieldInMsgPayload, coilsOutMsgPayload, memory, rng):
        position_m, mrp = stateInMsgPayload.r_BN_N.copy(), stateInMsgPayload.sigma_BN.copy()
        slip_mrp = memory.attitude_noise_rad * rng.standard_normal(3) / 4
        rate_rad_s = stateInMsgPayload.omega_BN_B + memory.rate_noise_rad_s * rng.standard_normal(3)
        orbit_rad_s = np.cross(position_m, stateInMsgPayload.v_BN_N) / (position_m @ position_m)
        target_rad_s = to_body(slip_mrp, to_body(mrp, orbit_rad_s))
        nadir = to_body(slip_mrp, to_body(mrp, -position_m / np.linalg.norm(position_m)))
        horizontal = np.cross(nadir, target_rad_s) / np.linalg.norm(target_rad_s)

        x = 2 * (
            memory.k1 * np.cross(memory.axes[0], nadir) + memory.k2 * np.cross(memory.axes[1], horizontal)
        )
        for section in range(2):
            (b0, a1, a2), past = memory.sections[section], memory.past[section]
            y = b0 * (x + 2 * past[0] + past[1]) - a1 * past[2] - a2 * past[3]
            for axis in range(3):
                past[1, axis], past[3, axis] = past[0, axis], past[2, axis]
                past[0, axis], past[2, axis] = x[axis], y[axis]
            x = y
        torque_N_m = x - memory.k_omega * (rate_rad_s - target_rad_s)
        field_T = to_body(mrp, fieldInMsgPayload.magField_N.copy())
        dipole_A_m2 = np.cross(field_T, torque_N_m) / (field_T @ field_T) - memory.compensation_A_m2
        for axis in range(3):
            coilsOutMsgPayload.mtbDipoleCmds[axis] = dipole_A_m2[axis]


def add_j2(world, planet):
    model = gravityEffector.SphericalHarmonicsGravityModel()
    model.muBody, model.radEquator, model.maxDeg = world.earth.mu, EARTH_RADIUS_M, 2
    model.cBar, model.sBar = [[1.0], [0.0] * 2, [NORMALISED_C20, 0.0, 0.0]], [[0.0] * n for n in (1, 2, 3)]
    world.earth.gravityModel, world.earth.radEquator = model, EARTH_RADIUS_M
    world.earth.planetBodyInMsg.subscribeTo(planet)


def air_density(world, planet, epoch, weather):
    air = world.run(msisAtmosphere.MsisAtmosphere(), SLOW_S)
    air.addSpacecraftToModel(world.state)
    air.planetPosInMsg.subscribeTo(planet)
    names = ("year", "month", "day", "hours", "minutes", "seconds")
    air.epochInMsg.subscribeTo(world.message("Epoch", **dict(zip(names, epoch.timetuple(), strict=False))))
    for index, value in enumerate([weather["ap"]] * 21 + [weather["f107"]] * 2):
        air.swDataInMsgs[index].subscribeTo(world.message("SwData", dataValue=value))
    return air.envOutMsgs[0]


def add_sunlight(world, faces, craft, sun_m):
    sun, shadow = (
        world.message("SpicePlanetState", PositionVector=sun_m),
        world.run(eclipse.Eclipse(), SLOW_S),
    )
    shadow.addSpacecraftToModel(world.state)
    shadow.addPlanetToModel(world.message("SpicePlanetState", PlanetName="earth"))
    light = world.run(world.attach(facetSRPDynamicEffector.FacetSRPDynamicEffector()))
    light.setNumFacets(len(faces))
    for area_m2, normal, arm_m in faces:
        light.addFacet(area_m2, np.eye(3), normal, [0.0] * 3, arm_m, craft["diffuse"], craft["specular"])
    for reader in (shadow.sunInMsg, light.sunInMsg):
        reader.subscribeTo(sun)
    light.sunEclipseInMsg.subscribeTo(shadow.eclipseOutMsgs[0])


def mean_nadir_error_deg(job, case, seed):
    craft, exported = job["craft"], job["exported"]
    start = (case[name] for name in ("position_m", "velocity_m_s", "attitude", "rate_rad_s"))
    world = World(exported["control_period_s"], craft["mass_kg"], craft["inertia_kg_m2"], *start)
    earth = world.run(Earth(world, job["field"], case["earth_axes"]))
    law = world.run(Law(world, earth.sampledOutMsg, exported, craft, seed))
    faces = list(box_faces(craft["size_m"], craft["centre_of_mass_m"]))
    add_j2(world, earth.planetOutMsg)
    world.add_gravity_gradient()
    world.add_coils(craft["max_dipole_A_m2"], law.coilsOutMsg, earth.actingOutMsg)
    world.add_residual_dipole(case["residual_dipole_A_m2"], earth.actingOutMsg)
    density = air_density(
        world, earth.planetOutMsg, datetime.fromisoformat(case["epoch_utc"]), job["weather"]
    )
    world.add_drag(faces, craft["drag_coefficient"], density).windVelInMsg.subscribeTo(earth.windOutMsg)
    add_sunlight(world, faces, craft, case["sun_m"])

    times_s, attitude, position_m = world.fly(job["duration_s"], SLOW_S)
    axis = Rotation.from_quat(attitude).apply(exported["primary_axis"])
    cosine = -(axis * position_m).sum(axis=1) / np.linalg.norm(position_m, axis=1)
    return np.degrees(np.arccos(cosine.clip(-1, 1)))[times_s >= job["steady_after_s"]].mean()


if __name__ == "__main__":
    job = json.loads(Path(sys.argv[1]).read_text())
    errors_deg = [mean_nadir_error_deg(job, case, seed) for seed, case in enumerate(job["cases"], 1)]
    Path(sys.argv[2]).write_text(json.dumps(errors_deg))
