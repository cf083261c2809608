"""Loads the mission of a results folder again, since flight code is made from the simulator's own functions."""

from pathlib import Path

import numpy as np

from tuner.errors import InputError
from tuner.mission.mission import Mission, Origin, load_plugins
from tuner.mission.scenario import Scenario
from tuner.results.commands import command_line
from tuner.results.provenance import resolved_inputs
from tuner.results.reader import Results
from tuner.simulation.gains import GainTable


def tested_phases(results: Results) -> tuple[dict[str, Scenario], GainTable]:
    """Return a folder's phases and their gains, after checking that they are still what was simulated."""
    manifest = results.manifest
    again = command_line(
        ["montecarlo", *manifest.get("mission_arguments", ["MISSION"]), "--gains", results.path]
    )
    if "mission_source" not in manifest:
        raise InputError(
            f"{results.path}: an earlier release wrote it; run `{again}`, and export that folder"
        )
    paths = tuple(map(Path, manifest["plugin_paths"]))
    for path in paths:
        # Opening a folder that somebody has sent must not run code that came with it.
        if not path.is_file() or path.resolve().is_relative_to(results.path.resolve()):
            raise InputError(
                f"{path}: flight code needs this plug-in, outside the results; restore it, or run `{again}`"
            )
    origin = Origin(Path(manifest["mission"]), plugin_paths=paths, plugged=load_plugins(paths))
    mission = Mission(manifest["mission_source"], origin)
    for name, inputs in resolved_inputs(mission).items():
        stored = manifest["inputs"][name]
        if changed := [part for part in inputs if inputs[part] != stored.get(part)]:
            raise InputError(
                f"{results.path}: the {changed[0]} of phase {name} would no longer be what was simulated, because a"
                f" plug-in or tuner has changed; run `{again}`, and export that folder"
            )
    entries = results._gain_file()["phases"]
    values = {
        phase: {
            name: np.array(value, dtype=float) for name, value in (entry["gains"] | entry["settings"]).items()
        }
        for phase, entry in entries.items()
    }
    return dict(mission._scenarios), values
