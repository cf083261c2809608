"""The mission's orbit or bench along a log, and whether the log confirms it and the log's own clock."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from tuner import quaternions
from tuner.fitting import unknowns as fit_keys
from tuner.fitting.balance import Balance
from tuner.fitting.samples import at_times, is_sampled, nearest, some_rows
from tuner.kernel.constants import DAY_S
from tuner.kernel.layout import Node
from tuner.kernel.simd import WIDTH
from tuner.mission.scenario import Scenario
from tuner.simulation.start import first_start
from tuner.simulation.tracks import Tracks
from tuner.telemetry.log import Log

_LONGEST_PROPAGATION_S = 30 * DAY_S  # from the orbit's epoch to the log
_ARC_REACH_S = 600.0  # The last arc needs the environment a little beyond the log.
_MOST_OFFSET_S = 14.25 * 3600  # Time zones reach 14 h.
_SCAN_STEP_S = 180.0
_ZONE_STEP_S = 1800.0
_SAME_OFFSET_S = 600.0  # Offsets closer than this are one match.
_MOST_FIELD_ERROR_RAD = math.radians(10)  # between the modelled and the logged field
_MOST_STRENGTH_ERROR = 0.03  # rms, of a field strength that matches the orbit's
_MOST_SCALE_ERROR = 1.2  # A magnetometer is not off by more than this factor.
_CLEARLY_BETTER = 0.85  # A clock offset must leave less than this fraction of the torque's misfit.
_SCAN_ROWS = 400
CHECK_THE_ORBIT = (
    "Most likely the orbit is not the flown one, the log's clock or date is off, or the attitude is not relative to"
    " inertial axes; mend that, or add the magnetometer's readings"
)


class LogSurroundings:
    """A spline of the environment's nodes over a log's time, and over the hours around it where the orbit reaches."""

    def __init__(self, time_s: np.ndarray, nodes: np.ndarray) -> None:
        from scipy.interpolate import CubicSpline

        self._spline = CubicSpline(time_s, nodes)
        self._first_s = time_s[0]
        self._last_s = time_s[-1]

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        """Return the rows of `Node` at these times of the log."""
        return self._spline(time_s)

    def vectors(self, time_s: np.ndarray, *names: str) -> list[np.ndarray]:
        """Return these vectors of `Node`, in inertial axes."""
        nodes = self(time_s)
        return [nodes[..., Node.layout.locate(name)[0]] for name in names]

    def covers(self, log: Log, offset_s: float = 0.0) -> bool:
        """Return True if the environment is known all along the log, once `offset_s` is subtracted from its times."""
        first_s, last_s = _span_s(log)
        return self._first_s - 1 <= first_s - offset_s and last_s - offset_s <= self._last_s


def _span_s(log: Log) -> tuple[float, float]:
    times_s = [log.channels[name].time_s for name in ("attitude", "field") if name in log.channels]
    return float(max(time_s[0] for time_s in times_s)), float(min(time_s[-1] for time_s in times_s))


def surroundings_of(scenario: Scenario, log: Log) -> LogSurroundings | None:
    """Return the environment around the log's time, or None if the orbit comes nowhere near it."""
    if not log.channels.keys() & {"attitude", "field"}:
        return None
    first_s, last_s = sorted(_span_s(log))
    margin_s = 0.0 if scenario.on_bench else DAY_S + _ARC_REACH_S
    cases = scenario.as_designed()
    ahead_s = -first_s if scenario.on_bench and log.epoch_s is not None else 0.0
    if log.epoch_s is not None and not scenario.on_bench:
        ahead_s = log.epoch_s - float(scenario.nominal["orbit.epoch"])
        if scenario.rules.tle and abs(ahead_s) < _LONGEST_PROPAGATION_S:
            ahead_s = margin_s - first_s
            cases = replace(cases, nominal=cases.nominal | {"orbit.epoch": np.array(log.epoch_s - ahead_s)})
    if not -1 - margin_s <= first_s + ahead_s < _LONGEST_PROPAGATION_S:
        return None
    end_s = last_s + ahead_s + margin_s + _ARC_REACH_S
    track = Tracks(scenario, cases, first_start(scenario, cases)).make(np.zeros(WIDTH, int), end_s)
    first, nodes = track.covering(max(first_s + ahead_s - margin_s, 0), end_s)
    time_s = (first + np.arange(len(nodes))) * track.spacing_s
    if (in_orbit := time_s < track.decay_time_s[0]).sum() < 2:
        return None
    return LogSurroundings(time_s[in_orbit] - ahead_s, nodes[in_orbit, :, 0])


