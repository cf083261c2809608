"""Settles the order and the signs of a log's columns. Wrong ones would otherwise be fitted, and believed."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from tuner import quaternions
from tuner.errors import InputError
from tuner.fitting.balance import Balance, Regression, distance_from_mission
from tuner.fitting.kinematics import MOST_UNEXPLAINED, SamplePairs, rotations_between_rad
from tuner.fitting.samples import at_times, neighbours, typical_magnitude, with_values, without
from tuner.mission.scenario import Scenario
from tuner.telemetry.log import Channel, Log

_Convention = Callable[[np.ndarray], np.ndarray]
_AS_READ = ""
_MOST_WHEELS_IN_EVERY_ORDER = 4
_GOOD_MISFIT = 0.6  # A reading of the wheels must leave under this fraction of the torque unexplained.
_RIGHT_MISFIT = 0.15  # Wheels that leave so little unexplained as they are logged are not read otherwise.
_TIE = 1.3  # Misfits within this factor do not tell two readings apart.
_MOST_GYRO_BIAS_RAD_S = 0.01
_EXCERPT_ROWS = 20_000  # These many attitudes are enough to settle their convention.


def _conventions(log: Log) -> dict[str, _Convention]:
    """Return the ways to read the log's quaternions, by their descriptions."""
    shift, order = (1, "last") if log.scalar_came_first else (-1, "first")
    if log.attitude_frame:  # The file states its convention.
        return {_AS_READ: lambda q: q}
    inverted = "as the rotation from body to inertial axes"
    return {
        _AS_READ: lambda q: q,
        inverted: quaternions.inverse,
        f"with its scalar {order}": lambda q: np.roll(q, shift, axis=-1),
        f"with its scalar {order}, and {inverted}": lambda q: quaternions.inverse(np.roll(q, shift, axis=-1)),
    }


def _convention_from_sensor(log: Log, sensor: str, gyro_is_biased: bool) -> str | None:
    """Return the convention in which the attitude follows the rates or the field, or None if it does in none."""
    other = log.channels[sensor]
    pairs = SamplePairs.of(log.channels["attitude"], other)
    misfits = {}
    for name, read in _conventions(log).items():
        rotations_rad = rotations_between_rad(read(pairs.before), read(pairs.after))
        if sensor == "rate":
            change = pairs.rotations_rad(other)
            misses_rad = rotations_rad - change
            if gyro_is_biased:
                bias_rad = np.median(misses_rad, axis=0)
                most_rad = _MOST_GYRO_BIAS_RAD_S * np.median(pairs.end_s - pairs.start_s)
                misses_rad = misses_rad - np.clip(bias_rad, -most_rad, most_rad)
            misfits[name] = typical_magnitude(misses_rad) / (typical_magnitude(change) or 1e-300)
        else:
            field = replace(pairs, before=at_times(other, pairs.start_s), after=at_times(other, pairs.end_s))
            misfits[name] = field.unexplained(rotations_rad) / (field.change or 1e-300)
    best = min(misfits, key=lambda name: misfits[name] * (1 if name else MOST_UNEXPLAINED))
    return best if misfits[best] <= MOST_UNEXPLAINED else None


def _convention_from_dynamics(log: Log, scenario: Scenario) -> str | None:
    """Return the convention in which the attitude obeys Euler's equation, or None if the log does not show it.

    Two conventions always obey it equally well, with two of the moments exchanged. The mission decides between
    those, unless the columns' names do.
    """
    attitude = log.channels["attitude"]
    excerpt = Channel(attitude.time_s[:_EXCERPT_ROWS], attitude.values[:_EXCERPT_ROWS], attitude.source)
    log = replace(log, channels=log.channels | {"attitude": excerpt})
    found = {}
    for name, read in _conventions(log).items():
        if balance := Balance.of(with_values(log, "attitude", read(excerpt.values)), scenario):
            found[name] = balance.regress() if balance.wheel_speed_rad_s is None else _best_wheels(balance)[0]
    least = min((regression.misfit for regression in found.values()), default=1.0)
    if least > MOST_UNEXPLAINED:
        return None
    distances = {
        name: distance_from_mission(regression.moments_kg_m2, scenario)
        for name, regression in found.items()
        if regression.misfit < least / MOST_UNEXPLAINED
    }
    if log.order_is_sure and _AS_READ in distances:
        return _AS_READ
    best, *others = sorted(distances, key=distances.__getitem__)
    if not others or distances[others[0]] > max(2 * distances[best], 0.1):
        return best
    if _AS_READ in distances:
        return None
    raise InputError(
        f"{attitude.source}: the quaternion follows Euler's equation only if it is read {best}, or else"
        f" {others[0]}. Say which with --columns: name the scalar last, and put a minus before the other three to"
        " reverse the rotation"
    )


