"""The range within which each gain may be changed in orbit, as `margins` found it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from tuner.export.evidence import studies_beside
from tuner.results.reader import Results

MEANING = (
    "Safe limits: the least and the most of each number at which the requirements were flown and still held, on"
    " {cases} cases. They hold for one change at a time, and leave no room"
)


class Limits(NamedTuple):
    """For each of a parameter's numbers."""

    low: tuple[float, ...]
    high: tuple[float, ...]


def measured_ranges(
    results: Results, phase: str, entry: Mapping[str, Any]
) -> tuple[list[Any], int, list[str]]:
    """The rows of these very gains, the fewest cases behind one, and the cautions. The closest study wins."""
    studies = [
        summary["ranges"]
        for _, summary in studies_beside(results, phase, "ranges")
        if summary["flight_fingerprint"] == entry["flight_fingerprint"]
    ]
    studies.sort(key=lambda study: (not study["quick"], study["cases"]))
    found = {row["label"]: (row, study) for study in studies for row in study["rows"] if row["gain"]}
    used = [study for _, study in found.values()]
    cautions = [text for study in used for text in study["cautions"]]
    rows = [row for row, _ in found.values() if row["holds"]]
    return rows, min((study["cases"] for study in used), default=0), list(dict.fromkeys(cautions))


def limits_of(
    key: str, numbers: tuple[float, ...], rows: Sequence[Any], on_board: Callable[[float], float]
) -> Limits | None:
    """A number that was not examined may not move."""
    own = {row["axis"] or 0: row for row in rows if row["gain"] == key}

    def ends() -> Iterator[list[float]]:
        for axis, number in enumerate(numbers):
            yield sorted(
                on_board(own[axis][f"{end}_held"]) if axis in own else number for end in ("low", "high")
            )

    return Limits(*zip(*ends(), strict=True)) if own else None
