"""Takes a column's name apart into what it measures, its axis and its unit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from tuner.inputs import units

_ANGLES = {"rad": "rad", "radian": "rad", "radians": "rad", "mrad": "mrad", "rev": "rev", "mdeg": "mdeg"}
_ANGLES |= dict.fromkeys(("deg", "degree", "degrees"), "deg")
_SECONDS = ("s", "sec", "secs", "second", "seconds")
_PER = dict.fromkeys((*_SECONDS, "ps", "s1"), "s") | {"h": "h", "hr": "h", "min": "min"}
_PER |= dict.fromkeys(("s2", "sec2", "ss"), "s^2")
_PREFIXES = {"": "", "m": "m", "milli": "m", "u": "u", "micro": "u", "n": "n", "nano": "n"}
_PREFIXED = dict.fromkeys(_SECONDS, "s") | {"t": "T", "tesla": "T", "g": "gauss", "gauss": "gauss"}
_PREFIXED |= {"am2": "A m^2", "nm": "N m", "nms": "N m s"}
# Names lose the case and the punctuation of their units, so these go by letters and digits alone.
_SPELLINGS = (
    {a + p: f"{angle}/{per}" for a, angle in _ANGLES.items() for p, per in _PER.items()}
    | {p + u: prefix + unit for p, prefix in _PREFIXES.items() for u, unit in _PREFIXED.items()}
    | {"dps": "deg/s", "mdps": "mdeg/s", "rpm": "rpm", "rpms": "rpm/s", "rpmsec": "rpm/s"}
    | dict.fromkeys(("min", "minutes"), "min")
    | dict.fromkeys(("h", "hr", "hours"), "h")
    | {"days": "day", "millis": "ms", "micros": "us", "counts": "counts", "lsb": "counts"}
    | {"deg": "deg", "rad": "rad", "degc": "degC", "ms2": "m/s^2"}
)
_GLUED = re.compile(
    r"^(w|g|b|m|h|q|gyro?|rates?|omega|mag|magn|magnet[a-z]*|compass|mtq|rw|wheel|quat|dipole|field)([xyzw])$"
)
_AXIS_FIRST = re.compile(r"^([xyz])(mag|gyro|rate|field|b|m|h)$")
_SCALAR = ("w", "s", "r", "scalar", "real")


def word_set(words: str) -> frozenset[str]:
    """Return the set of the words in a string that separates them with spaces."""
    return frozenset(words.split())


def short_list(names: Sequence[str], most: int = 12) -> str:
    """Return the first few names for a message, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


FIELD_WORDS = word_set(
    "b mag magn magnet magnetic magnetometer magnetometers magfield bfield mgm mtm tam field compass"
)


@dataclass(frozen=True)
class Name:
    """The parts of a column's name."""

    words: tuple[str, ...]  # without the axis and the unit
    axis: str  # x, y, z, w, a number, or empty
    unit: str | None


@lru_cache(maxsize=4096)
def unit_named(text: str) -> str | None:
    """Return the unit that a spelling such as "dps" or "nT" stands for, or None."""
    plain = text.lower().translate(
        str.maketrans({"µ": "u", "μ": "u", "°": "deg", "º": "deg", "²": "2", "¹": "1"})
    )
    unit = _SPELLINGS.get(re.sub(r"[\W_]|per", "", plain))
    return None if unit and "/" in plain and "/" not in unit else unit  # %/s is no time


def factor(unit: str, si_unit: str) -> float:
    """Return the factor to SI from a unit as a log spells it, or from the size of a count, like "0.15 uT"."""
    size, name = units.split(unit) if re.match(r"\s*\.?\d", unit) else (1.0, unit)
    return float(size) * units.factor(unit_named(name) or name, si_unit)


def converts(unit: str, si_unit: str) -> bool:
    """Return True if the unit has the dimensions of `si_unit`."""
    try:
        factor(unit, si_unit)
    except (ValueError, TypeError):
        return False
    return True


def words_in(text: str) -> list[str]:
    """Split a name into lower-case words and numbers, also where its case changes."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text.replace("ω", "w"))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def _without_unit(text: str) -> tuple[str, str | None]:
    if (found := re.fullmatch(r"(.*?)[\[({]([^\[\]]*)[\])}]\s*", text)) and not re.fullmatch(
        r"\d|[xyzwXYZW]", found[2]
    ):
        inside = found[2].strip()
        if re.fullmatch(r"[-\s]*", inside):
            return found[1], None
        if unit_named(inside) or re.search(r"[/%]|^[\d.]+ ?\w*[TG]$", inside):
            return found[1], unit_named(inside) or inside
    for gap in re.finditer(r"(?:[^\w°]|_)+|(?<=[xyzXYZ\d])(?=[a-zA-Z]{2})", text):
        before = text[: gap.start()]
        after = text[gap.end() :]
        if before and (unit := unit_named(after)):
            return re.sub(r"[\W_]in$", "", before), unit
    return text, None


@lru_cache(maxsize=4096)
def parse_name(text: str) -> Name:
    """Split a column's name, such as "Gyro X (deg/s)", into its words, its axis and its unit."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    if element := re.fullmatch(r"(.+)\[(\d+)\]", text):  # The array's own name may end in a unit.
        bare, unit = _without_unit(element[1])
        return Name(tuple(words_in(bare)), str(int(element[2])), unit)
    bare, unit = _without_unit(text)
    words = " ".join(_GLUED.sub(r"\1 \2", _AXIS_FIRST.sub(r"\1 \2", word)) for word in words_in(bare)).split()
    of_quaternion = bool({"q", "quat", "quaternion", "attitude", "orientation"} & set(words))
    if of_quaternion and len(words) > 1 and words[-1] in _SCALAR:
        return Name(tuple(words[:-1]), "w", unit)
    if words in (["p"], ["q"], ["r"]) and unit and converts(unit, "rad/s"):
        return Name(("rate",), "xyz"["pqr".index(words[0])], unit)
    if words == ["w"]:
        return Name((), "w", unit)
    letters = {"x": "x", "y": "y", "z": "z", "roll": "x", "pitch": "y", "yaw": "z"}
    indices = [at for at, word in enumerate(words) if word in letters]
    if indices := indices or [at for at, word in enumerate(words) if word.isdecimal()]:
        axis = words.pop(indices[-1])
        return Name(
            tuple(word for word in words if word != "axis"), letters.get(axis) or str(int(axis)), unit
        )
    return Name(tuple(words), "", unit)
