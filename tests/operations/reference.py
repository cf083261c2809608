"""A short day with two modes, and every metric within a scope as NumPy computes it from that day's history."""

from pathlib import Path

import erfa
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.transform import Rotation

from tests.laws.test_filters import CHEAP
from tests.properties.test_metrics_from_history import spells, weights_after
from tests.support import WHEELS, Q, R, W, angle_between_rad, columns, history, scenario
from tuner.model.metric import Scope, ScopedMetric

OVER = ("mean", "max", "min", "integral", "final")
OWN_METRICS = (
    "from tuner.plugin import *\n"
    "def sample(truth):\n    return truth.pointing_error_rad + truth.rate_body_rad_s.x - 1.0\n"
    + "".join(f"{over.upper()} = Metric('own_{over}', '', sample, over='{over}')\n" for over in OVER)
)
SUNWARD, NORTH = np.array([0.18, -0.9, -0.39]), np.array([0.0, 0.6, 0.8])
# The base orbit passes over it in eclipse, after about 1,400 s and then once an orbit.
SITE = {"latitude": "75 deg", "longitude": "-16 deg", "min_elevation": "10 deg"}
POWER = {
    "magnetorquers": {"max_dipole": "0.3 A m^2", "voltage": "3 V", "resistance": "30 ohm"},
    "solar_panels": {"normals": ["y"], "peak_power": "12 W"},
    "battery": {"capacity": "10 W h", "initial_charge": "60 %", "load": "5 W", "efficiency": "90 %"},
}
DAY = {
    **WHEELS,
    **POWER,
    **{name: CHEAP[name] for name in ("gyro", "magnetometer.noise", "sun_sensors", "estimator")},
    "magnetometer.spike_rate": "30 /h",
    "magnetometer.spike_size": "20 uT",
    "wheels.idle_power": "0.01 W",
    "sites.north": SITE,
    "keep_out.limb": {"body": "x", "away_from": "earth", "angle": "10 deg"},
    "keep_out.glare": {"body": "z", "away_from": "sun", "angle": "30 deg"},
    "initial": {"attitude": [0.3, 0, 0.8, 0.52], "rate": "0 deg/s"},
    "law": None,
    "duration": "7800 s",
    "steady_after": "100 s",
    "window": "20 s",
    "pointing_limit": "3 deg",
    "acquisition_hold": "5 s",
    "simulation.record_every": "1 s",
    "target.primary": {"body": "y", "toward": SUNWARD.tolist()},
    "target.secondary": {"body": "z", "toward": NORTH.tolist()},
    "events": [{"at": f"{at_s} s", "add_rate": "[2, 2, 2] deg/s"} for at_s in (700, 1500, 7200)],
    "first_mode": "charge",
    "modes.charge": {
        "law": "wheel-feedback",
        "max_rate": "2 deg/s",
        "gains": {"k_p": 0.002, "k_d": 0.012, "k_i": 0, "k_unload": 0.01},
        "switch": [{"to": "talk", "when": "pass", "site": "north", "lead": "20 s", "hold": "50 s"}],
    },
    "modes.talk": {
        "like": "charge",
        "load": "6 W",
        "target": {
            "primary": {"body": "z", "toward": "nadir"},
            "secondary": {"body": "x", "toward": NORTH.tolist()},
        },
        "switch": [{"to": "charge", "when": "no-pass", "site": "north", "hold": "40 s"}],
    },
}
SCOPES = (
    Scope("talk"),
    Scope("charge"),
    Scope("charge", light="sunlight"),
    Scope("talk", ("north",)),
    Scope(sites=("north",)),
    Scope(light="eclipse"),
    Scope("talk", settle_s=45.5),
    Scope("charge", light="sunlight", settle_s=240),
    Scope("talk", ("north",), settle_s=30),
    Scope(light="sunlight", settle_s=300),
    Scope(settle_s=1000),
)
# A history has no column of the rate's variance.
NOT_IN_A_HISTORY = {"rate_consistency"}


def plugin():
    path = Path("own_metrics.py")
    path.write_text(OWN_METRICS)
    return path


def requirement(metric, scope):
    stated = {"during": scope.during, "settle": scope.settle_s and f"{scope.settle_s} s"}
    limit = f"1 {metric.unit}" if metric.unit else 1
    return {"metric": metric.name, "below": limit, "probability": 0.9} | {
        k: v for k, v in stated.items() if v
    }


def has_scope(of, metric):
    owner = of.owner_of(metric)
    return bool(owner and owner.scoped(of, ScopedMetric.of(metric, Scope(settle_s=1))))


def with_every_metric(scope, *changes):
    """The mission with a requirement on each metric that is taken over time."""
    plain = scenario(*changes, plugin=plugin())
    wanted = [requirement(metric, scope) for metric in plain.metrics if has_scope(plain, metric)]
    return scenario(*changes, {"requirements": wanted}, plugin=plugin())


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def angle_rad(first, second):
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=-1), (first * second).sum(axis=-1))


