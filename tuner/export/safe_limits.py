"""The range within which each gain may be changed in orbit, as `margins` found it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from tuner.export.evidence import studies_beside
from tuner.results.reader import Results

_MEANING = (
    "Safe limits: the least and the most of each number at which the requirements of phase {phases} were flown and"
    " still held, on {cases} cases. They hold for one change at a time, leave no room, and say nothing of other phases"
)


class Limits(NamedTuple):
    """For each of a parameter's numbers."""

    low: tuple[float, ...]
    high: tuple[float, ...]


class Measured(NamedTuple):
    rows: list[Any]  # several for a gain, where later phases were judged too
    meaning: list[str]
    cautions: list[str]


def measured_ranges(results: Results, phase: str, entry: Mapping[str, Any]) -> Measured:
    """Of these very gains. For each gain and each phase that judged it, the study with the most cases counts."""
    studies = [
        (judge, summary["ranges"])
        for folder, own in studies_beside(results, phase, "ranges")
        if own["flight_fingerprint"] == entry["flight_fingerprint"]
        for judge, summary in folder.summary["phases"].items()
        if summary.get("ranges")
    ]
    studies.sort(key=lambda pair: (pair[1]["cases"], not pair[1]["quick"]))
    found = {
        (judge, row["key"]): (row, study)
        for judge, study in studies
        for row in study["rows"]
        if row["phase"] == phase
    }
    if not found:
        return Measured([], [], [])
    rows, used = zip(*found.values(), strict=True)
    judges = " and ".join(dict.fromkeys(judge for judge, _ in found))
    return Measured(
        [row for row in rows if all(other["holds"] for other in rows if other["key"] == row["key"])],
        [_MEANING.format(phases=judges, cases=min(study["cases"] for study in used))],
        list(dict.fromkeys(text for study in used for text in study["cautions"])),
    )


def limits_of(
    key: str, numbers: tuple[float, ...], rows: Sequence[Any], on_board: Callable[[float], float]
) -> Limits | None:
    """A number that was not examined may not move."""
    own = [row for row in rows if row["gain"] == key]

    def ends() -> Iterator[list[float]]:
        for axis, number in enumerate(numbers):
            judged = [(row["low_held"], row["high_held"]) for row in own if (row["axis"] or 0) == axis]
            lows, highs = zip(*judged, strict=True) if judged else ((), ())
            yield sorted(map(on_board, (max(lows), min(highs)))) if judged else [number, number]

    return Limits(*zip(*ends(), strict=True)) if own else None
