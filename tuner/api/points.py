"""Gives a mission the hardware of the sweep's point that `--gains` and `--point` name."""

from collections.abc import Mapping
from pathlib import Path

from tuner.campaign.grid import mission_at
from tuner.errors import InputError
from tuner.mission.mission import Mission
from tuner.mission.schema.keys import parse_value
from tuner.results.commands import mission_words, setting_text, words_to_simulate
from tuner.results.gain_file import GainSource
from tuner.results.points import design_fingerprint, is_sweep, stored_point, sweep_holding
from tuner.results.quoting import shell_words
from tuner.results.reader import Results


def mission_of_point(
    mission: Mission, source: GainSource | None, point: int | None, warnings: list[str]
) -> Mission:
    """Return the mission with the keys of a sweep's point set, or unchanged if the gains are no sweep's.

    An override wins over the point, unless the sweep had it too: there the point won over it.
    """
    if source is None or isinstance(source, Mapping):
        return mission
    folder = source.path if isinstance(source, Results) else Path(source)
    if sweep := sweep_holding(folder):
        number = int(folder.resolve().name)
        if stored_point(sweep, number)["design_fingerprint"] != design_fingerprint(mission):
            warnings.append(
                f"--gains {folder}: this takes the gains of point {number} without its hardware; for both, use"
                f" {shell_words(['--gains', sweep, '--point', number])}"
            )
    if not is_sweep(folder):
        return mission
    stored = stored_point(folder, point)
    of_sweep = Results(folder).manifest["mission_arguments"]
    own = {
        dotted: value
        for dotted, value in mission._origin.overrides.items()
        if f"{dotted}={setting_text(value)}" not in of_sweep
    }
    try:
        settings = {dotted: parse_value(text) for dotted, text in stored["settings"].items()}
        changed = mission_at(mission, settings).with_overrides(own)
    except InputError as error:
        raise InputError(f"--point {point}: its keys do not suit this mission: {error}") from None
    if design_fingerprint(changed) != stored["design_fingerprint"]:
        warnings.append(
            f"--point {point}: the mission or a --set differs from the sweep's, so the point's verdict does not"
            f" hold here; the sweep had {shell_words(of_sweep)}"
        )
    return changed


def words_for_point(mission: Mission, folder: str, point: int) -> list[str]:
    """Return the arguments that simulate a sweep's point. Its own keys need no `--set`."""
    at_point = mission_of_point(mission, folder, point, [])
    words = words_to_simulate(at_point, folder, point)
    # An override of a searched gain was only a start, and that gain has to be set again.
    if words[:-4] != mission_words(at_point):
        return words
    return [*mission_words(mission), *words[-4:]]
