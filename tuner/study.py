"""What every study is given: a mission, a seed, somewhere to run and somewhere to write."""

import logging
from dataclasses import dataclass, field

from tuner.execution.pool import Pool
from tuner.mission.mission import Mission
from tuner.results.folder import Folder

log = logging.getLogger("tuner")
_progress = logging.getLogger("tuner.progress")


def show(topic: str, text: str) -> None:
    """One line of progress, which takes the place of the topic's last. Empty text ends the topic."""
    _progress.info(text, extra={"topic": topic})


@dataclass
class Study:
    mission: Mission
    seed: int
    pool: Pool
    folder: Folder
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(
        default_factory=list
    )  # of single cases; the rest of the work is finished first

    def caution(self, texts: list[str]) -> list[str]:
        """Warns of each, and gives them back for the summary."""
        for text in texts:
            self.warn(text)
        return texts

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            log.warning(text)