def _scan(misfit: Callable[[float], float], log: Log, around: LogSurroundings) -> tuple[float, float, float]:
    """Return the clock offset that fits best, its misfit, and the least misfit of any offset far from it.

    A time zone is preferred to an offset near it that is hardly better.
    """
    reach = round(_MOST_OFFSET_S / _SCAN_STEP_S)
    offsets_s = np.append(_SCAN_STEP_S * np.arange(-reach, reach + 1), [-DAY_S, DAY_S])
    misfits = {offset_s: misfit(offset_s) for offset_s in offsets_s.tolist() if around.covers(log, offset_s)}
    if not misfits:
        return 0.0, math.inf, math.inf
    for coarse_s in sorted(misfits, key=misfits.__getitem__)[:8]:
        close_s = (coarse_s + np.arange(-80.0, 81.0, 20.0)).tolist()
        misfits |= {offset_s: misfit(offset_s) for offset_s in close_s if around.covers(log, offset_s)}
    best_s = min(misfits, key=lambda offset_s: misfits[offset_s] * (1.03 if offset_s % _ZONE_STEP_S else 1))
    others = [own for offset_s, own in misfits.items() if abs(offset_s - best_s) > _SAME_OFFSET_S]
    return best_s, misfits[best_s], min(others, default=math.inf)


def _clock_advice(offset_s: float) -> str:
    amount = (
        f"{abs(offset_s) / 3600:g} h" if offset_s % _ZONE_STEP_S == 0 else f"{abs(offset_s) / 60:.1f} min"
    )
    return (
        f"if the log's clock is {amount} {'ahead' if offset_s > 0 else 'behind'}"
        f"{', as in local time' if offset_s % _ZONE_STEP_S == 0 and abs(offset_s) < DAY_S else ''}. If it is, add"
        f' --time-offset "{"" if offset_s > 0 else "-"}{amount}", on top of any offset that you gave; if not, the'
        " mission's orbit is not the flown one"
    )


