"""Passes, the battery and keep-out cones against Basilisk, and the scoped metrics against NumPy."""

import json
import subprocess

import erfa
import numpy as np

from tests.operations.reference import NOT_IN_A_HISTORY, SCOPES, compared, dates, sun_m
from tests.support import FREE, ROOT, Q, angle_between_rad, fly
from tests.validation.page import table
from tests.validation.rule import at_most, verdict
from tests.validation.sections import wheel_feedback as feedback

HEADING = "## A day in the life"
PERIOD_S, DURATION_S, LEAST_DEG = 0.5, 6 * 3600, 10
TURN = feedback.Problem("", 10, DURATION_S, (0.3, 0.4, 0.0), momenta_N_m_s=(0.02, 0.008, -0.006, 0.006))
SITES_DEG = {"equator": (0, 50), "north": (45, -30), "south": (-68, 120)}
PANELS = [([1, 0, 0], 14.0), ([0, -1, 0], 9.0), ([0, 0.6, 0.8], 6.0)]
LOAD_W, IDLE_W, EFFICIENCY, CAPACITY_J, CHARGE = 5.0, 0.3, 0.6, 5 * 3600, 0.98
BORESIGHT, CONE_DEG = [0, 0, 1], 25
SAME_PASS, SAME_CHARGE, SAME_ANGLE = at_most(PERIOD_S, "s"), at_most(0.1, "%"), at_most(0.01, "deg")


def here():
    changes = {
        "spacecraft.inertia": f"{feedback.MOMENTS_KG_M2.tolist()} kg m^2",
        "magnetorquers": None,
        "wheels": {
            "axes": feedback.WHEEL_AXES.tolist(),
            "inertia": f"{feedback.WHEEL_KG_M2} kg m^2",
            "max_torque": f"{feedback.WHEEL_N_M} N m",
            "max_momentum": "0.05 N m s",
            "idle_power": f"{IDLE_W} W",
            "efficiency": EFFICIENCY,
        },
        "solar_panels": {
            "normals": [normal for normal, _ in PANELS],
            "peak_power": f"{[peak_W for _, peak_W in PANELS]} W",
        },
        "battery": {"capacity": f"{CAPACITY_J} J", "initial_charge": CHARGE, "load": f"{LOAD_W} W"},
        "sites": {
            name: {
                "latitude": f"{north} deg",
                "longitude": f"{east} deg",
                "min_elevation": f"{LEAST_DEG} deg",
            }
            for name, (north, east) in SITES_DEG.items()
        },
        "keep_out": {
            name: {"body": BORESIGHT, "away_from": name, "angle": f"{CONE_DEG} deg"}
            for name in ("sun", "earth")
        },
        "environment.torques": ["gravity-gradient"],
        "environment.gravity": "point-mass",
        "orbit": {
            "epoch": "2020-01-01",
            "position": f"{feedback.POSITION_M} m",
            "velocity": f"{feedback.VELOCITY_M_S} m/s",
        },
        "initial": {
            "attitude": TURN.attitude,
            "rate": "0 deg/s",
            "wheel_momentum": f"{list(TURN.momenta_N_m_s)} N m s",
        },
        "law": "wheel-feedback",
        "gains": {"k_p": feedback.K_N_M / 4, "k_d": feedback.P_N_M_S, "k_i": 0},
        "feedforward": True,
        "target": TURN.aims(),
        "control_period": f"{PERIOD_S} s",
        "duration": f"{DURATION_S} s",
        "simulation.record_every": f"{PERIOD_S} s",
        "requirements": [
            {"metric": "rate_max", "during": name, "below": "9 deg/s", "probability": 0.9}
            for name in SITES_DEG
        ],
    }
    return fly(FREE, changes)


def site_m(name):
    return erfa.gd2gc(erfa.WGS84, *np.radians(SITES_DEG[name][::-1]), 0)


