"""What every command does before and after its study."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from tuner.campaign.verdict import overall
from tuner.errors import InputError, RunError
from tuner.execution.choose import Where, open_pool
from tuner.execution.identity import code_digest
from tuner.mission.fields import Choice, Count
from tuner.mission.limits import MAX_CASES
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.results import provenance
from tuner.results.files import digest, plain
from tuner.results.folder import open_folder
from tuner.results.gain_file import GainSource, phase_entry, read_gains
from tuner.simulation.gains import GainTable, complete_values
from tuner.simulation.sampling import METHODS, Sample, redraw_warnings
from tuner.simulation.vectors import law_vectors
from tuner.study import Study
from tuner.version import FORMAT, __version__

Out = str | PathLike[str] | None
Phases = str | Sequence[str] | None


def checked(option: str, kind: Choice | Count, value: Any) -> Any:
    try:
        return kind.read(value)
    except ValueError as fault:
        raise InputError(f"{option}: {fault}") from None


def campaign_sample(seed: int, cases: int, sampling: str) -> Sample:
    method, count = (
        checked("--sampling", Choice(METHODS), sampling),
        checked("--cases", Count(1, MAX_CASES), cases),
    )
    return Sample(seed, "campaign", 0, count, method, count)


def sample_identity(sample: Sample) -> dict[str, Any]:
    """Only a hypercube's cases depend on how many there are, so only it cannot be extended."""
    return {"sampling": sample.method, "total": sample.total if sample.method == "latin-hypercube" else None}


class Request:
    """A command's checked input. Nothing has been started or written yet."""

    def __init__(
        self,
        command: str,
        mission: Mission,
        phases: Phases,
        gains: GainSource | None,
        seed: int,
        out: Out,
        where: Where,
    ) -> None:
        if not isinstance(mission, Mission):
            raise InputError(f"mission: {mission!r} is not a loaded mission; pass tuner.load(path)")
        self.command, self.mission, self.where = command, mission, where
        self.seed = checked("--seed", Count(0, 2**63 - 1), seed)
        self.out = None if out is None else Path(out)
        self.scenarios = mission._select(phases)
        self.warnings = list(mission.warnings)
        self.given: GainTable = read_gains(gains, mission, self.warnings)
        self.summary: dict[str, Any] = {scenario.name: {} for scenario in self.scenarios}

    def complete_gains(self) -> GainTable:
        return {
            link.name: complete_values(link, self.given)
            for scenario in self.scenarios
            for link in scenario.chain
        }

    def check_dispersions(self) -> None:
        for scenario in self.scenarios:
            self.warnings += redraw_warnings(scenario)
            for dotted, dispersion in scenario.dispersions.items():
                if (
                    scenario.key_name(dotted) in self.mission._origin.overrides
                    and not dispersion.about_nominal
                ):
                    self.warnings.append(
                        f"{scenario.key_name(dotted)}: its dispersion ignores the value set; add --set"
                        f" dispersions.{scenario.key_name(dotted)}=none"
                    )

    @contextlib.contextmanager
    def study(
        self, options: Mapping[str, Any], work_s: float, scenarios: Sequence[Scenario] = ()
    ) -> Iterator[Study]:
        inputs, origin = provenance.resolved_inputs(self.mission), self.mission._origin
        identity = {
            "mission": self.mission.name,
            "mission_fingerprint": digest(inputs),
            "phases": list(self.summary),
            "seed": self.seed,
            "options": options,
            "given_gains": self.given,
            "code": code_digest(),
        }
        facts = identity | {
            "tool_version": __version__,
            "versions": provenance.library_versions(),
            "mission_arguments": provenance.mission_words(self.mission),
            "mission_text": origin.text,
            "export": dict(self.mission._document.export),
            "inputs": inputs,
        }
        with (
            open_folder(self.out, self.mission.name, self.command, identity, facts) as folder,
            open_pool(
                self.where, scenarios or self.scenarios, work_s, self.command in ("tune", "run")
            ) as pool,
        ):
            study = Study(self.mission, self.seed, pool, folder)
            for text in self.warnings:
                study.warn(text)
            self.path = folder.path
            yield study
            self.write_summary(study)
            if study.failures:
                raise RunError(
                    "\n".join(
                        [*sorted(study.failures), f"the other cases are finished, and are in {folder.path}"]
                    )
                )
            folder.mark(complete=True)

    def add(self, study_name: str, summaries: Sequence[Any]) -> None:
        for phase, summary in zip(self.summary.values(), summaries, strict=True):
            phase[study_name] = summary

    def write_summary(self, study: Study) -> None:
        verdicts = (entry.get("montecarlo", {}).get("verdict") for entry in self.summary.values())
        summary = {
            "format": FORMAT,
            "command": self.command,
            "mission": self.mission.name,
            "path": study.folder.path,
            "seed": self.seed,
        }
        study.folder.write_json(
            "summary.json",
            summary | {"verdict": overall(verdicts), "phases": self.summary, "warnings": study.warnings},
        )

    def write_gains(self, study: Study, table: GainTable) -> None:
        links: dict[str, Scenario] = {
            link.name: link for scenario in self.scenarios for link in scenario.chain
        }
        entries = {name: phase_entry(link, table[name]) for name, link in links.items()}
        head = {
            "format": FORMAT,
            "mission": self.mission.name,
            "mission_fingerprint": study.folder.manifest["mission_fingerprint"],
        }
        study.folder.write_json(
            "gains.json", head | {"tool_version": __version__, "seed": self.seed, "phases": entries}
        )
        for name, phase in self.summary.items():
            phase |= plain(
                {
                    part: entries[name][part]
                    for part in ("law", "variant", "gains", "settings", "units", "margins")
                }
            )
            self._check_margins(study, links[name], entries[name]["margins"])

    def write_vectors(self, study: Study, table: GainTable) -> None:
        """Made now, so that exporting needs neither the mission nor its plug-ins."""
        links = {link.name: link for scenario in self.scenarios for link in scenario.chain if link.law.drives}
        for name, vectors in zip(
            links,
            study.pool.map(law_vectors, [(link, self.seed, table) for link in links.values()]),
            strict=True,
        ):
            study.folder.write_table(name, "vectors", vectors)

    @staticmethod
    def _check_margins(study: Study, scenario: Scenario, found: Mapping[str, float]) -> None:
        if (
            found
            and (found["phase_margin_deg"] < 45 or found["gain_margin_dB"] < 6)
            and scenario.phase.margins is None
        ):
            study.warn(
                f"phase {scenario.name}: the loop has {found['phase_margin_deg']:.0f} deg and"
                f" {found['gain_margin_dB']:.1f} dB of margin, short of the usual 45 deg and 6 dB; add"
                " margins = {} to the phase, and tune"
            )
