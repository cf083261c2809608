"""Searches the dispersions for each requirement's worst case, and says what makes it bad. It gives no verdict."""

from typing import Any

import numpy as np

from tuner.campaign.cases import drawn_inputs
from tuner.campaign.quantities import stems
from tuner.campaign.rows import case_rows
from tuner.errors import InputError
from tuner.mission.scenario import Scenario
from tuner.results.commands import command_line, words_to_fly
from tuner.results.files import plain
from tuner.results.provenance import resolved
from tuner.results.reader import Results
from tuner.review.corners import Archive, Cube, Input, steered_sample
from tuner.review.rarity import chance_to_break
from tuner.simulation.badness import MISSING
from tuner.simulation.gains import GainTable
from tuner.simulation.outcome import STATUS_NAMES, room_of
from tuner.simulation.sampling import Sample, seed_sequence
from tuner.study import Study, show
from tuner.tuning.evolution import evolve
from tuner.tuning.judge import is_noisy
from tuner.tuning.room import excess

_RANDOM_SHARE, _SEARCH_SHARE, _CAUSE_SHARE = 0.08, 0.55, 0.35  # the last is of what the search leaves
_POPULATION, _STALL = 48, 12
_CANDIDATES, _NOISES = 3, 16
_WRITTEN, _MOST_CAUSES = 100, 8