def in_basilisk():
    first_m, last_m = sun_m([0, DURATION_S])
    tt, utc = dates(0)
    shared = TURN.for_basilisk(sine_error=True)
    problem = {
        "craft": shared["craft"] | {"step_s": PERIOD_S},
        "control": {
            "wheels": shared["wheels"],
            "K": feedback.K_N_M,
            "P": feedback.P_N_M_S,
            "turn_rad_s": np.radians(TURN.target),
        },
        "sky": {
            "sun_m": first_m,
            "sun_m_s": (last_m - first_m) / DURATION_S,
            "earth_axes": erfa.c2t06a(*tt, *utc, 0, 0),
        },
        "power": {
            "panels": PANELS,
            "load_W": LOAD_W,
            "idle_W": IDLE_W,
            "efficiency": EFFICIENCY,
            "capacity_J": CAPACITY_J,
            "charge_J": CHARGE * CAPACITY_J,
        },
        "sites_m": [site_m(name) for name in SITES_DEG],
        "least_rad": np.radians(LEAST_DEG),
        "boresight": BORESIGHT,
        "duration_s": DURATION_S,
    }
    command = [ROOT / ".bench-venv" / "bin" / "python", "-m", "tests.validation.basilisk.day"]
    asked = json.dumps(problem, default=np.ndarray.tolist)
    done = subprocess.run(command, input=asked, text=True, cwd=ROOT, check=True, stdout=subprocess.PIPE)
    return {name: np.array(values) for name, values in json.loads(done.stdout).items()}


def edges_s(elevations_deg):
    """When each pass begins and ends, between samples."""
    above = np.asarray(elevations_deg) - LEAST_DEG
    at = np.flatnonzero(np.diff(above > 0))
    return PERIOD_S * (at + above[at] / (above[at] - above[at + 1]))


def pass_rows(rows, metrics, theirs):
    for at, (name, (latitude_deg, _)) in enumerate(SITES_DEG.items()):
        ours_s = edges_s(rows[f"site_{name}_elevation_deg"])
        miss_s = np.abs(ours_s - edges_s(np.degrees(theirs["elevation_rad"][at]))).max()
        tilt_rad = np.radians(latitude_deg) - erfa.c2s(site_m(name))[1]
        sight_m = theirs["south_east_up_m"][at]
        sines = sight_m @ [-np.sin(tilt_rad), 0, np.cos(tilt_rad)] / np.linalg.norm(sight_m, axis=1)
        levelled_s = np.abs(ours_s - edges_s(np.degrees(np.arcsin(sines)))).max()
        in_view_s = (
            metrics[f"rate_max_during_{name}_judged_s"],
            PERIOD_S * theirs["has_access"][at].sum(),
            PERIOD_S * (sines > np.sin(np.radians(LEAST_DEG))).sum(),
        )
        yield [
            f"{latitude_deg} deg",
            len(ours_s) // 2,
            f"{miss_s:.2g}",
            verdict(SAME_PASS, miss_s),
            f"{levelled_s:.1g}",
            ", ".join(f"{each:g}" for each in in_view_s),
        ]


def other_rows(rows, metrics, theirs):
    limb_rad = np.arcsin(6378137 / np.linalg.norm(theirs["position_m"], axis=1))
    wheels_J = PERIOD_S * theirs["wheels_W"][:-1].sum()
    motion_J = wheels_J - 4 * IDLE_W * DURATION_S
    for title, claim, differences in (
        (
            "the charge, of the capacity",
            SAME_CHARGE,
            100 * (rows["battery_fraction"] - theirs["charge_J"] / CAPACITY_J),
        ),
        (
            "the wheels' energy beyond idling",
            at_most(1, "%"),
            100 * (metrics["wheel_energy_J"] - wheels_J) / motion_J,
        ),
        (
            "the angle outside the Sun's cone",
            SAME_ANGLE,
            rows["keep_out_sun_deg"] + CONE_DEG - np.degrees(theirs["sun_rad"]),
        ),
        (
            "the angle outside the Earth's cone",
            SAME_ANGLE,
            rows["keep_out_earth_deg"] + CONE_DEG - np.degrees(theirs["earth_rad"] - limb_rad),
        ),
    ):
        miss = np.max(np.abs(differences))
        yield [title, f"{miss:.2g} {claim.unit}", claim.wording, verdict(claim, miss)]


