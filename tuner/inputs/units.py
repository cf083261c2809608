"""Reads a value with its unit as people type it, and gives it in SI.

Pint does the dimensions, on a small registry in which angle is one of them: the default registry takes
1 Hz for 1 rad/s, `Nm` for a textile unit and "1,5 km" for 15 km.
"""

import contextlib
import functools
import json
import math
import re
import threading
import unicodedata
from typing import Any

import numpy as np

from tuner.cache import spares_importing
from tuner.errors import RunError
from tuner.inputs.text import PLAIN

_DEFINITIONS = f"""
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = u- = mu-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
deci- = 1e-1 = d-
kilo- = 1e3 = k-
meter = [length] = m = metre
second = [time] = s = sec
kg = [mass]
ampere = [current] = A = amp
radian = [angle] = rad
dB = [level]
gram = 1e-3 * kg = g
pound = 0.45359237 * kg = lb = lbm
ounce = pound / 16 = oz = ozm
inch = 0.0254 * m = in_ = inches
foot = 0.3048 * m = ft = feet
minute = 60 * s = min
hour = 3600 * s = h = hr
day = 86400 * s = d
week = 7 * day
year = 365.25 * day = yr
degree = {math.pi / 180!r} * rad = deg
arcmin = deg / 60 = arcminute
arcsec = deg / 3600 = arcsecond = asec
mas = arcsec / 1000
revolution = 360 * deg = rev
rpm = rev / min
dps = deg / s
dph = deg / h
rps = rev / s
hertz = 1 / s = Hz = sps = SPS
newton = kg * m / s ** 2 = N
gf = 9.80665e-3 * N
lbf = 453.59237 * gf
ozf = lbf / 16
dyne = 1e-5 * N = dyn
slug = lbf * s ** 2 / ft
joule = N * m = J
watt = J / s = W
volt = W / A = V = VDC = Vdc
ohm = V / A
tesla = N / A / m = T
gauss = 1e-4 * T = G = Gs = Gauss
gamma = 1e-9 * T
oersted = {250 / math.pi!r} * A / m = Oe
rootsecond = s ** 0.5
roothertz = 1 / rootsecond
roothour = 60 * rootsecond
kelvin = [temperature] = K
pascal = N / m ** 2 = Pa
percent = 0.01
ppm = 1e-6
"""
_SYMBOLS = {
    "µ": "u",
    "μ": "u",
    "Ω": "ohm",
    "\u2126": "ohm",
    "°": "deg",
    "º": "deg",
    "˚": "deg",
    **dict.fromkeys(("''", "′′", "″", '"', "”"), "arcsec"),
    **dict.fromkeys(("'", "′", "’"), "arcmin"),
    "%": "percent",
    "·": " ",
    "⋅": " ",
    "∙": " ",
    "•": " ",
    "×": " ",
    "²": "2",
    "³": "3",
    "¹": "1",
    "⁻": "^-",
}
_GLUED = (
    (r"\barc (?=sec|min)", "arc"),
    (r"\br ?/ ?min\b|\br p m\b\.?", "rpm"),
    (r"\bmilli ?N(?=m|\b)", "mN"),
    (r"\b(?:sq|square) ([a-z]+)", r"\1^2"),
    (r"\b(oz|lb)(f?)(in|ft)(?![a-zA-Z])", r"\1\2 \3"),
    (r"\b([mun]?N)([cm]?m)(sec|s?)(?![a-zA-Z])", r"\1 \2 \3"),
    (r"\b([mu]?A)([cm]?m)(?![a-zA-Z])", r"\1 \2"),
    (r"\b([kmK]?g)([cm]?m)(?![a-zA-Z])", r"\1 \2"),
    (r"\b([mk]?)(?i:Wh(?:rs?)?)\b", r"\1W h"),
    (r"\b(m?)(?i:Ah(?:rs?)?)\b", r"\1A h"),
    (r"\bin(?![a-zA-Z])", "inch"),
)
_ANY_CASE = {
    word.lower(): word
    for word in [
        "km",
        "kg",
        "cm",
        "deg",
        "degree",
        "degrees",
        "rad",
        "rpm",
        "Hz",
        "ohm",
        "ohms",
        "gauss",
        "tesla",
        "sec",
        "min",
        "dB",
        "hours",
        "days",
        *("dps", "mdps", "arcsec", "volt", "volts", "amp", "amps", "oz", "lb", "lbf", "ft"),
        *("arcsecs", "arcsecond", "arcseconds", "arcmin", "arcminutes", "watt", "watts", "ppm", "grams"),
        *("second", "seconds", "minute", "minutes", "hour", "hr", "radian", "radians"),
    ]
}
_ROOT = r"(?:sqrt|root|rt|\u221a)[ -]?(?:\((hz|hr?|hour|sec|s)\)|(hz|hr?|hour|sec|s)\b)"
_HALF_POWER = r"(hz|hr?|s)\s*(?:\^\s*[({]?(-?)(?:0?\.5|1/2)[)}]?|\^?½)"
_THREE_HALVES = r"\b(?P<unit>hz|hr?|hour|sec|s)\s*\^?\s*(?P<open>[({])?(?P<sign>-?)(?:1\.5|3/2)(?(open)[)}])"
# Every noise is 1 sigma, so saying so changes nothing. `remarks.py` reads other numbers of sigmas.
_ONE_SIGMA = r"(?<=\S)[ ,_-]*\(?(?:rms|(?<![\d.^-])1[ -]?(?:sigma|\u03c3))\b\)?"
_COUNT = r"(?:lsb|count|digit|bit)s?"
_ROOTS = {
    "hz": "roothertz",
    "s": "rootsecond",
    "se": "rootsecond",
    **dict.fromkeys(("h", "hr", "ho"), "roothour"),
}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_VALUE = re.compile(rf"\s*(\[.*\]|\(.*?\)|{_NUMBER}(?:,\s+{_NUMBER})*)\s*(.*?)\s*", re.DOTALL)
_LOCK = threading.Lock()