class _FieldMatch:
    """Compares a logged field with the orbit's, for any offset of the log's clock."""

    def __init__(self, log: Log, around: LogSurroundings) -> None:
        field = log.channels["field"]
        attitude = log.channels.get("attitude")
        sampled = attitude or field
        rows = some_rows(sampled)
        rows = rows[is_sampled(field, sampled.time_s[rows])]
        rows = rows[:: len(rows) // _SCAN_ROWS + 1]
        self._around = around
        self._time_s = sampled.time_s[rows]
        self._logged_body_T = at_times(field, self._time_s)
        self._attitude = attitude.values[rows] if attitude else None

    def angle_rad(self, offset_s: float) -> float:
        """Return the typical angle between the two fields. It needs the attitude."""
        assert self._attitude is not None
        [inertial_T] = self._around.vectors(self._time_s - offset_s, "field_T")
        modelled_body_T = quaternions.to_body(self._attitude, inertial_T)
        across = np.linalg.norm(np.cross(modelled_body_T, self._logged_body_T), axis=1)
        angles_rad = np.arctan2(across, (modelled_body_T * self._logged_body_T).sum(axis=1))
        return float(np.quantile(angles_rad, 0.8)) if angles_rad.size else math.pi

    def strength(self, offset_s: float) -> tuple[float, float]:
        """Return the rms error of the strength once a scale and a bias are fitted, as a fraction, and that scale."""
        [inertial_T] = self._around.vectors(self._time_s - offset_s, "field_T")
        modelled_T2 = (inertial_T**2).sum(axis=1)
        logged_T2 = (self._logged_body_T**2).sum(axis=1)
        typical_T = float(np.median(logged_T2)) ** 0.5
        # |logged|^2 = scale^2 |modelled|^2 + 2 bias . logged - |bias|^2, where the last term is small.
        terms = np.column_stack([modelled_T2 / modelled_T2.mean(), 2 * self._logged_body_T / typical_T])
        wanted = logged_T2 / typical_T**2
        # The ridge keeps the bias small where the body does not turn, and so does not show it.
        ridge = len(terms) * np.diag([0, 0.01, 0.01, 0.01])
        solved = np.linalg.solve(terms.T @ terms + ridge, terms.T @ wanted)
        scale = typical_T * math.sqrt(max(solved[0], 0) / modelled_T2.mean())
        return float(np.std(terms @ solved - wanted)) / 2, scale


def confirms_attitude(log: Log, around: LogSurroundings | None) -> bool:
    """Return True if the logged attitude turns the orbit's field into the logged one."""
    if around is None or not {"attitude", "field"} <= log.channels.keys() or not around.covers(log):
        return False
    return _FieldMatch(log, around).angle_rad(0) < _MOST_FIELD_ERROR_RAD


def _check_field(
    scenario: Scenario, log: Log, around: LogSurroundings, notes: list[str], doubts: list[str]
) -> bool:
    """Return True if the logged field and attitude confirm the orbit. Name a clock offset or a scale that is found."""
    match = _FieldMatch(log, around)
    has_attitude = "attitude" in log.channels
    confirmed = confirms_attitude(log, around)
    offset_s = 0.0 if confirmed else None
    if has_attitude and not confirmed:
        best_s, least, others = _scan(match.angle_rad, log, around)
        offset_s = best_s if least < min(_MOST_FIELD_ERROR_RAD, others / 2) else None
    if offset_s is None and log.epoch_s is not None and len(log.channels["field"].time_s) > 20:
        best_s, least, others = _scan(lambda offset_s: match.strength(offset_s)[0], log, around)
        offset_s = best_s if least < min(_MOST_STRENGTH_ERROR, others / 2) else None
        # An element set is of the flown orbit, so the clock as it is needs only to be among the best.
        if offset_s is None and scenario.rules.tle and match.strength(0)[0] < 1.5 * least:
            offset_s = 0.0
    if offset_s is not None and abs(offset_s) > _SCAN_STEP_S / 2:
        notes.append(f"the logged field matches the orbit's only {_clock_advice(offset_s)}")
    elif has_attitude and not confirmed:
        notes.append(
            "the mission's orbit is not used: its field and the logged attitude do not give the logged field"
        )
    if offset_s is not None:
        error, scale = match.strength(offset_s)
        if error < _MOST_STRENGTH_ERROR and not 1 / _MOST_SCALE_ERROR < scale < _MOST_SCALE_ERROR:
            doubts.append(
                f"the logged field is {scale:.3g} times the orbit's, so its unit or its scale is likely wrong; if the"
                " sensor has a large offset instead, add --estimate magnetometer.bias"
            )
    return confirmed


def _doubt_from_torque(scenario: Scenario, log: Log, around: LogSurroundings) -> str | None:
    """Return a doubt if the orbit's field explains the motion clearly better at another time."""
    if (balance := Balance.of(log, scenario)) is None:
        return None
    attitude = log.channels["attitude"]
    rows = nearest(attitude, balance.time_s)
    since_rad = balance.rate_rad_s * (balance.time_s - attitude.time_s[rows])[..., None]
    attitudes = quaternions.compose(quaternions.from_rotation_vector(since_rad), attitude.values[rows])
    to_body = quaternions.to_body(attitudes[..., None, :], np.eye(3))

    def misfit(offset_s: float) -> float:
        inertial = np.stack(around.vectors(balance.time_s - offset_s, "field_T", "position_m"), axis=-2)
        field_T, position_m = np.moveaxis(inertial @ to_body, -2, 0)
        return replace(balance, field_body_T=field_T, position_body_m=position_m).regress().misfit

    best_s, least, _ = _scan(misfit, log, around)
    without_field, _, noise = balance.regress()
    as_logged = misfit(0) if around.covers(log) else without_field
    if abs(best_s) <= _SCAN_STEP_S / 2 or least >= _CLEARLY_BETTER * as_logged:
        return None
    # Among so many offsets, one always explains a part. The true one explains nearly all.
    if least > max(1.3 * noise, 0.1 * without_field):
        return f"the orbit's field does not explain the motion. {CHECK_THE_ORBIT}"
    return f"the orbit's field explains the motion far better {_clock_advice(best_s)}"


def usable_surroundings(
    scenario: Scenario,
    log: Log,
    around: LogSurroundings | None,
    asked: Collection[str],
    notes: list[str],
    doubts: list[str],
) -> LogSurroundings | None:
    """Return the environment along the log if the replay can trust it, or else None.

    A logged attitude may be relative to any frame, and the clock may be in local time. So the orbit is used
    only if the logged field confirms it, or if the fit cannot do without it and no other clock fits better.
    """
    has = log.channels.keys()
    needed = "dipole" in has or bool({fit_keys.DIPOLE, fit_keys.COILS, fit_keys.POLARITY} & set(asked))
    if scenario.on_bench:
        return around if "attitude" in has else None
    if "field" not in has and not ("attitude" in has and needed):
        return None
    if "attitude" in has and not (around and around.covers(log)):
        notes.append(
            "the mission's orbit is not used: its epoch must lie before the log, by under 30 days; check it, and"
            " the log's clock"
        )
    if around is None:
        return None
    if "field" in has:
        # A large offset looks like a wrong scale on a body that turns slowly, and its estimate settles that.
        has_offset = fit_keys.FIELD_BIAS in asked or scenario.nominal[fit_keys.FIELD_BIAS].any()
        return around if _check_field(scenario, log, around, notes, [] if has_offset else doubts) else None
    if doubt := _doubt_from_torque(scenario, log, around):
        doubts.append(doubt)
    if not around.covers(log):
        return None
    notes.append(
        "the field comes from the mission's orbit, which nothing in the log confirms. That orbit must be the"
        " flown one, and the attitude inertial" + (", and t = 0 its epoch" if log.epoch_s is None else "")
    )
    return around