def with_attitude_settled(log: Log, scenario: Scenario, gyro_is_biased: bool, notes: list[str]) -> Log:
    """Return the log with its quaternions in the convention that matches the motion, or without them if none does."""
    if "attitude" not in log.channels:
        return log
    if sensor := next((name for name in ("rate", "field") if name in log.channels), None):
        other = "rates" if sensor == "rate" else "field"
        if not neighbours(log.channels["attitude"], log.channels[sensor]).size:
            notes.append(
                f"the attitude is not used: it shares no time with the {other}; check the clocks of both"
            )
            return without(log, "attitude")
        if (convention := _convention_from_sensor(log, sensor, gyro_is_biased)) is None:
            notes.append(
                f"the attitude is not used: its changes do not follow the {other}. They may be too small beside its"
                " noise or a gyro's bias, or too large between two samples; or an axis is reversed, which a minus in"
                " --columns mends"
            )
            return without(log, "attitude")
    elif (convention := _convention_from_dynamics(log, scenario)) is None:
        if not log.order_is_sure:
            notes.append(
                "nothing in the log confirms that the quaternion's scalar is"
                f" {'first' if log.scalar_came_first else 'last'}; --columns can say which it is"
            )
        return log
    if convention == _AS_READ:
        return log
    notes.append(f"the quaternion is read {convention}, since only so does it follow the motion")
    return with_values(log, "attitude", _conventions(log)[convention](log.channels["attitude"].values))


def with_field_settled(log: Log, notes: list[str]) -> Log:
    """Return the log with its field in body axes, or raise InputError if the field's axes contradict the rates.

    A steady field rotates against the body. Nothing shows which of the two sensors is wrong, so nothing is
    guessed.
    """
    field = log.channels.get("field")
    rate = log.channels.get("rate")
    if field is None or rate is None or not (pairs := SamplePairs.of(field, rate)).start_s.size:
        return log
    if pairs.orbit_can_explain(rate):
        return log
    pairs = pairs.without_bias(rate)[0]
    rotations_rad = pairs.rotations_rad(rate)
    as_logged = pairs.unexplained(rotations_rad)
    if pairs.change < MOST_UNEXPLAINED * as_logged:
        if (attitude := log.channels.get("attitude")) is None or not pairs.change:
            raise InputError(
                f"{field.source}: the field stands still while the body turns, so it is frozen or not in body axes,"
                ' or the rates are in another unit; name other columns, or add --columns "field=none"'
            )
        notes.append("the field stands still while the body turns, so it is read as inertial")
        body_T = quaternions.to_body(attitude.values, at_times(field, attitude.time_s))
        return replace(log, channels=log.channels | {"field": Channel(attitude.time_s, body_T, field.source)})

    mirrors = ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
    by_field = min(
        (
            replace(
                pairs, before=pairs.before[:, order] * signs, after=pairs.after[:, order] * signs
            ).unexplained(rotations_rad),
            order,
            signs,
        )
        for order, signs in itertools.product(itertools.permutations(range(3)), mirrors)
    )
    # No order of the field's axes makes up for a gyro whose axes are left-handed.
    by_gyro = min(
        (pairs.unexplained(rotations_rad[:, order] * signs), order, signs)
        for order, signs in axis_orders()
        if np.linalg.det(np.eye(3)[:, order] * signs) < 0
    )
    least, order, signs = min(by_field, by_gyro)
    if least >= MOST_UNEXPLAINED * as_logged or pairs.best_lag(rate)[0] < least / 3:
        return log
    if by_gyro < by_field:
        raise InputError(
            f"{rate.source}: the field turns the other way than the rates say, unless their axes are read as"
            f" {axes_text(order, signs)}; say so with --columns"
        )
    raise InputError(
        f"{field.source}: the field does not turn as the rates say, but would with its axes read as"
        f" {axes_text(order, signs)}, or with all of those reversed. Check which sensor lies differently, and"
        " say so with --columns"
    )


def axis_orders() -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield each order of three axes with each set of signs. The first changes nothing."""
    return itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3))


def axes_text(order: tuple[int, ...], signs: tuple[int, ...]) -> str:
    """Return an order of the axes as `--columns` takes it, such as "y,-x,z"."""
    return ",".join(("-" if sign < 0 else "") + "xyz"[axis] for axis, sign in zip(order, signs, strict=True))


def _wheel_readings(count: int) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield the column of each wheel and its sign, for each way to read the wheels. The likeliest come first."""
    columns = tuple(range(count))
    same_signs = [(1,) * count, (-1,) * count]
    if count <= _MOST_WHEELS_IN_EVERY_ORDER:
        orders = sorted(
            itertools.permutations(columns), key=lambda order: np.count_nonzero(np.subtract(order, columns))
        )
        signs = sorted(itertools.product((1, -1), repeat=count), key=lambda own: (-abs(sum(own)), -sum(own)))
        yield from itertools.product(orders, signs)
        return
    flips = [tuple(-1 if at == wheel else 1 for at in columns) for wheel in columns]
    yield from itertools.product([columns], [*same_signs, *flips])
    swaps = [tuple({a: b, b: a}.get(at, at) for at in columns) for a, b in itertools.combinations(columns, 2)]
    shifts = [columns[by:] + columns[:by] for by in columns[1:]]
    yield from itertools.product([*swaps, *shifts, columns[::-1]], same_signs)


