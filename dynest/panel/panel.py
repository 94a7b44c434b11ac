"""A panel: rows sorted by agent and period, under the model's names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.faults import Fault, Place, counted
from dynest.formula.labels import label_code, number_text
from dynest.panel.blockwise import ROWS_AT_ONCE, steps_by
from dynest.panel.sampling import Sampling, WeightKind

MOST_EXPANDED_ROWS = 250_000
"""Frequency weights are written out, for simulation, up to about this many rows."""

_ROWS_SHOWN = 3


@dataclass(frozen=True)
class Wanted:
    """What a model can use of a data file."""

    names: tuple[str, ...]
    labels: frozenset[str]
    simulated_header: frozenset[str]
    is_series: bool = False
    """Whether a file with no ids is one agent's."""
    conditioned_on: frozenset[str] = frozenset()
    """Those that a likelihood does not score: traits, covariates, and states that follow from them
    and the choices."""


@dataclass(frozen=True)
class Column:
    """Numbers, or the codes of `labels`. NaN is missing."""

    values: Floats
    labels: frozenset[str] | None = None
    why_text: str = ""

    @cached_property
    def readings(self) -> dict[object, Floats]:
        """The codes that models have made of it, so that each is made and held once."""
        return {}

    def take(self, rows: Ints) -> "Column":
        return Column(self.values[rows], self.labels, self.why_text)

    def text(self, row: int) -> str:
        value = self.values[row]
        if self.labels is None or np.isnan(value):
            return "blank" if np.isnan(value) else number_text(value)
        return next(f"'{label}'" for label in self.labels if label_code(label) == value)


@dataclass(frozen=True)
class Panel:
    """`ids`, `weights`, `clusters` and `origins` are by agent; the other arrays are by row."""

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
    weight_kind: WeightKind | None = None
    """None if the data have no weights. Survey weights average 1."""
    clusters: Ints | None = None
    origins: Ints | None = None
    """Once frequency weights are written out, the agent of the file that each repeats."""

    def __len__(self) -> int:
        return len(self.agent)

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(self.weights, self.weight_kind or "frequency", self.clusters)

    @property
    def sampling_summary(self) -> dict[str, object]:
        """What `results.json` says of the weights and clusters."""
        found: dict[str, object] = {}
        if self.weight_kind == "frequency":
            counts = {"n_agents": int(self.weights.sum()), "n_observations": int(self.counted_rows)}
            found["weights"] = {"kind": "frequency", **counts}
        elif self.weight_kind:
            found["weights"] = {"kind": "survey"}
        if self.clusters is not None:
            found["n_clusters"] = int(self.sampling.n_units)
        return found

    def of_agents(self, agents: Ints, rows: Ints, agent: Ints) -> "Panel":
        """With these agents and rows. `agent` is each new row's position among the new agents."""
        clusters = None
        if self.clusters is not None:
            clusters = np.unique(self.clusters[agents], return_inverse=True)[1]
        return replace(
            self,
            ids=self.ids[agents],
            weights=self.weights[agents],
            clusters=clusters,
            origins=None if self.origins is None else self.origins[agents],
            agent=agent,
            period=self.period[rows],
            lines=self.lines[rows],
            columns={name: column.take(rows) for name, column in self.columns.items()},
        )

    @property
    def counted_rows(self) -> float:
        """The rows that the file would have without frequency weights."""
        return float(self.sampling.counts @ self.lengths)

    @cached_property
    def expanded(self) -> "Panel":
        """The panel to simulate from, so that the agents of one weight get draws of their own."""
        return self.expanded_to(MOST_EXPANDED_ROWS)

    def expanded_to(self, most_rows: float) -> "Panel":
        """With each agent as often as its frequency weight says. If that takes too many rows,
        fewer repeats share the weight, but at least two, so that they show simulation error."""
        counts = self.sampling.counts
        if not np.any(counts > 1) or (self.origins is not None):
            return self
        fewer = np.maximum(np.ceil(counts * (most_rows / self.counted_rows)), 2)
        repeats = np.minimum(counts, fewer).astype(np.int64)
        agents = np.repeat(np.arange(len(counts)), repeats)
        lengths = self.lengths[agents]
        agent = np.repeat(np.arange(len(agents)), lengths)
        rows = (self.first_rows[agents] - np.cumsum(lengths) + lengths)[agent]
        panel = self.of_agents(agents, rows + np.arange(len(rows)), agent)
        number = np.arange(len(agents)) - (np.cumsum(repeats) - repeats)[agents]
        whole, left = (x[agents] for x in np.divmod(counts, repeats))
        suffixes = np.array(["", *(f"#{n + 1}" for n in range(1, repeats.max()))], dtype=object)
        ids = self.ids.astype(str).astype(object)[agents] + suffixes[number]
        return replace(panel, ids=ids, weights=whole + (number < left), origins=agents)

    def _in_file(self, rows: Flags) -> Flags:
        """Messages name and count each row of the file once."""
        if self.origins is None:
            return rows
        found = np.flatnonzero(rows)
        first = found[np.unique(self.lines[found], return_index=True)[1]]
        return np.isin(np.arange(len(rows)), first)

    @cached_property
    def is_first(self) -> Flags:
        return np.append(True, self.agent[1:] != self.agent[:-1])[: len(self)]

    @cached_property
    def first_rows(self) -> Ints:
        return np.flatnonzero(self.is_first)

    @property
    def lengths(self) -> Ints:
        """Each agent's number of rows."""
        return np.diff(self.first_rows, append=len(self))

    @property
    def agent_blocks(self) -> list[slice]:
        """Runs of agents, each with about a block's rows."""
        cuts = np.unique(self.agent[::ROWS_AT_ONCE]).tolist()
        return [slice(*pair) for pair in pairwise([*cuts, len(self.ids)])]

    @cached_property
    def continues(self) -> Flags:
        """Whether the next row is the same agent, one period later."""
        return np.append(~self.is_first[1:] & steps_by(self.period, 1), False)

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
        count = int(self._in_file(rows).sum())
        first = self.describe(int(np.argmax(rows)))
        return f"{counted(count, 'row')} ({'the first is ' if count > 1 else ''}{first})"

    def faults(
        self, rows: Flags, problem: str | Callable[[int], str], hint: str = ""
    ) -> list[Fault]:
        def message(row: int) -> str:
            return f"{self.describe(row)}: {problem if isinstance(problem, str) else problem(row)}"

        hint = f"{hint} {self.suspicion}".strip()
        return row_faults(self.file, self.lines, self._in_file(rows), message, hint)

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
