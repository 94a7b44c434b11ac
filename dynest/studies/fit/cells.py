"""The cells in which each fit test counts rows or agents, in the data and in any copies of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Floats, Ints
from dynest.faults import counted
from dynest.formula.resolve import Scalar
from dynest.moments.formulas import Timed
from dynest.panel.blockwise import of_each
from dynest.runtime.streams import stream
from dynest.runtime.threads import blocks, elementwise, run_each
from dynest.simulation.choices import ChoiceColumn
from dynest.simulation.samples import Categories, PanelRows
from dynest.structure.variables import shown

LEAST_EXPECTED = 5.0
MOST_GROUPS = 10
"""A covariate with more values is cut at its quartiles."""
_MOST_CELLS = 200
_SMALL = 200_000
_FEW_VALUES = 8
"""So many are found sooner by comparing with each than by a search."""

Counts = Any
"""A matrix, dense or sparse."""


class Grouping:
    """By the values that a formula takes in the data, or by their quartiles."""

    def __init__(self, scalar: Scalar, data: PanelRows, most: int = MOST_GROUPS) -> None:
        self._timed = Timed([scalar.expr])
        seen = (column := self._column(data))[np.isfinite(column)]
        self._distinct, self._cuts = np.unique(seen), None
        self.titles: Array
        if len(self._distinct) <= most or scalar.labels:
            self.titles = shown(self._distinct, scalar.labels)
        else:
            self._cuts = cuts = np.unique(np.quantile(seen, [0.25, 0.5, 0.75]))
            titles = [*(f"up to {cut:.4g}" for cut in cuts), f"above {cuts[-1]:.4g}"]
            self.titles = np.array(titles, dtype=object)

    def _column(self, sample: PanelRows) -> Floats:
        return self._timed(sample.window(self._timed.lags, self._timed.leads))[0]

    def __call__(self, sample: PanelRows) -> Ints:
        """Each row's group, or -1."""
        column = self._column(sample)
        if self._cuts is None:
            return _position(column, self._distinct).astype(np.int32)
        return np.where(np.isfinite(column), np.searchsorted(self._cuts, column), -1)


class CategorizedSample:
    """The data or copies of them, with each row's category and groups worked out once."""

    def __init__(self, rows: PanelRows, categories: Categories) -> None:
        self.rows, self.copies, self.categories = rows, rows.copies, categories
        values = np.array(list(categories.titles))
        self.category = _categories(rows.columns, categories.name, values)
        """In the smallest type that holds it, so it must be widened for arithmetic."""
        self.group: Callable[[Grouping | None], Ints] = cache(
            partial(_groups, rows, len(self.category))
        )
        self._counts: dict[Count, Counts] = {}

    def counts(self, count: "Count") -> Counts:
        """Kept for the other tests that pool the same table."""
        if count not in self._counts:
            self._counts = {count: count(self)}
        return self._counts[count]


Count = Callable[[CategorizedSample], Counts]
"""Gives (copy and agent, cell), with cells that are not yet pooled."""


def _categories(columns: Mapping[str, Floats], name: str, values: Floats) -> Ints:
    if not isinstance(columns, ChoiceColumn):
        return _position(columns[name], values)
    return elementwise(_position(np.append(columns.support, np.nan), values).take, columns.codes)


def _groups(rows: PanelRows, count: int, grouping: Grouping | None) -> Ints:
    return np.zeros(count, dtype=np.int32) if grouping is None else grouping(rows)


def _counted(cell: Ints, owner: Ints, size: int) -> Counts:
    """(copy and agent, cell), from each entry's cell or -1. `owner` has the agent of each entry of
    one copy, in order."""
    cells, agents = cell.reshape(-1, len(owner)), int(owner[-1]) + 1
    if len(cells) * agents * size > max(2 * cells.size, _SMALL):
        kept, units = cells >= 0, owner + agents * np.arange(len(cells))[:, None]
        shape = (len(cells) * agents, size)
        return sparse.csr_array((np.ones(kept.sum()), (units[kept], cells[kept])), shape=shape)
    found = np.zeros((len(cells), agents, size))
    edges = np.searchsorted(owner, np.append(np.unique(owner[::_SMALL]), agents)).tolist()

    def count_in(rows: slice) -> None:
        first, count = owner[rows.start], owner[rows.stop - 1] + 1 - owner[rows.start]
        starts = (owner[rows] - first) * (size + 1) + 1
        for table, own in zip(found[:, first : first + count], cells[:, rows], strict=True):
            table += np.bincount(starts + own, None, count * (size + 1)).reshape(count, -1)[:, 1:]

    run_each(count_in, [slice(*pair) for pair in pairwise(edges)])
    return found.reshape(-1, size)


@dataclass(frozen=True)
class Title:
    test: str
    by: str
    state: str