@functools.cache
def _registry() -> Any:
    try:
        import pint

        registry: Any = pint.UnitRegistry(_DEFINITIONS.strip().split("\n"))
        registry.get_root_units(registry.parse_units("km / s^2"))  # so that a later failure is the unit's
    except Exception as error:  # no ValueError may leave, since callers blame those on the input
        raise RunError(
            f"the Pint library does not work here ({type(error).__name__}: {error}); mend the installation"
            " with: pip install --upgrade pint"
        ) from error
    return registry


@spares_importing("pint")
def _parse(unit: str) -> tuple[float, dict[str, float]] | None:
    with _LOCK:
        registry = _registry()
        try:
            parsed = registry.parse_units(unit)
            size, _ = registry.get_root_units(parsed)
            return float(size), dict(parsed.dimensionality)
        except Exception:  # pint's parser raises half a dozen kinds
            return None


def _with_root(power: re.Match[str]) -> str:
    """Spell a unit to the power of 1.5 as the unit times its root."""
    unit = power["unit"]
    return f"({unit} sqrt({unit})){'^-1' if power['sign'] else ''}"


@functools.lru_cache(maxsize=1024)
def measure(unit: str) -> tuple[float, dict[str, float]]:
    """Return a unit's size in SI and its dimensions, or raise ValueError if it is unknown."""
    plain = unit.translate(PLAIN).replace("**", "^")
    plain = re.sub(_ONE_SIGMA, "", plain, flags=re.IGNORECASE)
    plain = re.sub(_THREE_HALVES, _with_root, plain, flags=re.IGNORECASE)
    plain = re.sub(
        _HALF_POWER, lambda found: f"sqrt({found[1]}){'^-1' if found[2] else ''}", plain, flags=re.IGNORECASE
    )
    plain = re.sub(
        _ROOT, lambda found: _ROOTS[(found[1] or found[2])[:2].lower()], plain, flags=re.IGNORECASE
    )
    for symbol, letters in _SYMBOLS.items():
        plain = plain.replace(symbol, letters)
    plain = re.sub(r"(?<=[a-zA-Z0-9])[-.*](?=[a-zA-Z])", " ", plain.replace(" per ", "/"))
    for pattern, spaced in _GLUED:
        plain = re.sub(pattern, spaced, plain)
    plain = re.sub(r"(?<=[a-zA-Z])(-?\d)", r"^\1", plain)
    plain = re.sub(r"[a-zA-Z]+", lambda word: _ANY_CASE.get(word[0].lower(), word[0]), plain).strip()
    plain = "1" + plain if plain.startswith("/") else plain
    if len(plain) > 60 or not re.fullmatch(
        r"(1\s*/)?([a-zA-Z ()/*]|\^-?\d(?!\s*[\^\d])(?!\s*\)\s*\^))*", plain
    ):
        raise ValueError(f'"{unit}" is not a unit that I know')
    if (found := _parse(plain)) is None:
        raise ValueError(f'"{unit}" is not a unit that I know')
    return found


