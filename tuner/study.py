"""What every study is given: a mission, a seed, somewhere to run and somewhere to write."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

from tuner.execution.pool import Pool
from tuner.mission.mission import Mission
from tuner.results.folder import Folder

log = logging.getLogger("tuner")
_progress = logging.getLogger("tuner.progress")
_part = ContextVar("part", default="")


@contextlib.contextmanager
def part_of_study(name: str) -> Iterator[None]:
    """Return a context for one of several studies that run side by side.

    Its progress carries its name. Its warnings are kept but not logged, since the whole study reports them.
    """
    token = _part.set(f"{name}, ")
    try:
        yield
    finally:
        _part.reset(token)


def show(topic: str, text: str) -> None:
    """Show one line of progress in place of the topic's last. Empty text ends the topic."""
    _progress.info(text and _part.get() + text, extra={"topic": _part.get() + topic})


@dataclass
class Study:
    """One command's mission, seed, pool and folder, with the warnings that it has given so far."""

    mission: Mission
    seed: int
    pool: Pool
    folder: Folder
    warnings: list[str] = field(default_factory=list)
    # These are failures of single cases, which are reported once the rest of the work is finished.
    failures: list[str] = field(default_factory=list)

    def caution(self, texts: list[str]) -> list[str]:
        """Warn of each text, and return them for the summary."""
        for text in texts:
            self.warn(text)
        return texts

    def warn(self, text: str) -> None:
        """Log a warning and keep it for the summary, unless it was given before."""
        if text not in self.warnings:
            self.warnings.append(text)
            if not _part.get():
                log.warning(text)
