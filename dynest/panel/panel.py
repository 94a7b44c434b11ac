"""A panel: rows sorted by agent and period, under the model's names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.faults import Fault, Place, counted
from dynest.formula.labels import label_code, number_text

_ROWS_SHOWN = 3


@dataclass(frozen=True)
class Wanted:
    """What a model can use of a data file."""

    names: tuple[str, ...]
    labels: frozenset[str]
    simulated_header: frozenset[str]
    is_series: bool = False
    """Whether a file with no ids is one agent's."""


@dataclass(frozen=True)
class Column:
    """Numbers, or the codes of `labels`. NaN is missing."""

    values: Floats
    labels: frozenset[str] | None = None
    why_text: str = ""

    def take(self, rows: Ints) -> "Column":
        return Column(self.values[rows], self.labels, self.why_text)

    def text(self, row: int) -> str:
        value = self.values[row]
        if self.labels is None or np.isnan(value):
            return "blank" if np.isnan(value) else number_text(value)
        return next(f"'{label}'" for label in self.labels if label_code(label) == value)


@dataclass(frozen=True)
class Panel:
    """`ids` and `weights` have an entry for each agent; the other arrays, one for each row."""

    file: str
    digest: str
    ids: Array
    weights: Floats
    agent: Ints
    period: Ints
    lines: Ints
    columns: Mapping[str, Column]
    is_sample: bool = False
    """Whether a study simulated it."""
    n_left_out: int = 0
    """The rows of the file that the data's `where` did not keep."""
    suspicion: str = ""
    """What may lie behind any fault in its rows."""

    def __len__(self) -> int:
        return len(self.agent)

    @cached_property
    def is_first(self) -> Flags:
        return np.diff(self.agent, prepend=-1) != 0

    @cached_property
    def first_rows(self) -> Ints:
        return np.flatnonzero(self.is_first)

    @cached_property
    def continues(self) -> Flags:
        """Whether the next row is the same agent, one period later."""
        return np.append((np.diff(self.agent) == 0) & (np.diff(self.period) == 1), False)

    @cached_property
    def _shifted(self) -> dict[int, Ints]:
        return {}

    def rows_at(self, offset: int) -> Ints:
        if offset not in self._shifted:
            self._shifted[offset] = rows_at(self.agent, self.period, offset)
        return self._shifted[offset]

    def running_mean(self, values: Floats, offset: int, backwards: bool) -> Floats:
        """Over the agent's known values up to, or from, so many periods later. `values` may hold
        several copies of the rows."""
        span = int(np.ptp(self.period)) + 2 * abs(offset) + 1
        keys, first = self.agent * span + self.period, self.first_rows
        edge = np.searchsorted(keys, keys + offset, "right" if backwards else "left")
        start, stop = (
            (first[self.agent], edge)
            if backwards
            else (edge, np.append(first[1:], len(self))[self.agent])
        )
        values = values.reshape(-1, len(self))
        known, sums = np.isfinite(values), np.zeros((2, len(values), len(self) + 1))
        np.cumsum(np.where(known, values, 0.0), axis=1, out=sums[0, :, 1:])
        np.cumsum(known, axis=1, out=sums[1, :, 1:])
        totals, counts = sums.take(stop, axis=2) - sums.take(start, axis=2)
        return (totals / np.where(counts > 0, counts, np.nan)).ravel()

    def describe(self, row: int) -> str:
        return f"id {self.ids[self.agent[row]]}, period {self.period[row]}"

    def count(self, rows: Flags) -> str:
        """As in "3 rows (the first is id 7, period 2)"."""
        count = int(rows.sum())
        first = self.describe(int(np.argmax(rows)))
        return f"{counted(count, 'row')} ({'the first is ' if count > 1 else ''}{first})"

    def faults(
        self, rows: Flags, problem: str | Callable[[int], str], hint: str = ""
    ) -> list[Fault]:
        def message(row: int) -> str:
            return f"{self.describe(row)}: {problem if isinstance(problem, str) else problem(row)}"

        hint = f"{hint} {self.suspicion}".strip()
        return row_faults(self.file, self.lines, rows, message, hint)

    def agent_faults(self, agents: Flags, problem: str, hint: str = "") -> list[Fault]:
        return self.faults(agents[self.agent] & self.is_first, problem, hint)


def rows_at(agent: Ints, period: Array, offset: int) -> Ints:
    """For sorted rows, the agent's row so many periods later; -1 if there is none."""
    found, rows = np.full(len(agent), -1), np.arange(len(agent))
    for distance in range(1, min(abs(offset), len(agent) - 1) + 1):
        early, late = slice(None, -distance), slice(distance, None)
        linked = (agent[early] == agent[late]) & (period[late] - period[early] == abs(offset))
        here, there = (early, late) if offset > 0 else (late, early)
        np.copyto(found[here], rows[there], where=linked)
    return found


def row_faults(
    file: str, lines: Ints, rows: Flags, problem: Callable[[int], str], hint: str = ""
) -> list[Fault]:
    """Faults for the first few of these rows; the last counts the rest."""
    found = np.flatnonzero(rows)
    shown = sorted(found[:_ROWS_SHOWN].tolist(), key=lambda row: lines[row])
    if len(found) > len(shown):
        hint = f"The same goes for {counted(len(found) - len(shown), 'more row')}. {hint}".strip()
    return [
        Fault(problem(row), Place(file, int(lines[row])), hint if row == shown[-1] else "")
        for row in shown
    ]
