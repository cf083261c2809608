"""Builds the gain table from a results folder, in on-board units and with its evidence."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tuner.errors import InputError, suggest
from tuner.export.actuators import ExportedCoils, ExportedWheels, read_actuators
from tuner.export.conditions import FROM_THE_ORBIT, condition_definitions
from tuner.export.cones import DERIVED_UNITS, avoided_cones, cone_definitions, cone_rows, derived_row
from tuner.export.conversion import Converter
from tuner.export.definitions import Constant, constants, definitions, frames, tolerances
from tuner.export.evidence import evidence
from tuner.export.modes import DEFINITIONS as MODE_DEFINITIONS
from tuner.export.modes import axis_rows, by_mode, mode_rows
from tuner.export.names import identifier, refuse_collisions
from tuner.export.neighbours import Neighbour, neighbours
from tuner.export.rows import Row
from tuner.export.safe_limits import SafeLimits, safe_limits
from tuner.export.sites import DEFINITION as SITE_DEFINITION
from tuner.export.sites import flown_sites, site_rows
from tuner.export.table import Entry, ExportTable, PhaseTable
from tuner.mission.onboard import is_identifier, read_onboard
from tuner.mission.problems import Problems
from tuner.mission.schema import keys
from tuner.mission.schema.plan import Export
from tuner.results.integrity import edited_file
from tuner.results.reader import Results
from tuner.results.schema import GainEntry

_SYMBOLS = "B: measured field; w: body rate; m: dipole command; all in body axes"


def _flips(stored: GainEntry, key: str) -> bool:
    """Return True if a gain takes the export's sign. Release 0.1.0 did not list the magnitudes, and had one."""
    return key in stored["gains"] and key not in stored.get("sizes", ["split"])


def _on_board(scale: float, flip: int, number: float) -> float:
    return (number if scale == 1 else float(f"{number * scale:.13g}")) * flip + 0.0


def _entries(
    phase: str,
    stored: GainEntry,
    inputs: Mapping[str, Any],
    converter: Converter,
    limits: SafeLimits | None = None,
) -> list[Entry]:
    sign = converter.onboard.signs.get(phase, 1)
    magnetic = "wheels" not in stored["drives"]
    rows: list[Row] = [("control_period_s", "timing", "s", stored["control_period_s"])]
    rows += [
        (name, kind, stored["units"][name], value)
        for kind, values in (("gain", stored["gains"]), ("setting", stored["settings"]))
        for name, value in values.items()
    ]
    rows += [derived_row(name, value) for name, value in stored["filter"].items()]
    rows += axis_rows(stored)
    models = (("w_target", "rad/s", stored["target_rate_rad_s"]), ("J", "kg m^2", stored["inertia_kg_m2"]))
    rows += [(name, "model", unit, value) for name, unit, value in models if value]
    sites = flown_sites(inputs)
    rows += mode_rows(stored, list(sites), converter)
    rows += site_rows(sites)
    rows += cone_rows(avoided_cones(stored, inputs))
    entries: list[Entry] = []
    for key, kind, si_unit, value in rows:
        if any(entry.key == key for entry in entries):
            raise InputError(
                f"phases.{phase}: two parameters would both be called {key}; rename a mode, a site or a cone"
            )
        scale, unit = converter.convert(si_unit, magnetic, key in stored["per_rate"])
        if key in (*stored["estimator_settings"], "J"):
            scale = 1.0
            unit = si_unit
        flip = sign if _flips(stored, key) else 1
        on_board = functools.partial(_on_board, scale, flip)
        numbers = tuple(map(on_board, np.ravel(value).tolist()))
        own = converter.onboard.names.get(f"{phase}.{key}")
        if own is not None and own and not is_identifier(own):
            raise InputError(
                f'export.names.{phase}.{key}: "{own}" is not an identifier; use letters, digits and'
                " underscores"
            )
        if own != "":
            entries.append(
                Entry(
                    key,
                    own or key,
                    kind,
                    unit,
                    numbers,
                    bool(own),
                    kind == "model" and np.asarray(value).dtype.kind == "i",
                    limits.of(key, numbers, on_board) if limits else None,
                    np.ndim(value) > 0,
                    scale * flip,
                )
            )
    refuse_collisions(
        ((f"{phase}.{entry.key}", entry.name) for entry in entries), "change one in export.names"
    )
    return entries


