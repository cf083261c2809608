"""What every command does before and after its study."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tuner.api.options import DEFAULT_CASES, CommonOptions, GainOptions, Phases, Sweep
from tuner.api.points import mission_of_point
from tuner.campaign.verdict import FAIL, overall
from tuner.errors import InputError, RunError
from tuner.execution.choose import Where, open_pool
from tuner.execution.identity import arithmetic, code_digest
from tuner.execution.pool import Pool
from tuner.inputs.fields import Choice, Count
from tuner.inputs.limits import MAX_CASES
from tuner.mission.checks.shadowing import undoing_dispersions
from tuner.mission.mission import Mission
from tuner.mission.scenario import Scenario
from tuner.plant.actuators.wheel_keys import are_commanded
from tuner.results import provenance
from tuner.results.checksums import file_checksum
from tuner.results.commands import mission_words
from tuner.results.files import digest
from tuner.results.folder import Folder, open_folder
from tuner.results.gain_entry import phase_entry
from tuner.results.gain_file import GainSource, as_gain_file, read_gains
from tuner.results.quoting import shell_words
from tuner.results.reader import Results
from tuner.results.schema import FittedKey, GainEntry, GainFile, PhaseSummary, Summary, SweepVerdicts
from tuner.simulation.findings import findings, gain_findings
from tuner.simulation.gains import GainTable, complete_values, known_values
from tuner.simulation.sampling import METHODS, Sample
from tuner.simulation.stability import open_loop_table
from tuner.simulation.vectors import gain_schedule, law_vectors
from tuner.study import Study
from tuner.tuning.evolution import algorithm_in_use, stand_in_warnings
from tuner.version import FORMAT, __version__


def campaign_sample(seed: int, cases: int, sampling: str) -> Sample:
    """Return a campaign's first cases, after checking `--cases` and `--sampling`."""
    method = Choice(METHODS).read_option("--sampling", sampling)
    count = Count(1, MAX_CASES).read_option("--cases", cases)
    return Sample(seed, "campaign", 0, count, method, count)


def campaign_size(seed: int, cases: int | str, sampling: str) -> tuple[Sample, bool]:
    """Return the cases to start with, and whether more are added until the verdicts are decided."""
    if not isinstance(cases, str):
        return campaign_sample(seed, cases, sampling), False
    if cases.strip().lower() != "auto":
        raise InputError(f'--cases: it must be a whole number or auto, not "{cases}"')
    sample = campaign_sample(seed, DEFAULT_CASES, sampling)
    if sample.method == "latin-hypercube":
        raise InputError("--cases auto: a Latin hypercube cannot be extended; leave --sampling away")
    return sample, True


def sample_identity(sample: Sample) -> dict[str, Any]:
    """Return a sample's part of a fingerprint.

    Only a hypercube's cases depend on how many there are, so only it cannot be extended.
    """
    return {"sampling": sample.method, "total": sample.total if sample.method == "latin-hypercube" else None}


def suited_phases(mission: Mission, phases: Phases, why_not: Callable[[Scenario], str | None]) -> Phases:
    """Return the phases that were named, or else every one that suits the study."""
    if not isinstance(mission, Mission):
        return phases
    reasons = {scenario.name: why_not(scenario) for scenario in mission._select(phases)}
    if (any if phases else all)(reasons.values()):
        raise InputError("\n".join(filter(None, reasons.values())))
    return [name for name, reason in reasons.items() if not reason]


def _summarised(entry: GainEntry) -> PhaseSummary:
    return {
        "law": entry["law"],
        "variant": entry["variant"],
        "gains": entry["gains"],
        "settings": entry["settings"],
        "units": entry["units"],
        "margins": entry["margins"],
        "partial_margins": entry["partial_margins"],
        "flight_fingerprint": entry["flight_fingerprint"],
    }


