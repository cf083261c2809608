"""Collects what is wrong with a mission, so that it can all be said at once."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from tuner.errors import InputError, suggest
from tuner.inputs.remarks import check_side
from tuner.mission.schema.keys import Path, kind_at, line_numbers, section_at, split_key

_Section = TypeVar("_Section", bound=BaseModel)
_EXPECTED = {
    "model_type": "it must be a table of keys",
    "dict_type": "it must be a table",
    "tuple_type": "it must be a list of tables, each under a header in double brackets",
    "string_type": "it must be text, in quotes",
    "bool_type": "it must be true or false, without quotes",
}


class Problems:
    """The errors and warnings about one mission, each with its key and its line in the file."""

    def __init__(self, file: str = "", text: str = "", overrides: Sequence[str] = ()) -> None:
        self.file = file
        self._text = text
        self._overrides = [split_key(dotted) for dotted in overrides]
        self.errors: dict[str, int] = {}
        self.warnings: list[str] = []
        self._moved: dict[Path, Path] = {}

    def _describe(self, where: str | Path, message: str) -> tuple[str, int]:
        path = split_key(where) if isinstance(where, str) else where
        path = next(
            ((*new, *path[len(old) :]) for old, new in self._moved.items() if path[: len(old)] == old), path
        )
        lines = line_numbers(self._text)
        line = next((lines[path[:length]] for length in range(len(path), 0, -1) if path[:length] in lines), 0)
        origin = f"{self.file}, line {line}" if line else self.file
        if any(
            path[: len(given)] == given[: len(path)]
            for given in self._overrides
            if len(path) > 1 or path not in lines
        ):
            origin = "override"
        return f"{origin + ': ' if origin else ''}{'.'.join(path)}: {message}", line

    def error(self, where: str | Path, message: str) -> None:
        """Record an error about a key. The mission is refused at the next `stop_if_any`."""
        if len(self.errors) < 100:
            text, line = self._describe(where, message)
            self.errors[text] = line

    def warn(self, where: str | Path, message: str) -> None:
        """Record a warning about a key, unless the same one is already there."""
        text = self._describe(where, message)[0]
        if text not in self.warnings:
            self.warnings.append(text)

    @contextmanager
    def at(self, where: str | Path) -> Iterator[None]:
        """Return a context in which a ValueError becomes an error about this key."""
        try:
            yield
        except ValueError as error:
            self.error(where, str(error))

    @contextmanager
    def in_mode(self, phase: str, modes: Mapping[str, str]) -> Iterator[None]:
        """Return a context in which each key of the phase is reported as its mode's, while that is checked as a phase."""
        self._moved = {
            ("phases", phase, key): ("phases", phase, "modes", mode, key) for key, mode in modes.items()
        }
        try:
            yield
        finally:
            self._moved = {}

    def read(
        self, section: type[_Section], raw: Any, where: Path, orbit_period_s: float | None = None
    ) -> _Section | None:
        """Validate a table as a section and return it, or record its errors and return None."""
        try:
            found = section.model_validate(raw, context={"orbit_period_s": orbit_period_s})
        except ValidationError as invalid:
            for error in invalid.errors():
                path = (*where, *map(str, error["loc"]))
                self.error(path, _explain(path, error))
            return None
        self._check_wording(raw, where)
        return found

    def _check_wording(self, raw: Any, where: Path) -> None:
        """Report the values in a valid table that contradict their keys, or that may be meant otherwise."""
        kind = kind_at(where)
        if kind and (caution := kind.caution(raw)):
            self.warn(where, caution)
        if isinstance(raw, str):
            with self.at(where):
                check_side(where[-2] if where[-1] == "value" else where[-1], raw)
        elif isinstance(raw, dict | list):
            for name, inner in raw.items() if isinstance(raw, dict) else enumerate(raw):
                self._check_wording(inner, (*where, str(name)))

    def stop_if_any(self) -> None:
        """Raise one InputError with all the errors so far, in order of line, if there are any."""
        if self.errors:
            raise InputError("\n".join(sorted(self.errors, key=self.errors.__getitem__)))


def _explain(path: Path, error: Mapping[str, Any]) -> str:
    if error["type"] == "extra_forbidden":
        if path[0] == "sites" and path[-1].lower() == "elevation":
            return (
                "it can mean two things; write altitude for the site's height, or min_elevation for its mask"
            )
        section = section_at(path[:-1])
        return f"unknown key; {suggest(path[-1], section.model_fields if section else ())}"
    if error["type"] == "missing":
        kind = kind_at(path)
        return (
            f"it is missing; add {path[-1]} = {kind.example}"
            if kind and kind.example
            else "it is missing; add it"
        )
    return _EXPECTED.get(error["type"], error["msg"].removeprefix("Value error, "))
