"""Reads the law of a phase or a mode, that law's gains and settings, and its target."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.environment.sites import Place
from tuner.errors import suggest
from tuner.flight import DIPOLE_LEARNER, ESTIMATORS, LAWS
from tuner.inputs import units
from tuner.inputs.fields import Choice, plain_word
from tuner.inputs.profile import read_profile
from tuner.mission.parameters import Parameter, offset_caution, read_parameter
from tuner.mission.problems import Problems
from tuner.mission.schema.keys import NEWER_KEYS, Path
from tuner.mission.schema.plan import Aim, ModeKeys, Phase, TargetKeys
from tuner.model.cases import Nominal
from tuner.model.gains import Gain
from tuner.model.law import Estimator, Law

_SETTING_MARK = "setting "
_NOWHERE = {"latitude": 0.0, "longitude": 0.0, "altitude": 0.0}  # It lets the other checks go on.
_COILS_CURE = "it is for unloading, so add [magnetorquers], or remove it"


def built_in_laws(source: Mapping[str, Any]) -> list[Law]:
    """Return the built-in laws. Of a law's forms with and without coils or cones, only those that suit the mission."""
    cones = source.get("keep_out")
    tables = cones.values() if isinstance(cones, dict) else ()
    avoids = any(isinstance(table, dict) and table.get("avoid") is True for table in tables)
    laws = _suited(LAWS, lambda law: law.drives_coils == ("magnetorquers" in source))
    return _suited(laws, lambda law: law.traits.avoids_cones == avoids)


def _suited(laws: Sequence[Law], suits: Callable[[Law], bool]) -> list[Law]:
    """Return the forms that suit, and every form of a law that has none which does."""
    names = {law.name for law in laws if suits(law)}
    return [law for law in laws if suits(law) or law.name not in names]


def with_own_settings(table: Any, laws: Sequence[Law]) -> Any:
    """Return a phase's or a mode's table, with a mark on each key that is really a setting of its plug-in law.

    A plug-in may be older than a key of the same name, and then keeps that name.
    """
    if not isinstance(table, dict):
        return table
    settings = {
        name for law in laws if law.digest and _is_named(law, table.get("law")) for name in law.settings
    }
    marked = {
        _SETTING_MARK + name if name in settings & NEWER_KEYS else name: raw for name, raw in table.items()
    }
    if isinstance(modes := table.get("modes"), dict):
        marked["modes"] = {name: with_own_settings(mode, laws) for name, mode in modes.items()}
    return marked


def _is_named(law: Law, written: Any) -> bool:
    return plain_word(law.name).replace("-", "") == plain_word(str(written or "")).replace("-", "")


def _can_read(name: str, gain: Gain, raw: Any) -> bool:
    try:
        read_parameter(name, gain, raw, 1.0, {})
    except ValueError:
        return False
    return True


def _keys_taken(law: Law, phase: Phase | ModeKeys) -> int:
    """Return how many of the given gains and settings this form of a law takes."""
    gains = phase.gains if isinstance(phase.gains, dict) else {}
    readable = sum(_can_read(name, law.gains[name], raw) for name, raw in gains.items() if name in law.gains)
    return readable + len(law.settings.keys() & (phase.model_extra or {}).keys())


def _needs_coils(law: Law, name: str) -> bool:
    """Return True if the law would have this gain or setting on a spacecraft with coils."""
    forms = (other for other in LAWS if other.name == law.name and other.drives_coils)
    return not law.drives_coils and any(name in other.parameters for other in forms)


def _read_gain(law: Law, name: str, gain: Gain, raw: Any, period_s: float, nominal: Nominal) -> Parameter:
    """Read a gain or a setting. If it has the unit of another law's gain, the error names that law."""
    try:
        return read_parameter(name, gain, raw, period_s, nominal)
    except ValueError as error:
        rivals = (
            other for other in LAWS if other.name != law.name and other.drives_wheels == law.drives_wheels
        )
        # A bare number suits both units, and so names neither law.
        fitting = (
            other
            for other in rivals
            if name in other.gains
            and _can_read(name, other.gains[name], raw)
            and not _can_read(name, replace(other.gains[name], unit=gain.unit), raw)
        )
        if names := dict.fromkeys(f'"{other.name}"' for other in fitting):
            raise ValueError(f"{error}. In that unit it is a gain of law = {' or '.join(names)}") from None
        raise


def find_law(phase: Phase | ModeKeys, laws: Sequence[Law], where: Path, problems: Problems) -> Law | None:
    """Return the law and variant that a phase or a mode names. If there is none, report it and return None."""
    named = [law for law in laws if _is_named(law, phase.law)]
    if not named:
        cure = suggest(phase.law or "", dict.fromkeys(law.name for law in laws))
        problems.error(
            (*where, "law"), f'there is no law "{phase.law}" (your own needs --plugin FILE); {cure}'
        )
        return None
    if phase.variant is None:
        plain = [law for law in named if law.variant == named[0].variant]
        return max(plain, key=lambda law: _keys_taken(law, phase)) if plain[1:] else plain[0]
    with problems.at((*where, "variant")):
        if not named[0].variant:
            raise ValueError(f"{named[0].name} has no variants; remove it")
        variant = Choice(tuple(law.variant for law in named)).read(
            phase.variant.lower().replace("ised", "ized")
        )
        return next(law for law in named if law.variant == variant)
    return None