def to_body(rows, inertial):
    return Rotation.from_quat(rows[Q]).inv().apply(np.array(inertial))


def dates(t_s):
    """TT and UTC, at times since the base mission's epoch."""
    day, fraction = erfa.dtf2d("UTC", 2020, 1, 1, 0, 0, 0)
    utc = day, fraction + np.asarray(t_s) / 86400
    return erfa.taitt(*erfa.utctai(*utc)), utc


def sun_m(t_s):
    return -erfa.epv00(*dates(t_s)[0])[0]["p"] * erfa.DAU


def elevation_deg(t_s, position_m, latitude_deg=75, longitude_deg=-16):
    tt, utc = dates(t_s)
    to_fixed = erfa.c2tcio(erfa.c2i06a(tt[0].flat[0], tt[1].flat[0]), erfa.era00(*utc), np.eye(3))
    place = np.radians([longitude_deg, latitude_deg])
    sight_m = erfa.rxp(to_fixed, position_m) - erfa.gd2gc(erfa.WGS84, *place, 0)
    return 90 - np.degrees(angle_rad(sight_m, erfa.s2c(*place)))


def errors_rad(rows, mode):
    """The primary's error as a vector, and the secondary's as an angle."""
    _, y, z = axes = np.eye(3)
    if mode == "talk":
        first, second, toward = z, axes[0], unit(-rows[R].to_numpy())
    else:
        first, second, toward = y, z, np.tile(unit(SUNWARD), (len(rows), 1))
    seen = to_body(rows, toward)
    best = to_body(rows, np.cross(np.cross(toward, NORTH), toward))
    return unit(np.cross(first, seen)) * angle_rad(first, seen)[:, None], angle_rad(second, best)


def judged_samples(rows, scope):
    t = rows["t_s"].to_numpy()
    holds = np.ones(len(t), bool)
    if scope.light:
        holds &= (rows["sunlit_fraction"].to_numpy() > 0.5) == (scope.light == "sunlight")
    if scope.sites:
        holds &= elevation_deg(t, rows[R].to_numpy()) > 10
    staying = (rows["mode"] == scope.mode).to_numpy() if scope.mode else holds.copy()
    for start, stop in spells(staying):
        holds[start:stop] &= t[start:stop] - t[start] >= scope.settle_s
    return holds if scope.sites else holds & staying


def acquisition(t, inside, judged, hold_s):
    """Each judged interval is a phase of its own. One that never acquires leaves no value."""
    taken_s, lost_s = [], []
    for start, stop in spells(judged):
        held = [start + a for a, b in spells(inside[start:stop]) if t[start + b - 1] - t[start + a] >= hold_s]
        if not held:
            if stop == len(t) and taken_s and t[-1] - t[start] - hold_s <= max(taken_s):
                continue
            return dict.fromkeys(("acquisition_time", "lost_count", "lost_longest"), np.nan)
        taken_s.append(t[held[0]] - t[start])
        lost = held[0] + np.array(spells(~inside[held[0] : stop]), int)
        lost_s += [t[min(b, len(t) - 1)] - t[a] for a, b in lost]
    return {
        "acquisition_time": max(taken_s),
        "lost_count": len(lost_s),
        "lost_longest": max(lost_s, default=0),
    }


def windows(vectors_rad, judged, size):
    by_axis = np.asfortranarray(vectors_rad)
    views = [sliding_window_view(by_axis[a:b], size, axis=0) for a, b in spells(judged) if b - a >= size]
    mean, high, low = (
        np.concatenate([of(view, axis=2) for view in views]) for of in (np.mean, np.max, np.min)
    )
    swing = np.maximum(high - mean, mean - low)
    return {"mpe": np.linalg.norm(mean, axis=1).max(), "rpe": np.linalg.norm(swing, axis=1).max()}


def wheel_energies_J(rows):
    """Of each period: the idle power, and the torque times the mean magnitude of the speed."""
    momenta = columns(rows, "wheel_{}_N_m_s", "1234")
    locked = 3e-5 * rows[W].to_numpy() @ unit(np.array(WHEELS["wheels"]["axes"], float)).T
    impulses = np.diff(momenta + locked, axis=0)
    share = ((np.arange(200) + 0.5) / 200)[:, None, None]
    speeds = np.abs(momenta[:-1] + share * np.diff(momenta, axis=0)).mean(axis=0) / 3e-5
    return np.append(4 * 0.01 * np.diff(rows["t_s"]) + (np.abs(impulses) * speeds).sum(axis=1), 0)


