"""Decides which rows meet `--where`: by their own cells, or else by the state that was logged last before them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tuner.errors import InputError
from tuner.inputs.cells import mask
from tuner.inputs.tables import Table
from tuner.telemetry.garbage import garbage_dates
from tuner.telemetry.mapping import find_column, fitting_titles
from tuner.telemetry.names import short_list
from tuner.telemetry.parameters import ParameterRows, is_filled, row_layout
from tuner.telemetry.selection import RowCondition
from tuner.telemetry.sources import is_source_tag
from tuner.telemetry.times import Times

_MOST_LISTED = 30


def _meaning(text: str) -> Decimal | str:
    """Return what a cell is compared by: its number if it is one, or else its text without case."""
    text = text.strip()
    try:
        number = Decimal(int(text, 16) if text[:2].lower() == "0x" else text.replace(",", "."))
    except (InvalidOperation, ValueError):
        return text.casefold()
    return number if number.is_finite() else text.casefold()


def _equal(table: Table, at: int, value: str) -> np.ndarray:
    cells = table.text(at)
    wanted = _meaning(value)
    alike = [text for text in cells.unique().drop_null().to_pylist() if _meaning(text) == wanted]
    return mask(pc.is_in(cells, pa.array(alike, pa.string())))


@dataclass
class _ConditionHistory:
    """What the files hold of one condition's column."""

    values: dict[str, None] = field(default_factory=dict)  # the first few, for messages
    is_met: bool = False
    is_tag: bool = False
    samples: list[tuple[np.ndarray, np.ndarray, bool]] = field(default_factory=list)  # times, truths, dated
    error: InputError | None = None  # in reading the times, which matters only if they are needed

    def holds(self, condition: RowCondition, times: Times) -> np.ndarray:
        """Return a mask of the times at which the last sample meets the condition."""
        if self.error:
            raise self.error
        if any(dated != times.dated for *_, dated in self.samples):
            raise InputError(
                f'--where "{condition}": of {condition.column} and the channels, only one has dates; export both'
                " with one clock"
            )
        time_s = np.concatenate([time_s for time_s, *_ in self.samples])
        truths = np.concatenate([truths for _, truths, _ in self.samples])
        known = np.flatnonzero(np.isfinite(time_s) & ~(garbage_dates([time_s])[0] & times.dated))
        order = known[np.argsort(time_s[known], kind="stable")]
        # Before the first sample the state is unknown, so the condition does not hold.
        return np.r_[False, truths[order]][np.searchsorted(time_s[order], times.seconds + 1e-6, "right")]


class RowFilter:
    """The conditions of `--where`. Every table is shown to `learn` before any is filtered."""

    def __init__(self, conditions: Sequence[RowCondition]) -> None:
        self._histories = {condition: _ConditionHistory() for condition in conditions}
        self._titles = dict[str, None]()
        self.remarks = dict[str, None]()

    def _record(
        self, condition: RowCondition, table: Table, at: int, read: Callable[[Table, set[int]], Times]
    ) -> None:
        history = self._histories[condition]
        filled = is_filled(table, at)
        history.values |= dict.fromkeys(
            table.text(at).filter(filled).unique()[: _MOST_LISTED + 1].to_pylist()
        )
        history.is_met |= bool(_equal(table, at, condition.value).any())
        if is_source_tag(table, at):
            history.is_tag = True
            return
        for other in self._histories:  # each satellite has a state of its own
            if (tag := find_column(table, other.column, "--where")) is not None and is_source_tag(table, tag):
                filled = filled & _equal(table, tag, other.value)
        if not filled.any():
            return
        table = table.only(filled)
        try:
            times = read(table, {at})
        except InputError as error:
            history.error = error
            return
        truths = _equal(table, at, condition.value)
        # A column that has two values at one time tells rows apart, and is no state.
        both = np.intersect1d(times.seconds[truths], times.seconds[~truths])
        history.is_tag |= len(both) > max(3, 0.2 * min(truths.sum(), (~truths).sum()))
        history.samples.append((times.seconds, truths, times.dated))

    def learn(self, table: Table, read: Callable[[Table, set[int]], Times]) -> None:
        """Record what a table holds of the conditions' columns. `read` gives a table's times."""
        layout = row_layout(table)
        parameters = ParameterRows(table, layout) if layout else None
        self._titles |= dict.fromkeys(
            [*filter(None, table.header), *(parameters.names if parameters else ())]
        )
        for condition in self._histories:
            if parameters and condition.column.isdecimal():
                raise InputError(f'--where "{condition}": {table.path} has a row for each value; give a name')
            if (at := find_column(table, condition.column, "--where")) is not None:
                self._record(condition, table, at, read)
            elif parameters and (found := fitting_titles(parameters.names, condition.column)):
                names = [parameters.names[at] for at in found]
                if len(names) > 1:
                    raise InputError(
                        f'--where "{condition}": it may mean {short_list(names)}; give the whole name'
                    )
                own, columns = parameters.table(names[0])
                self._record(condition, own, columns[0], read)

    def check(self) -> None:
        """Raise InputError if no table had a condition's column, or its value."""
        for condition, history in self._histories.items():
            if not history.values:
                raise InputError(
                    f'--where "{condition}": no file has values of {condition.column}; the columns are'
                    f" {short_list(list(self._titles), _MOST_LISTED) or 'unnamed, so give a number'}"
                )
            if not history.is_met:
                values = list(history.values)
                raise InputError(
                    f'--where "{condition}": {condition.column} is never {condition.value}; it is'
                    f" {', '.join(values[:_MOST_LISTED])}{' and more' if len(values) > _MOST_LISTED else ''}"
                )

    def unmet_times_s(self) -> np.ndarray:
        """Return the times of the samples at which a state does not meet its condition, in order."""
        states = (history for history in self._histories.values() if not history.is_tag)
        unmet_s = [time_s[~truths] for history in states for time_s, truths, _ in history.samples]
        return np.sort(np.concatenate([np.empty(0), *unmet_s]))

    def by_cells(self, table: Table, counts: Counter[str]) -> Table:
        """Return the table without the rows whose own cells contradict a condition, and count those."""
        for condition in self._histories:
            if (at := find_column(table, condition.column, "--where")) is not None:
                kept = _equal(table, at, condition.value)
                if not is_source_tag(table, at):
                    kept |= ~is_filled(table, at)
                counts[f"rows left out by --where {condition}"] += int((~kept).sum())
                table = table.only(kept)
        return table

    def by_states(self, table: Table, name: str, times: Times, counts: Counter[str]) -> np.ndarray:
        """Return a mask of the rows to keep, of a table that `by_cells` returned, and count the others."""
        kept = np.ones(len(table.lines), bool)
        for condition, history in self._histories.items():
            at = find_column(table, condition.column, "--where")
            undecided = kept & np.isfinite(times.seconds) & (True if at is None else ~is_filled(table, at))
            if not undecided.any():
                continue
            if history.is_tag or not (history.samples or history.error):
                self.remarks[f"{name}: rows without a {condition.column} are kept, in spite of --where"] = (
                    None
                )
                continue
            left_out = undecided & ~history.holds(condition, times)
            counts[f"rows left out by --where {condition}"] += int(left_out.sum())
            kept &= ~left_out
        return kept
