"""A phase's modes in an export. Their table is made of plain numbers, so that every format carries it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

from tuner.export.conversion import Converter
from tuner.export.rows import Row
from tuner.flight.switching import WHEN
from tuner.results.schema import Control, GainEntry

DEFINITIONS = (
    "mode_NAME is each mode's number, and first_mode the one to start in. Switch i leads from mode switch_from[i] to"
    " switch_to[i], and they are tried in that order. switch_above[i] is 1 for > and 0 for <; switch_threshold[i] and"
    " switch_hold[i] repeat the named settings, in their units",
    "switch_when[i] is " + ", ".join(f"{number} for {when}" for number, when in enumerate(WHEN)),
    "rate = |w|; pointing: the angle between this mode's primary and primary_axis, or its line if either way counts,"
    " and neither above nor below while its reading is not valid, like rate;"
    " wheels: the largest |h_i| / h_max_i; time: since this mode"
    " was entered; the rest, unless defined below: the sensors' flags",
    "In a mode's equation, primary_axis, secondary_axis and a constant w_target are those with the mode's name before them",
)


def axis_rows(control: Control, prefix: str = "") -> Iterator[Row]:
    """Yield the body axes that a phase or a mode points."""
    if control["primary_axis_body"]:
        yield f"{prefix}primary_axis", "axis", "", control["primary_axis_body"]
    if control["secondary_axis_body"]:
        yield f"{prefix}secondary_axis", "axis", "", control["secondary_axis_body"]


def mode_rows(stored: GainEntry, sites: Sequence[str], converter: Converter) -> Iterator[Row]:
    """Yield the rows that describe a phase's modes and switches. `sites` are in the order of their numbers."""
    modes = stored.get("modes", ())
    numbers = {mode["name"]: at for at, mode in enumerate(modes)}
    yield from ((f"mode_{name}", "model", "", number) for name, number in numbers.items())
    for mode in modes:
        yield from axis_rows(mode, f"{mode['name']}_")
        if mode["target_rate_rad_s"]:
            yield f"{mode['name']}_w_target", "model", "rad/s", mode["target_rate_rad_s"]
    if modes:
        yield "first_mode", "model", "", stored["first_mode"]

    def on_board(name: str | None) -> float:
        return (
            float(f"{stored['settings'][name] * converter.convert(stored['units'][name])[0]:.13g}")
            if name
            else 0.0
        )

    switches = [
        (
            at,
            numbers[s["to"]],
            WHEN.index(s["when"]),
            int(s["side"] == "above"),
            on_board(s["threshold"]),
            on_board(s["hold"]),
        )
        for at, mode in enumerate(modes)
        for s in mode["switches"]
    ]
    for name, column in zip(
        ("from", "to", "when", "above", "threshold", "hold"), zip(*switches, strict=True), strict=False
    ):
        yield f"switch_{name}", "model", "s" if name == "hold" else "", column
    listed = [switch for mode in modes for switch in mode["switches"]]
    # Only a phase that switches on a pass has these, so that other tables keep their layout.
    if any("site" in switch for switch in listed):
        yield "switch_site", "model", "", [sites.index(s["site"]) if "site" in s else -1 for s in listed]
        yield "switch_lead", "model", "s", [float(s.get("lead_s", 0.0)) for s in listed]


def by_mode(stored: GainEntry, inputs: Mapping[str, Any]) -> Iterator[tuple[str, GainEntry, dict[str, Any]]]:
    """Yield each mode's name, with the phase's entry and inputs as they would be if it ran alone."""
    for mode in stored.get("modes", ()):
        yield mode["name"], cast(GainEntry, {**stored, **mode}), {**inputs, **inputs["modes"][mode["name"]]}