class Cells:
    """Those among the `columns` of a table of counts. Cells that expect too few entries are pooled,
    and left out if still too few."""

    def __init__(
        self, title: Title, count: Count, copies: CategorizedSample, columns: slice = slice(None)
    ) -> None:
        self.title, self._count, table = title, count, copies.counts(count)
        own = np.arange(table.shape[1])[columns]
        expected = table.sum(axis=0)[own] / copies.copies
        size = min((expected >= LEAST_EXPECTED).sum(), _MOST_CELLS)
        common = np.argsort(-expected, kind="stable")[:size]
        pooled = np.full(len(own), size)
        pooled[common] = np.arange(size)
        kept = (pooled < size) | (expected.sum() - expected[common].sum() >= LEAST_EXPECTED)
        self.size, entries = int(size) + 1, (np.ones(kept.sum()), (own[kept], pooled[kept]))
        self._pooling = sparse.csr_array(entries, shape=(table.shape[1], self.size))

    def totals(self, sample: CategorizedSample, weights: Floats) -> Floats:
        """(half, cell): the weighted counts in the average copy of each half of the copies."""
        halves = np.kron(np.eye(2), np.tile(weights, sample.copies // 2) * (2 / sample.copies))
        return halves @ sample.counts(self._count) @ self._pooling

    def gaps(self, data: CategorizedSample, copies: CategorizedSample, weights: Floats) -> Floats:
        """(column, cell): the data's counts less the average copy's, summed under each column of
        `weights`, which is (agent, column)."""
        observed, simulated = (
            (np.tile(weights.T, x.copies) @ x.counts(self._count)) / x.copies
            for x in (data, copies)
        )
        return (observed - simulated) @ self._pooling

    def counts(self, sample: CategorizedSample) -> Counts:
        """(copy and agent, cell)."""
        found = sample.counts(self._count) @ self._pooling
        if not sparse.issparse(found):
            return np.ascontiguousarray(found)
        return found if np.prod(found.shape) > max(2 * found.nnz, _SMALL) else found.toarray()


def all_cells(
    categories: Categories,
    groupings: dict[str, Grouping],
    data: CategorizedSample,
    copies: CategorizedSample,
) -> Iterator[Cells]:
    owner, titles = data.rows.panel.agent, list(categories.titles.values())

    def jointly(grouping: Grouping | None, sample: CategorizedSample) -> Counts:
        if grouping is None:
            return _counted(sample.category, owner, len(titles))
        group, category = sample.group(grouping), sample.category
        cell = np.where((group < 0) | (category < 0), -1, group * len(titles) + category)
        return _counted(cell, owner, max(len(grouping.titles), 1) * len(titles))

    def passing(grouping: Grouping | None, name: str, sample: CategorizedSample) -> Counts:
        cell = np.where(sample.rows.columns[name] == 1, sample.group(grouping), -1)
        return _counted(cell, owner, max(len(grouping.titles), 1) if grouping else 1)

    for by, grouping in {"": None, **groupings}.items():
        yield Cells(Title("frequencies", by, ""), joint := partial(jointly, grouping), copies)
        for name in categories.unions:
            yield Cells(Title("frequencies", by, name), partial(passing, grouping, name), copies)
        for number, name in enumerate(() if categories.unions else titles):
            own = slice(number, None, len(titles))
            yield Cells(Title("frequencies", by, name), joint, copies, own)
    yield _sequences(len(titles), data, copies)


def _sequences(categories: int, data: CategorizedSample, copies: CategorizedSample) -> Cells:
    """Whole histories or, if most of those are too rare to test, their beginnings."""
    panel, first = data.rows.panel, data.rows.panel.first_rows
    spans = panel.lengths
    longest = length = int(spans.max())
    # Sums of random whole numbers tell sequences apart without storing them.
    marks = stream(0, "sequences").integers(2**63, size=(longest, categories + 1), dtype=np.uint64)

    def keys_of(sample: CategorizedSample) -> Ints:
        cells = sample.category.reshape(-1, len(panel))

        def keys(agents: slice) -> Ints:
            own = np.minimum(spans[agents], length)
            starts = np.cumsum(own) - own
            age = np.arange(own.sum()) - np.repeat(starts, own)
            early = cells.take(np.repeat(first[agents], own) + age, axis=1)
            return np.add.reduceat(marks.take(early + (age * len(marks.T) + 1)), starts, 1)

        return np.hstack(of_each(blocks(len(first), _SMALL // (length * len(cells))), keys)).ravel()

    while True:
        kept = WeakKeyDictionary({sample: keys_of(sample) for sample in (data, copies)})
        known, counts = np.unique(np.concatenate([*kept.values()]), return_counts=True)
        common = counts >= LEAST_EXPECTED * (copies.copies + 1)
        if length == 1 or counts[common].sum() >= counts.sum() / 2:
            break
        length //= 2

    def count(sample: CategorizedSample) -> Counts:
        keys = kept[sample] if sample in kept else keys_of(sample)
        position = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        cell = np.where(known[position] == keys, position, len(known))
        return _counted(cell, np.arange(len(first)), len(known) + 1)

    note = "" if length == longest else f"first {counted(length, 'period')}"
    return Cells(Title("sequences", note, ""), count, copies)


def _position(column: Floats, values: Floats) -> Ints:
    """Among the values; -1 for anything else."""
    if not len(values):
        return np.full(len(column), -1)
    order = np.argsort(values).astype(kind := np.min_scalar_type(-len(values) - 1))
    between = (values[order][1:] + values[order][:-1]) / 2

    def position(part: Floats) -> Ints:
        found = np.full(len(part), -1, dtype=kind)
        for number, value in enumerate(values if len(values) <= _FEW_VALUES else (), start=1):
            found += (part == value) * kind.type(number)
        if (others := np.flatnonzero((found < 0) & (part == part))).size:
            nearest = order[np.searchsorted(between, part[others])]
            found[others] = np.where(np.abs(values[nearest] - part[others]) <= 1e-9, nearest, -1)
        return found

    return elementwise(position, column)
