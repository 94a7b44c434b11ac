"""A block is one entry in one cell. This finds its rows in an explicit sample, and fits it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.moments.entries import MomentEntry
from dynest.moments.iterative import Iterative
from dynest.moments.statistics import Expansion
from dynest.simulation.samples import Rows

CELL_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Block:
    entry: MomentEntry
    cell: Floats
    """Its values of the entry's `by`."""
    guess: Floats | None = None
    """Its moments in the data."""
    bandwidth: float = 0.0
    """For quantiles of a smoothed sample."""


@dataclass(frozen=True)
class Selection:
    """`rows` is (1 and the entry's columns, row)."""

    rows: Floats
    weights: Floats
    unit: Ints
    positions: Ints | None = None
    """In the window that the rows came from."""

    def products(self, weights: Floats) -> Floats:
        return (self.rows * weights) @ self.rows.T


def usable_rows(
    entry: MomentEntry, sample: Rows
) -> tuple[list[Floats], list[Floats], Floats, Ints, Ints]:
    """The entry's `by` and columns, rows' weights and units, and the rows that have them all."""
    window = sample.window(entry.timed.lags, entry.timed.leads)
    where, *values = entry.timed(window)
    usable = np.abs(where) > 0
    for column in values:
        usable &= np.isfinite(column)
    return (
        values[: len(entry.by)],
        values[len(entry.by) :],
        window.weights,
        window.unit,
        np.flatnonzero(usable),
    )


def select(blocks: Sequence[Block], sample: Rows) -> Iterator[Selection]:
    """The rows of each of these blocks, which are cells of one entry."""
    by, columns, weights, unit, kept = usable_rows(blocks[0].entry, sample)
    ends = np.array([len(kept)])
    if by:
        cell = _cell_of(
            np.array([block.cell for block in blocks]).T, [column[kept] for column in by]
        )
        kept = kept[np.argsort(cell, kind="stable")]
        ends = np.cumsum(np.bincount(cell, minlength=len(blocks)))[: len(blocks)]
    rows = np.ones((len(columns) + 1, len(kept)))
    for row, column in zip(rows[1:], columns, strict=True):
        row[:] = column[kept]
    weights, unit = weights[kept], unit[kept]
    for start, end in zip([0, *ends], ends, strict=False):
        own = slice(start, end)
        yield Selection(rows[:, own], weights[own], unit[own], kept[own])


def _cell_of(cells: Floats, by: list[Floats]) -> Ints:
    """Each row's position among the cells (variable, cell); their number if it is in none."""
    count = cells.shape[1]
    group, cell_group = np.zeros(len(by[0]), dtype=np.int64), np.zeros(count, dtype=np.int64)
    inside = np.ones(len(group), dtype=bool)
    for own, column in zip(cells, by, strict=True):
        distinct, rank = np.unique(own, return_inverse=True)
        position = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, column)
        inside &= np.abs(distinct[position] - column) <= CELL_TOLERANCE
        keys, cell_group = np.unique(cell_group * len(distinct) + rank, return_inverse=True)
        lookup = np.full((group.max(initial=count) + 1) * len(distinct), len(keys))
        lookup[keys] = np.arange(len(keys))
        group = lookup[group * len(distinct) + position]
    cell_of_group = np.full(count + 1, count, dtype=np.int16)
    cell_of_group[cell_group] = np.arange(count)
    return np.where(inside, cell_of_group[group], np.int16(count))


def fit(block: Block, selection: Selection, weights: Floats, size: float, smooth: bool) -> Floats:
    """The block's moments. `weights` are by row, and `size` counts the rows behind them."""
    statistic = block.entry.statistic
    if isinstance(statistic, Iterative):
        return statistic.from_rows(selection.rows, weights, block.bandwidth * smooth, block.guess)
    return statistic.from_products(selection.products(weights), np.float64(size))


def expand(
    block: Block, selection: Selection, weights: Floats, moments: Floats, smooth: bool
) -> Expansion:
    statistic = block.entry.statistic
    if isinstance(statistic, Iterative):
        return statistic.expand(selection.rows, weights, moments, block.bandwidth * smooth)
    return statistic.expand(selection.products(weights))


def influence(expansion: Expansion, selection: Selection, units: int) -> Floats:
    """(moment, unit): what one agent of each unit adds to the moments, to first order."""
    scores = expansion.scores(selection.rows) * selection.weights
    return np.nan_to_num(
        expansion.bread @ np.array([np.bincount(selection.unit, row, units) for row in scores]),
        posinf=0.0,
        neginf=0.0,
    )