def scoped_text():
    misses = {}
    for scope in SCOPES:
        for name, (ours, numpys) in compared(scope).items():
            assert np.isnan(ours) == np.isnan(numpys), name
            miss = (
                0.0 if ours == numpys or np.isnan(ours) else abs(ours - numpys) / max(abs(ours), abs(numpys))
            )
            misses[name] = max(misses.get(name, 0.0), miss)
    count = len(misses)
    binned, wheels = misses.pop("pointing_p95"), misses.pop("wheel_energy")
    rows = [
        ["`pointing_p95`", f"{binned:.1e}", "its bins are 2.8 % wide"],
        ["`wheel_energy`", f"{wheels:.1e}", "NumPy has the wheels' speeds only on the samples"],
        [f"the other {len(misses)}", f"{max(misses.values()):.1e}", ""],
    ]
    return f"""**Scoped metrics.** A mission with two modes, wheels and the MEKF is flown for 7,800 s. Each of its {count} metrics, five of them a plug-in's, is taken within {len(SCOPES)} scopes: a mode, a mode in sunlight, a mode and a site, a site, eclipse, and several with `settle`. NumPy computes each again from the history, and finds the passes with ERFA. A history cannot give {", ".join(f"`{name}`" for name in sorted(NOT_IN_A_HISTORY))}, so a test shows only that its parts in sunlight and eclipse make up the whole.

{table(["metric", "largest relative difference", "cause"], rows)}"""


def text():
    rows, metrics = here()
    theirs = in_basilisk()
    apart_rad = angle_between_rad(rows[Q], theirs["attitude"]).max()
    charges = 100 * rows["battery_fraction"]
    head = [
        "site's latitude",
        "whole passes",
        "miss, s",
        "verdict",
        "miss on one horizon, s",
        "time in view, s: judged here, Basilisk's, on one horizon",
    ]
    return f"""**Basilisk 2.12.1** flies the spacecraft and the orbit of [Wheel feedback](#wheel-feedback) for {DURATION_S // 3600} h at {1 / PERIOD_S:g} Hz, with its own law given our error. The body turns at 0.5 deg/s with momentum in its wheels. The two attitudes stay within {apart_rad:.0e} rad. Basilisk takes the Sun's position and the Earth's axes from ERFA.

Passes above {LEAST_DEG} deg are compared with `groundLocation`. The miss is the largest difference in a pass's start or end, and is to be {SAME_PASS.wording}, which is one control period.

{table(head, list(pass_rows(rows, metrics, theirs)))}
Away from the equator the two horizons differ. Basilisk's is square to the line from the Earth's centre. Ours is tangent to the WGS 84 ellipsoid, as a levelled antenna's is, and tilts from that by up to 0.19 deg. For "one horizon", Basilisk's own line of sight is measured from ours.

The battery is compared with `simpleBattery`, fed by three `simpleSolarPanel` through `eclipse`, and drained by a `simplePowerSink` and four `ReactionWheelPower`. Its charge ranges from {charges.min():.0f} to {charges.max():.0f} %. The cones are compared with `boreAngCalc`, less the Earth's angular radius for the limb.

{table(["quantity", "largest difference", "limit", "verdict"], list(other_rows(rows, metrics, theirs)))}
Basilisk holds each sample's power for a whole step, and we take the mean over the step. Its battery has no charging loss, so `battery.efficiency` and the coils' power are tested only against closed forms. The cones of the Moon and the velocity are tested against ERFA and NumPy, the Moon's to 0.4 deg.

{scoped_text()}"""