def written_keys(source: Mapping[str, Any]) -> frozenset[str]:
    """Return a parsed mission's sections, their keys as "gyro.noise", and the items of its lists as "gyro.0"."""
    found = set(source)
    for name, raw in source.items():
        if isinstance(raw, list):
            found |= {f"{name}.{at}" for at in range(len(raw))}
        for table in raw if isinstance(raw, list) else [raw]:
            if isinstance(table, dict):
                found |= {f"{name}.{inner}" for inner in table if not inner.isdigit()}
    return frozenset(found)


def estimator_of(phase: Phase, sections: Collection[str]) -> Estimator | None:
    """Return the phase's estimator, made for the sensors among the mission's `written_keys`."""
    estimator = ESTIMATORS.get(phase.estimator)
    return estimator.with_sensors(frozenset(sections)) if estimator and estimator.with_sensors else estimator


def helpers_of(phase: Phase, sections: Collection[str]) -> list[Law]:
    """Return what runs on board beside the law."""
    learner = DIPOLE_LEARNER if phase.learn_dipole else None
    return [helper for helper in (estimator_of(phase, sections), learner) if helper]


def read_parameters(
    phase: Phase | ModeKeys,
    law: Law,
    helpers: Sequence[Law],
    period_s: float,
    nominal: Nominal,
    where: Path,
    problems: Problems,
) -> dict[str, Parameter]:
    """Return the gains and settings of a law and the settings of its helpers, and report unknown ones."""
    settings = {name: setting for part in (law, *helpers) for name, setting in part.settings.items()}
    gains = phase.gains or {}
    extra = {name.removeprefix(_SETTING_MARK): raw for name, raw in (phase.model_extra or {}).items()}
    if not isinstance(gains, dict):
        problems.error((*where, "gains"), "it must be a table, like gains.k = 3e4")
        return {}
    for name in gains.keys() - law.gains.keys():
        cure = (
            f"it is a setting, so write {name} without gains."
            if name in settings
            else suggest(name, law.gains)
        )
        if _needs_coils(law, name):
            cure = _COILS_CURE
        problems.error((*where, "gains", name), f"{law.name} has no such gain; {cure}")
    for name in extra.keys() - settings.keys():
        cure = (
            f"it is a gain, so write gains.{name}"
            if name in law.gains
            else suggest(name, [*type(phase).model_fields, *settings])
        )
        if _needs_coils(law, name):
            cure = _COILS_CURE
        if name == "keep_estimator":
            cure = "it belongs to the hand-over, so write start.keep_estimator"
        problems.error((*where, name), f"unknown key for {law.name}; {cure}")
    found = {}
    for declared, given, table in ((law.gains, gains, (*where, "gains")), (settings, extra, where)):
        for name, gain in declared.items():
            with problems.at((*table, name)):
                units.measure(gain.unit)  # a plug-in may declare anything
                found[name] = _read_gain(law, name, gain, given.get(name), period_s, nominal)
    for name in sorted(extra.keys() & found.keys()):
        if caution := offset_caution(name, extra[name], found, period_s):
            problems.warn((*where, name), caution)
    return found


def why_no_site(name: str, sites: Mapping[str, Place]) -> str:
    """Return the error for a name that is not among the sites."""
    cure = suggest(name, sites) if sites else f"add a [sites.{name}] section with its latitude and longitude"
    return f'there is no site "{name}"; {cure}'


def _with_places(
    target: TargetKeys, sites: Mapping[str, Place], where: Path, problems: Problems
) -> TargetKeys:
    """Return a target with the place of each site that it names."""
    for role in ("primary", "secondary"):
        aim = getattr(target, role)
        if aim and isinstance(aim.toward, dict) and "site" in aim.toward:
            name = aim.toward["site"]
            if name not in sites:
                problems.error((*where, "target", role, "toward"), why_no_site(name, sites))
            place = sites.get(name, _NOWHERE)
            target = target.model_copy(update={role: aim.model_copy(update={"toward": place})})
    return target


def read_target(
    target: TargetKeys,
    law: Law,
    inertia_kg_m2: np.ndarray,
    sites: Mapping[str, Place],
    where: Path,
    problems: Problems,
) -> tuple[TargetKeys, np.ndarray | None]:
    """Check a target, and return it with its defaults filled in, and the rows of its profile if it has one."""
    target = _with_places(target, sites, where, problems)
    profile = None
    if target.profile is not None:
        with problems.at((*where, "target", "profile")):
            profile = read_profile(target.profile)
        axes = {"primary": Aim(body=(0, 0, 1)), "secondary": Aim(body=(1, 0, 0))}
        target = target.model_copy(update={name: getattr(target, name) or aim for name, aim in axes.items()})
    elif law.traits.default_aim and target.primary is None:
        target = target.model_copy(update={"primary": Aim(**law.traits.default_aim(inertia_kg_m2))})
    for name, aim in (("primary", target.primary), ("secondary", target.secondary)):
        if aim and (aim.toward is None) == (target.profile is None):
            problems.error(
                (*where, "target", name, "toward"),
                'give either toward = "nadir" (or another direction), or a target.profile',
            )
    if target.secondary and target.secondary.either_way:
        problems.error(
            (*where, "target", "secondary", "either_way"), "only the primary can point either way; remove it"
        )
    if target.secondary and not target.primary:
        problems.error((*where, "target", "secondary"), "there is no primary; call this one target.primary")
    elif (
        target.secondary
        and target.primary
        and (
            np.linalg.norm(np.cross(target.primary.body, target.secondary.body)) < 1e-3
            or (profile is None and target.primary.toward == target.secondary.toward)
        )
    ):
        problems.error(
            (*where, "target", "secondary"),
            "it is parallel to the primary, so it fixes nothing; choose another vector",
        )
    return target, profile