def _best_wheels(balance: Balance) -> tuple[Regression, tuple[int, ...], tuple[int, ...]]:
    """Return the regression, the columns and the signs of the likeliest reading of the wheels that explains the log."""
    speeds_rad_s = balance.wheel_speed_rad_s
    assert speeds_rad_s is not None
    tried = []
    for order, signs in _wheel_readings(speeds_rad_s.shape[-1]):
        regression = replace(balance, wheel_speed_rad_s=speeds_rad_s[..., order] * signs).regress()
        tried.append((regression, order, signs))
        if regression.misfit < _RIGHT_MISFIT and len(tried) == 1:
            break
    least = min(regression.misfit for regression, _, _ in tried)
    if least > _GOOD_MISFIT * min(tried[0][0].misfit, 1):
        return tried[0]
    best = next(reading for reading in tried if reading[0].misfit <= _TIE * least)
    # Among hundreds of readings, one explains a part of any fault. Only the commonest needs no closer fit.
    is_all_reversed = best[1] == tried[0][1] and max(best[2]) < 0
    return best if is_all_reversed or best[0].misfit < max(_RIGHT_MISFIT, 2 * best[0].noise) else tried[0]


def with_wheels_settled(log: Log, scenario: Scenario, notes: list[str]) -> Log:
    """Return the log with its wheels in the order and with the signs of `wheels.axes`."""
    if (
        "wheel_speed" not in log.channels
        or (balance := Balance.of(log, scenario)) is None
        or not balance.body_moves
    ):
        return log
    _, order, signs = _best_wheels(balance)
    is_reordered = order != tuple(sorted(order))
    if is_reordered:
        notes.append(
            f"the log has its wheels in another order than wheels.axes: its wheels {_numbered(order)} are read as"
            f" {_numbered(sorted(order))}, since only so does the body follow them"
        )
    if reversed_wheels := np.flatnonzero(np.less(signs, 0)).tolist():
        notes.append(
            f"the sign of wheel {_numbered(reversed_wheels)} is reversed in reading the log, since the body turns"
            " against wheels.axes"
        )
    for name in ("wheel_speed", "wheel_torque"):
        if name in log.channels and (is_reordered or reversed_wheels):
            log = with_values(log, name, log.channels[name].values[:, order] * signs)
    return log


def _numbered(indices: Iterable[int]) -> str:
    return ", ".join(str(index + 1) for index in indices)


def _check_hardware(log: Log, scenario: Scenario) -> None:
    if not log.channels.keys() & {"rate", "attitude", "field"}:
        raise InputError(
            "the log has under 3 rows of rates, attitude or field, so nothing shows the motion; if it has more, name"
            " them with --columns"
        )
    for name, channel in log.channels.items():
        section = {"dipole": "magnetorquers", "wheel_speed": "wheels", "wheel_torque": "wheels"}.get(name)
        if section and f"{section}.axes" not in scenario.nominal and channel.values.any():
            raise InputError(
                f'{channel.source}: the mission has no [{section}]; add them, or --columns "{name}=none"'
            )
        if (
            section == "wheels"
            and channel.values.any()
            and channel.values.shape[1] != len(scenario.nominal["wheels.axes"])
        ):
            raise InputError(
                f"{channel.source}: it has {channel.values.shape[1]} wheels, and wheels.axes has"
                f" {len(scenario.nominal['wheels.axes'])}; mend one of the two"
            )


def useful_channels(log: Log, scenario: Scenario) -> Log:
    """Return the log without the channels that are of no use, or raise InputError if it does not suit the mission."""
    log = without(log, *(name for name, channel in log.channels.items() if len(channel.time_s) < 3))
    _check_hardware(log, scenario)
    # Commands of acceleration say less than speeds, and an actuator that the mission lacks was logged as zeros.
    log = without(log, "wheel_acceleration")
    if "magnetorquers.axes" not in scenario.nominal:
        log = without(log, "dipole")
    if "wheels.axes" not in scenario.nominal:
        log = without(log, "wheel_speed", "wheel_torque")
    return log