def _equation(stored: GainEntry, entries: Sequence[Entry], sign: int, converter: Converter) -> str:
    """Return the equation with the on-board names and sign, so that it can be held against the flight code."""
    written = {
        entry.key: (f"(-{entry.name})" if sign < 0 and _flips(stored, entry.key) else entry.name)
        for entry in entries
    }
    equation = re.sub(r"\w+", lambda word: written.get(word[0], word[0]), stored["equation"])
    equation = re.sub(r"= -\(-(\w+)\)", r"= +\1", equation)
    export = converter.export
    onboard = converter.onboard
    if "wheels" in stored["drives"] and not converter.is_si:
        scales = (
            f"B in T ({onboard.field_T:g} per {export.field_unit}), m in A m^2 ({onboard.dipole_A_m2:g} per"
            f" {export.dipole_unit})"
        )
        units = (
            f"Torque is in N m, so this equation takes {scales},\nand w in {export.angle_unit}/s beside a"
            " gain but in rad/s in cross(w, h)"
        )
    else:
        units = (
            f"B is in {export.field_unit}, w in {export.angle_unit}/s, m in {export.dipole_unit} and time"
            " in s"
        )
    aside = (
        "\nThe estimator's own equations and settings stay in SI"
        if stored["estimator_settings"] and not converter.is_si
        else ""
    )
    return f"{equation}\n{_SYMBOLS}\n{units}{aside}"


def _definitions(
    stored: GainEntry,
    inputs: Mapping[str, Any],
    coils: ExportedCoils | None,
    wheels: ExportedWheels | None,
    converter: Converter,
) -> list[str]:
    """Return a phase's definitions. One that does not hold in every mode names those in which it does."""
    said = {
        name: list(definitions(entry, own, coils, wheels, converter))
        for name, entry, own in by_mode(stored, inputs)
    }
    if not said:
        return list(definitions(stored, inputs, coils, wheels, converter))
    lines = {line: [name for name in said if line in said[name]] for own in said.values() for line in own}
    everywhere = sum(map(bool, said.values()))
    return [
        *MODE_DEFINITIONS,
        *(
            line if len(names) == everywhere else f"In {' and '.join(names)}: {line}"
            for line, names in lines.items()
        ),
    ]


def _operating_definitions(
    stored: GainEntry, inputs: Mapping[str, Any], converter: Converter
) -> Iterator[str]:
    """Yield the definitions of the sites, of the switches' conditions and of the cones, as far as a phase has them."""
    used = {switch["when"] for mode in stored.get("modes", ()) for switch in mode["switches"]}
    if used.intersection(FROM_THE_ORBIT):
        yield frames(inputs)
    if flown_sites(inputs):
        yield SITE_DEFINITION
    yield from condition_definitions(used)
    if (start := inputs["settings"]["start"]) and start.get("keep_estimator"):
        yield f"The estimator does not start afresh: it runs on from the end of phase {start['after']}"
    if cones := avoided_cones(stored, inputs):
        yield from cone_definitions(cones, converter)


def _with_onboard_names(line: str, stored: GainEntry, onboard: Mapping[str, str]) -> str:
    """Return a definition with the table's names in it."""
    # A plug-in's parameter may be called anything, so only these words are sure to be parameters.
    line = re.sub(
        r"\b(control_period_s|\w+ary_axis|w_target|J|split|rate_section|(sites?|cones|switch)_\w+)\b",
        lambda word: onboard.get(word[0], word[0]),
        line,
    )
    owners = [key.removesuffix("avoid_lag") for key in stored["filter"] if key.endswith("avoid_lag")]
    if not owners or not any(name in line for name in DERIVED_UNITS):
        return line
    # Each mode that steers round the cones has its own.
    return re.sub(
        rf"\b({'|'.join(DERIVED_UNITS)}|k_d|max_rate)\b",
        lambda word: " or ".join(onboard.get(owner + word[0], owner + word[0]) for owner in owners),
        line,
    )