def _is_in_rows(text: str) -> bool:
    """Return True for a list in rows of three, as in "[2,0,0, 0,3,0, 0,0,2]", whose commas cannot be in numbers."""
    found = re.match(r"\s*\[(.*)\]", text)
    if not found:
        return False
    rows = re.split(r"[,;]?\s+|;", re.sub(r"[\[\]]", "", found[1]).strip())
    has_thousands = any(re.fullmatch(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?", row) for row in rows)
    return not has_thousands and all(row.count(",") == 2 for row in rows)


def split(text: str) -> tuple[np.ndarray, str]:
    """Return the numbers and the unit in a string such as "[1, 2, 3] deg/s"."""
    raised = re.sub(r"(?<=10)[⁻⁰¹²³⁴-⁹]+", lambda power: "^" + unicodedata.normalize("NFKC", power[0]), text)
    plain = re.sub(r"(?<=\d)\s*[x×*]\s*10\^\{?([+-]?\d+)\}?", r"e\1", raised.translate(PLAIN))
    comma = re.search(r"\d,\d", plain)
    if comma and not _is_in_rows(plain) and ("[" not in plain or re.search(r"\d,\s|;|\d\s+[-+\d]", plain)):
        raise ValueError(
            f'"{text}" has a comma inside a number; use a decimal point, no thousands separator, and ", "'
            " between values"
        )
    found = _VALUE.fullmatch(plain)
    if not found:
        raise ValueError(f'"{text}" does not start with a number')
    numbers, unit = found.groups()
    if re.fullmatch(_NUMBER, numbers):
        return np.array(float(numbers)), unit
    if (
        not re.fullmatch(rf"(?:{_NUMBER}(?![\d.+-])|[\[\](),;\s])*", numbers)
        or len(re.findall(r"[\[(]", numbers)) > 20
    ):
        raise ValueError(f'"{text}" is not a list of numbers')
    tokens = ",".join(
        token if token in "[]" else repr(float(token)) for token in re.findall(rf"{_NUMBER}|[\[\]]", numbers)
    )
    tokens = tokens.replace("[,", "[").replace(",]", "]")
    try:
        return np.array(json.loads(tokens if numbers[0] == "[" else f"[{tokens}]"), dtype=float), unit
    except ValueError:
        raise ValueError(f'"{text}" is not a list of numbers with rows of equal length') from None


def without_plus_minus(text: str) -> str:
    """Remove the leading plus-or-minus sign of a data sheet's range."""
    return re.sub(r"^\s*(?:±|\+/?-)", "", text.translate(PLAIN))


def one_count(numbers: np.ndarray, unit: str) -> tuple[np.ndarray, str]:
    """Return the size of a count and its unit, from a data sheet's sensitivity either way up. "LSB/deg/s" is per deg/s."""
    if found := re.fullmatch(rf"{_COUNT}\s*(?:/|per )\s*(.+)", unit, re.IGNORECASE):
        if not numbers.all():
            raise ValueError("a sensitivity cannot be zero")
        return 1 / numbers, found[1]
    return numbers, re.sub(rf"\s*(?:/| per )\s*{_COUNT}$", "", unit, flags=re.IGNORECASE)


def factor(unit: str, wanted: str, radians_implied: bool = False) -> float:
    """Return the factor that converts a value from `unit` to `wanted`, or raise ValueError if there is none."""
    size, dimensions = measure(unit)
    wanted_size, wanted_dimensions = measure(wanted)
    if radians_implied and "[angle]" not in dimensions:
        wanted_dimensions = {name: power for name, power in wanted_dimensions.items() if name != "[angle]"}
    if dimensions != wanted_dimensions:
        # Ounces and pounds are forces in "oz-in" of torque and masses in "oz-in^2". Only one can fit.
        if (forces := re.sub(r"(?i)\b(oz|lb)s?(?=in|ft|\b)", r"\1f", unit)) != unit:
            with contextlib.suppress(ValueError):
                return factor(forces, wanted, radians_implied)
        # Likewise "gm" is a gram in "gm-mm", where a gram metre does not fit.
        if (grams := re.sub(r"\bgm(?=[-·. *]+[cm]m)", "g", unit)) != unit:
            with contextlib.suppress(ValueError):
                return factor(grams, wanted, radians_implied)
        raise ValueError(f'"{unit}" does not convert to {wanted or "a plain number"}')
    return float(f"{size / wanted_size:.15g}")


def converts(unit: str, wanted: str) -> bool:
    """Return True if a value in `unit` can be given in `wanted`."""
    try:
        factor(unit, wanted)
    except ValueError:
        return False
    return True


def check_is_si(unit: Any) -> None:
    """Raise ValueError unless this is the name of a coherent SI unit."""
    if not isinstance(unit, str) or not math.isclose(measure(unit)[0], 1):
        raise ValueError(
            f'its unit must be an SI one, like "rad", "W" or "", not {unit!r}; convert in your function'
        )


def si_suffix(si_unit: str) -> str:
    """Return the ending of a column's name for values in this SI unit, such as "_rad_s"."""
    words = re.sub(r"\W+", "_", si_unit.replace("1/", "per ").replace("^", "")).strip("_")
    return "_" + words if words else ""


def column_unit(si_unit: str) -> str:
    """Return the unit in which a value is shown to people. Angles and rates go in degrees."""
    return si_unit.replace("rad", "deg") if si_unit in ("rad", "rad/s") else si_unit


def column_suffix(si_unit: str) -> tuple[str, float]:
    """Return the ending of a column's name in the shown unit, and the factor from SI to that unit."""
    return si_suffix(column_unit(si_unit)), 1.0 if column_unit(si_unit) == si_unit else 180 / math.pi