def expected(rows, phase, scope):
    """Each metric in SI, by its plain name."""
    t = rows["t_s"].to_numpy()
    whole = judged_samples(rows, scope)
    steady = whole & (t >= phase.steady_after)
    weights_s = steady * weights_after(t, 0)
    held_s = whole * np.append(np.diff(t), 0)

    def mean(values):
        return weights_s @ np.asarray(values, float) / weights_s.sum()

    def over(name, values, judged=steady):
        values = np.asarray(values)
        found = {"max": values[judged].max(), "min": values[judged].min(), "final": values[judged][-1]}
        return (found | {"mean": mean(values), "integral": weights_s @ values})[name]

    vectors_rad, secondary_rad = errors_rad(rows, scope.mode)
    error_rad = np.linalg.norm(vectors_rad, axis=1)
    inside = error_rad <= phase.pointing_limit
    drive = np.abs(columns(rows, "m_{}_A_m2")) / 0.3
    fullest = np.abs(columns(rows, "wheel_{}_N_m_s", "1234")).max(axis=1) / 0.02
    turned_rad = angle_between_rad(columns(rows, "q_sensed_{}", "1234"), rows[Q])
    variance_rad2 = (np.radians(columns(rows, "estimate_sigma_{}_deg")) ** 2).sum(axis=1)
    modes = rows["mode"].to_numpy()
    return {
        "pointing_mean": mean(error_rad),
        "pointing_max": over("max", error_rad),
        "pointing_p95": np.quantile(error_rad, 0.95, weights=weights_s, method="inverted_cdf"),
        "pointing_within_fraction": mean(inside),
        "final_side": over("final", np.sign(np.cos(error_rad))),
        "secondary_mean": mean(secondary_rad),
        "secondary_max": over("max", secondary_rad),
        **acquisition(t, inside, whole, phase.acquisition_hold),
        **windows(vectors_rad, steady, round(phase.window / phase.control_period)),
        **{f"own_{name}": over(name, error_rad + rows[W[0]] - 1) for name in OVER},
        "rate_max": over("max", np.linalg.norm(rows[W], axis=1), whole),
        "energy": held_s @ (drive**2).sum(axis=1) * 3**2 / 30,
        "peak_current": over("max", drive.sum(axis=1) * 3 / 30, held_s > 0),
        "saturated_fraction": held_s @ (drive.max(axis=1) > 1 - 1e-12) / held_s.sum(),
        "coil_load_fraction": held_s @ drive.max(axis=1) / held_s.sum(),
        "wheel_peak_fraction": over("max", fullest, whole),
        "wheel_final_fraction": over("final", fullest, whole),
        "wheel_energy": whole @ wheel_energies_J(rows),
        "rate_estimate_error": mean(np.linalg.norm(columns(rows, "w_sensed_{}_rad_s") - rows[W], axis=1)),
        "attitude_estimate_error": mean(turned_rad),
        "attitude_estimate_max": over("max", turned_rad),
        "attitude_consistency": mean(turned_rad**2 / variance_rad2),
        "attitude_valid_fraction": mean(rows["attitude_valid"]),
        "sun_valid_fraction": mean(rows["sun_valid"]),
        "field_refused_fraction": rows["field_refused"][steady].mean(),
        "sun_refused_fraction": rows["sun_refused"][steady].sum() / max(rows["sun_valid"][steady].sum(), 1),
        "solar_power_mean": mean(panels_W(rows)),
        "battery_min_fraction": over("min", rows["battery_fraction"], whole),
        "battery_final_fraction": over("final", rows["battery_fraction"], whole),
        **{
            f"keep_out_{name}": over("min", np.radians(rows[f"keep_out_{name}_deg"]), whole)
            for name in ("limb", "glare")
        },
        "switch_count": (whole[:-1] & (modes[1:] != modes[:-1])).sum(),
        **{f"mode_{name}_fraction": held_s @ (modes == name) / held_s.sum() for name in ("charge", "talk")},
    }


def panels_W(rows):
    t = rows["t_s"].to_numpy()
    knots_s = np.linspace(0, t[-1], 30)
    toward_m = (
        np.column_stack([np.interp(t, knots_s, part) for part in sun_m(knots_s).T]) - rows[R].to_numpy()
    )
    return 12 * np.maximum(to_body(rows, unit(toward_m))[:, 1], 0) * rows["sunlit_fraction"].to_numpy()


def compared(scope):
    """Each metric of the day within a scope, in SI: ours, and NumPy's."""
    of = with_every_metric(scope, DAY)
    rows, metrics = history(of)
    assert metrics["status"] == "ok"
    wanted = expected(rows, of.phase, scope)
    return {
        metric.plain.name: (metrics[metric.column] / metric.scale, wanted[metric.plain.name])
        for metric in (limit.metric for limit in of.limits)
        if metric.plain.name not in NOT_IN_A_HISTORY
    }