def _phase_table(folders: Sequence[Neighbour], name: str, converter: Converter) -> PhaseTable:
    stored = folders[0].entries[name]
    inputs = folders[0].manifest["inputs"][name]
    if stored.get("stays_in_si"):
        in_si = converter.export.model_copy(
            update={
                f"{kind}_unit": Export.model_fields[f"{kind}_unit"].default
                for kind in ("field", "dipole", "angle")
            }
        )
        converter = Converter(in_si, replace(converter.onboard, field_T=1.0, dipole_A_m2=1.0, angle_rad=1.0))
    limits = safe_limits(
        folders, name, {entry.key: entry.name for entry in _entries(name, stored, inputs, converter)}
    )
    entries = _entries(name, stored, inputs, converter, limits)
    sign = converter.onboard.signs.get(name, 1)
    shown = evidence(folders, name)
    coils, wheels = read_actuators(inputs, stored["drives"])
    numbers = constants(inputs, coils, wheels, converter)
    onboard = {entry.key: entry.name for entry in entries}
    for mode, _, own in by_mode(stored, inputs):
        numbers |= {
            f"{mode}_{name}": constant for name, constant in constants(own, None, None, converter).items()
        }
    lines = [
        *_definitions(stored, inputs, coils, wheels, converter),
        *_operating_definitions(stored, inputs, converter),
    ]
    defined = [_with_onboard_names(line, stored, onboard) for line in dict.fromkeys(lines)]
    defined += [
        f'These gains were simulated with your torque "{own}"' for own in stored.get("plugin_torques", ())
    ]
    defined += limits.definitions
    if sign < 0 and inputs["laws"][0]["plugin_sha256"]:
        defined.append("Sign: the table's gains are the negatives of those that the plug-in was given")
    # The equation still names what the table leaves out, under its own name and with its own sign.
    plain = Converter(converter.export, replace(converter.onboard, names={}, signs={}))
    numbers |= {
        entry.key: Constant(entry.value, entry.unit)
        for entry in _entries(name, stored, inputs, plain)
        if entry.key not in onboard
    }
    warnings = [*shown.warnings, *limits.warnings]
    if sign < 0 and stored["gains"] and not any(_flips(stored, key) for key in stored["gains"]):
        warnings.append(f"phase {name}: export.sign changes nothing, since no gain of this law has a sign")
    return PhaseTable(
        name=name,
        identifier=identifier(name),
        law=stored["law"],
        variant=stored["variant"],
        estimator=stored["estimator"],
        sign=sign,
        equation=_equation(stored, entries, sign, converter),
        verdict=shown.verdict,
        cases=shown.cases,
        parameters=tuple(entries),
        warnings=tuple(warnings),
        requirements=shown.requirements,
        definitions=tuple(defined),
        constants=numbers,
        coils=coils,
        wheels=wheels,
        tolerances=tolerances(stored),
        modes=tuple(
            {
                key: value
                for key, value in mode.items()
                if key in ("name", "law", "variant", "like", "switches")
            }
            for mode in stored.get("modes", ())
        ),
        safe_limit_cases=tuple(
            cases._asdict() | {"parameters": labels} for cases, labels in limits.cases.items()
        ),
    )


def read_table(
    results: Results, phases: Sequence[str] = (), overrides: Mapping[str, Any] | None = None
) -> ExportTable:
    """Return a folder's gain table, and refuse a folder that was edited."""
    if not (results.path / "gains.json").is_file():
        raise InputError(
            f"{results.path}: it holds no gains; export a finished tune, montecarlo or run folder, or points/N"
            " within a tuned sweep's"
        )
    if edited := edited_file(results):
        raise InputError(
            f"{results.path}: {edited} was edited or damaged after the run, so its numbers are not the tested ones."
            " Run the same command again to restore it. Test other gains with `tuner montecarlo --gains`, and"
            " change export keys with --set"
        )
    folders = neighbours(results)
    stored = folders[0].entries
    for name in phases:
        if name not in stored:
            raise InputError(f"--phase {name}: the folder has no such phase; {suggest(name, stored)}")
    for dotted in overrides or ():
        if not dotted.startswith("export."):
            raise InputError(
                f"--set {dotted}: only export keys can change here, like --set export.field_unit=nT"
            )

    problems = Problems()
    export = problems.read(
        Export,
        keys.overridden({"export": results.manifest["export"]}, overrides or {})["export"],
        ("export",),
    )
    onboard = export and read_onboard(export, list(results.manifest["inputs"]), problems)
    problems.stop_if_any()
    assert export and onboard
    for dotted in onboard.names:
        phase, _, key = dotted.rpartition(".")
        known = (
            [
                entry.key
                for entry in _entries(
                    phase,
                    stored[phase],
                    results.manifest["inputs"][phase],
                    Converter(export, replace(onboard, names={})),
                )
            ]
            if phase in stored
            else []
        )
        if phase not in results.manifest["inputs"] or (phase in stored and key not in known):
            raise InputError(
                f"export.names.{dotted}: write PHASE.PARAMETER;"
                f" {suggest(key, known) if known else suggest(phase, stored)}"
            )

    converter = Converter(export, onboard)
    tables = [_phase_table(folders, name, converter) for name in stored if not phases or name in phases]
    manifest = results.manifest
    return ExportTable(
        manifest["mission"],
        manifest["mission_fingerprint"],
        manifest["tool_version"],
        manifest["seed"],
        tuple(tables),
        converter,
        tuple(problems.warnings) if overrides else (),
    )