class Request:
    """A request is a command's checked input. Nothing is started or written until `study` is entered."""

    def __init__(self, options: CommonOptions) -> None:
        mission = options.mission
        self.where = Where(getattr(options, "client", None), options.scheduler, options.workers)
        if not isinstance(mission, Mission):
            raise InputError(f"mission: {mission!r} is not a loaded mission; pass tuner.load(path)")
        about_point: list[str] = []
        if isinstance(options, GainOptions):
            mission = mission_of_point(mission, options.gains, options.point, about_point)
        self.command = options.command
        self.is_search = self.command in ("tune", "run", "tradeoff") or getattr(options, "tune", False)
        self.is_point_of_sweep = False
        self.mission = mission
        self.seed = Count(0, 2**63 - 1).read_option("--seed", options.seed)
        self.out = None if options.out is None else Path(options.out)
        self._choose(options.phases)
        self.findings = findings(mission)  # exports repeat these
        self.warnings = [*self.findings, *about_point]
        self.gain_source: GainSource | None = None
        self.earlier_source: GainSource | None = None  # of a comparison
        self.point: int | None = None
        self.given: GainTable = {}
        # A sweep reads its gains at each point, where a varied key may have changed the law.
        if isinstance(options, GainOptions) and not isinstance(options, Sweep):
            self.take_gains(options.gains, options.point)
        if folder := getattr(options, "flight_code", None):
            self._take_flight_code(Path(folder), options.phases)
        self._algorithms: dict[str, str] = {}
        self.estimates: dict[str, FittedKey] | None = None  # of a fit
        self.sweep_verdicts: SweepVerdicts | None = None
        self.summary: dict[str, PhaseSummary] = {scenario.name: {} for scenario in self.scenarios}

    def _choose(self, phases: Phases) -> None:
        self.scenarios = self.mission._select(phases)
        self.links = list(
            {link.name: link for scenario in self.scenarios for link in scenario.chain}.values()
        )

    def _take_flight_code(self, folder: Path, phases: Phases) -> None:
        from tuner.export.flight.flying import with_flight_code

        found: list[str] = []
        self.mission, self.given = with_flight_code(self.mission, self.links, folder, self.given, found)
        self._choose(phases)
        self.findings += found
        self.warnings += found

    def take_gains(self, source: GainSource | None, point: int | None) -> None:
        """Read the given gains, and remember where they came from."""
        self.gain_source = source
        self.point = point
        self.given = read_gains(source, self.mission, self.warnings, point)

    def complete_gains(self) -> GainTable:
        """Return every parameter's value, for these phases and those that lead to them."""
        return {link.name: complete_values(link, self.given) for link in self.links}

    def note_algorithms(self) -> None:
        """Record each phase's search algorithm in the fingerprint, and warn of any stand-in."""
        self._algorithms = {scenario.name: algorithm_in_use(scenario.tuning) for scenario in self.scenarios}
        self.warnings += stand_in_warnings(scenario.tuning for scenario in self.scenarios)

    def check_dispersions(self) -> None:
        """Warn of each value given with `--set` that a dispersion ignores."""
        for dotted, switch in undoing_dispersions(self.links, self.mission._origin.overrides):
            cure = shell_words(["--set", f"{switch}=none"])
            self.warnings.append(f"{dotted}: its dispersion ignores the value set; add {cure}")

    @contextlib.contextmanager
    def study(
        self,
        options: Mapping[str, Any],
        work_s: float,
        scenarios: Sequence[Scenario] = (),
        pool: Pool | None = None,
    ) -> Iterator[Study]:
        """Open the results folder and the workers, and write the summary when the block ends.

        `options` enter the fingerprint and the manifest. `work_s` is the rough cost on one core. A `pool`
        that is given takes the place of new workers.
        """
        inputs = provenance.resolved_inputs(self.mission)
        identity = {
            "mission": self.mission.name,
            "mission_fingerprint": digest(inputs),
            "phases": list(self.summary),
            "seed": self.seed,
            "options": options,
            "given_gains": self.given,
            **({"algorithms": self._algorithms} if self._algorithms else {}),
            # A `run` into a point's folder would add results that the sweep then writes over.
            **({"point_of_sweep": True} if self.is_point_of_sweep else {}),
            "code": code_digest(),
            "arithmetic": arithmetic(),
            "libraries": provenance.library_versions(affecting_numbers=True),
        }
        facts = identity | {
            "tool_version": __version__,
            "versions": provenance.library_versions(),
            "mission_arguments": mission_words(self.mission),
            "mission_text": self.mission._origin.text,
            "mission_source": self.mission._source,
            "plugin_paths": [path.resolve() for path in self.mission._origin.plugin_paths],
            "export": dict(self.mission._document.export),
            "inputs": inputs,
        }
        with (
            open_folder(self.out, self.mission.name, self.command, identity, facts) as folder,
            contextlib.nullcontext(pool)
            if pool
            else open_pool(self.where, scenarios or self.scenarios, work_s, self.is_search) as workers,
        ):
            study = Study(self.mission, self.seed, workers, folder)
            self._record_gain_source(folder)
            for text in self.warnings:
                study.warn(text)
            self.path = folder.path
            reported = file_checksum(folder.path / "summary.json")
            yield study
            self.write_summary(study)
            if study.failures:
                raise RunError(
                    "\n".join(
                        [*sorted(study.failures), f"the other cases are finished, and are in {folder.path}"]
                    )
                )
            folder.mark(complete=True)
            if (folder.path / "report.html").exists() and file_checksum(
                folder.path / "summary.json"
            ) != reported:
                from tuner.report.page import write_report

                write_report(Results(folder.path))  # The old one would show a verdict on fewer cases.

    def _record_gain_source(self, folder: Folder) -> None:
        """Record the gains' source for the printed command. Gains given in Python get a file for it to name."""
        folder.manifest["gain_arguments"] = []
        for name, source in (
            ("other-gains.json", self.earlier_source),
            ("given-gains.json", self.gain_source),
        ):
            if isinstance(source, Mapping):
                folder.write_json(name, as_gain_file(source))
                source = folder.path / name
            path = source.path if isinstance(source, Results) else source
            folder.manifest["gain_arguments"] += [] if path is None else ["--gains", str(path)]
        folder.manifest["gain_arguments"] += [] if self.point is None else ["--point", str(self.point)]
        folder.mark(complete=False)

    def add(self, parts: Iterable[PhaseSummary]) -> None:
        """Add what a study found to each phase's summary, in the order of the phases."""
        for phase, part in zip(self.summary.values(), parts, strict=True):
            phase.update(part)

    def _without_folder(self, text: str) -> str:
        """Return a warning that names the mission file alone, since an export leaves this machine."""
        path = self.mission._origin.path
        return path.name + text.removeprefix(str(path)) if text.startswith(str(path)) else text

    def write_summary(self, study: Study) -> None:
        """Write summary.json, with all that has been added so far."""
        verdicts = {name: entry.get("montecarlo", {}).get("verdict") for name, entry in self.summary.items()}
        # The manifest keeps a second record, which is saved along with the summary's checksum.
        study.folder.manifest["failed_phases"] = [name for name in verdicts if verdicts[name] == FAIL]
        summary: Summary = {
            "format": FORMAT,
            "command": self.command,
            "mission": self.mission.name,
            "path": str(study.folder.path),
            "seed": self.seed,
            "verdict": overall(verdicts.values()),
            "phases": self.summary,
            "warnings": study.warnings,
            "findings": list(dict.fromkeys(map(self._without_folder, self.findings))),
        }
        if code := self.scenarios[0].flight_code:
            summary["flight_code"] = {"digest": code.digest, "folder": code.folder}
        if self.estimates is not None:
            summary["estimates"] = self.estimates
        if self.sweep_verdicts:
            summary["sweep"] = self.sweep_verdicts
        study.folder.write_json("summary.json", summary)

    def write_gains(self, study: Study, table: GainTable) -> None:
        """Write gains.json, copy its main fields to the summary, and warn of what is wrong with the gains."""
        entries = {link.name: phase_entry(link, table) for link in self.links}
        stored: GainFile = {
            "format": FORMAT,
            "mission": self.mission.name,
            "mission_fingerprint": study.folder.manifest["mission_fingerprint"],
            "tool_version": __version__,
            "seed": self.seed,
            "phases": entries,
        }
        study.folder.write_json("gains.json", stored)
        self.add(_summarised(entries[name]) for name in self.summary)
        for entry in entries.values():
            if entry["margin_warning"]:
                study.warn(entry["margin_warning"])
        for link in self.links:
            if loop := open_loop_table(link, table[link.name]):
                study.folder.write_table(link.name, "loop", loop)
            # An export says what is true of its own gains, which need not be the file's.
            outdated = set(gain_findings(link, known_values(link, {})))
            self.findings = [text for text in self.findings if text not in outdated]
            self.findings += study.caution(list(gain_findings(link, table[link.name])))

    def write_vectors(self, study: Study, table: GainTable) -> None:
        """Write the test vectors now, so that exporting needs neither the mission nor its plug-ins."""
        calls = {
            link.name: (link, self.seed, table)
            for link in self.links
            if (link.law.drives or are_commanded(link)) and not link.flight_code
        }
        for name, vectors in zip(calls, study.pool.map(law_vectors, calls.values()), strict=True):
            study.folder.write_table(name, "vectors", vectors)
            if calls[name][0].senses("forecast"):
                study.folder.write_table(name, "schedule", study.pool.run(gain_schedule, *calls[name]))