class Stress:
    """Of one requirement."""

    def __init__(self, archive: Archive, at: int, ordinary: np.ndarray) -> None:
        self._archive, self._at, self._ordinary, self._cube = archive, at, ordinary, archive.cube
        self._scenario, self._limit = archive.scenario, archive.scenario.limits[at]
        self._random = np.random.default_rng(
            seed_sequence(archive.study.seed, "stress", self._scenario.name, at)
        )

    def _excess(self, rows: np.ndarray) -> np.ndarray:
        return excess(self._archive.badness(rows, self._at)[:, None], [self._limit])[:, 0]

    def _objective(self, genes: np.ndarray) -> np.ndarray:
        rows = self._archive.fly(self._cube.shares(genes))
        return np.where(self._archive.fair(rows), -self._excess(rows), 1e30)

    def search(self, count: int) -> None:
        """The first run starts from the worst cases so far. Later ones start afresh, to find other corners."""
        archive, size = self._archive, min(_POPULATION, max(count // 12, 8))
        stop, inserted = (
            len(archive) + count,
            list(self._cube.genes(archive.shares[archive.worst(self._at)[:size]])),
        )
        while (generations := (stop - len(archive)) // size - 1) >= 3:
            settings: dict[str, float] = {"population": size, "elites": 2, "max_generations": generations}
            settings |= {"stall_generations": _STALL, "stall_tolerance": 0.003}
            tuning = self._scenario.tuning.model_copy(update=settings)
            for _ in evolve(
                self._objective, self._cube.size, tuning, int(self._random.integers(2**32)), inserted
            ):
                show(self._scenario.name, f"{self._scenario.name}: stress, {len(archive):,} cases")
            inserted = []

    def _with_other_noise(self) -> tuple[int, np.ndarray]:
        """Of the few worst cases, the one that is worst whatever its noise, and its other flights."""
        archive, rows = self._archive, self._archive.worst(self._at)[:_CANDIDATES]
        if not is_noisy(self._scenario):
            return int(rows[0]), rows[:0]
        again = archive.fly(np.repeat(archive.shares[rows], _NOISES, axis=0)).reshape(len(rows), -1)
        chosen = int(np.median(self._excess(again.ravel()).reshape(again.shape), axis=1).argmax())
        return int(rows[chosen]), again[chosen]

    def _causes(self, row: int, usual: float, count: int) -> list[tuple[Input, float]]:
        """Each input in turn is drawn afresh. Its part is how much of the way to an ordinary case that goes."""
        archive, inputs = self._archive, self._cube.inputs
        draws, ordinary = min(count // len(inputs), 12), float(np.median(self._excess(self._ordinary)))
        if draws < 2 or usual <= ordinary:
            return []
        shares = np.tile(archive.shares[row], (len(inputs), draws, 1))
        for own, varied in zip(inputs, shares, strict=True):
            for place in own.places:
                varied[:, place] = (self._random.permutation(draws) + 0.5) / draws
        found = self._excess(archive.fly(shares.reshape(-1, self._cube.size))).reshape(len(inputs), draws)
        parts = np.clip((usual - found) / (usual - ordinary), -1, 1)
        clear = parts.mean(axis=1) > np.maximum(2.5 * parts.std(axis=1, ddof=1) / draws**0.5, 0.03)
        ranked = sorted(
            zip(inputs, parts.mean(axis=1).tolist(), clear, strict=True), key=lambda each: -each[1]
        )
        return [(own, part) for own, part, is_clear in ranked if is_clear][:_MOST_CAUSES]

    def _describe(self, row: int, own: Input, part: float) -> dict[str, Any]:
        archive, place = self._archive, own.places[0]
        columns = drawn_inputs(self._scenario, archive.sample(np.array([row])))[0][own.key]
        names = (
            list(columns)[own.component : own.component + 1] if own.component is not None else list(columns)
        )
        return {
            "key": own.key,
            "name": names[0] if len(names) == 1 else own.key,
            "values": [
                str(v) if v.dtype.kind == "M" else float(v) for v in (columns[name][0] for name in names)
            ],
            "share_below": None if own.component is None else archive.shares[row, place],
            "sigmas": self._cube.sigmas(archive.shares[row])[place],
            "part": part,
            "means": {
                name: archive.columns[name][row]
                for name, keys in stems(self._scenario).items()
                if own.component is None and own.key in keys and name in archive.columns
            },
        }

    def examine(self, count: int) -> dict[str, Any]:
        archive, at, limit, stop = self._archive, self._at, self._limit, len(self._archive) + count
        row, others = self._with_other_noise()
        usual = float(np.median(self._excess(others if others.size else np.array([row]))))
        causes = self._causes(row, usual, int(_CAUSE_SHARE * (stop - len(archive))))
        broken = bool(archive.breaks(np.array([row, *others]), at).any())
        row = max((row, *others.tolist()), key=lambda each: archive.badness(np.array([each]), at)[0])
        badness, again = float(archive.badness(np.array([row]), at)[0]), int(archive.breaks(others, at).sum())
        left = stop - len(archive)
        chance, counted = (
            chance_to_break(archive, at, self._ordinary, left, self._random) if broken else (None, False)
        )
        ordinary = {name: values[self._ordinary] for name, values in archive.columns.items()}
        value = limit.sign * badness if badness < MISSING else np.nan
        return room_of(limit, ordinary) | {
            "case": row,
            "status": STATUS_NAMES[archive.columns["status"][row]],
            "value": value,
            "room": limit.sign * (limit.threshold - value),
            "broken": broken,
            "chance": chance if counted else None,
            "chance_below": None if counted else chance,
            "other_noises": len(others),
            "other_noises_broken": again,
            "kind": "corner" if 2 * again >= len(others) else "noise" if broken else None,
            "causes": [self._describe(row, own, part) for own, part in causes],
        }


def _write(archive: Archive, named: list[int]) -> None:
    scenario, folder = archive.scenario, archive.study.folder
    fair = np.flatnonzero(archive.fair(np.arange(len(archive))))
    worst = excess(archive.columns["badness"], scenario.limits).max(axis=1)
    rows = np.union1d(fair[np.argsort(-worst[fair], kind="stable")[:_WRITTEN]], named)
    rows = rows[np.argsort(-worst[rows], kind="stable")]
    # All the cases, so that the columns do not depend on how alike the worst ones are.
    flown = {name: values for name, values in archive.columns.items() if name not in ("badness", "redrawn")}
    table = case_rows(scenario, archive.sample(np.arange(len(archive))), flown)
    folder.write_table(scenario.name, "stress", {name: values[rows] for name, values in table.items()})
    shares = {key: values.tolist() for key, values in archive.cube.by_key(archive.shares[rows]).items()}
    folder.write_table(scenario.name, "stress-draws", {"case": rows} | shares)


def stress_phase(
    study: Study, scenario: Scenario, table: GainTable, count: int, sigmas: float
) -> dict[str, Any]:
    archive, limits = Archive(study, scenario, table, Cube(scenario, sigmas)), scenario.limits
    first = Sample(study.seed, "stress", 0, int(_RANDOM_SHARE * count))
    ordinary = archive.fly(first.uniform("ordinary cases", archive.cube.size))
    each = [Stress(archive, at, ordinary) for at in range(len(limits))]
    for stress in each:
        stress.search(int(_SEARCH_SHARE * count / len(limits)))
    if not archive.worst(0).size:
        raise InputError(
            f"dispersions: no case of phase {scenario.name} is physical as first drawn; narrow them"
        )
    found = [stress.examine((count - len(archive)) // (len(limits) - at)) for at, stress in enumerate(each)]
    show(scenario.name, "")
    _write(archive, [entry["case"] for entry in found])
    words = ["simulate", *words_to_fly(study.mission, study.folder.path), "--phase", scenario.name]
    for entry in found:
        entry["replay"] = command_line([*words, "--stress", study.folder.path, "--case", entry["case"]])
    return {
        "simulations": len(archive),
        "sigmas": sigmas,
        "broken": any(entry["broken"] for entry in found),
        "requirements": found,
    }


def stored_sample(results: Results, scenario: Scenario, case: int | None, warnings: list[str]) -> Sample:
    """A case of an earlier search, by default its worst."""
    if (draws := results._tables("stress-draws").get(scenario.name)) is None:
        raise InputError(
            f"--stress {results.path}: it has no worst cases of phase {scenario.name}; add --phase"
        )
    row = draws.head(1) if case is None else draws[draws["case"] == case]
    if row.empty:
        raise InputError(f"--case {case}: stress.parquet has no such case; its worst is {draws['case'][0]}")
    shares = {key: np.stack(row[key].tolist()) for key in row if key != "case"}
    spans = Cube(scenario, 1.0).spans
    if {key: span.stop - span.start for key, span in spans.items()} != {
        k: v.shape[1] for k, v in shares.items()
    }:
        raise InputError(
            f"--stress {results.path}: the mission now disperses other keys; run `tuner stress` again"
        )
    before, now = results.manifest["inputs"][scenario.name], plain(resolved(scenario))
    if any(before[part] != now[part] for part in ("nominal", "dispersions")):
        warnings.append(
            "--stress: the mission has changed, so this is the same place in its dispersions, not the same case"
        )
    return steered_sample(scenario, results.manifest["seed"], row["case"].to_numpy(), shares)
