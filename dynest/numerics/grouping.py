"""Find the distinct rows of a table of numbers, quickly where they are small whole numbers."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.panel.blockwise import by_block

Digits = int | Sequence[int | None] | None
"""Values that agree to so many decimals are the same: for all columns, or for each."""

_WIDEST_RANGE = 2**24
_LARGEST_KEY = 2**62


def group_rows(columns: Iterable[Array], count: int, digits: Digits = None) -> tuple[Ints, Ints]:
    """A row to stand for each distinct one, in sorted order, and each row's group.

    NaN equals NaN.
    """
    if count == 0:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    keys: Ints = np.zeros(count, dtype=np.int64)
    span = 1
    for column, own in zip(columns, _each(digits), strict=False):
        ranks, size = _ranks(column, own)
        if span * size > _LARGEST_KEY:
            keys, used = _compact(keys, span)
            span = len(used)
        keys *= size
        keys += ranks
        span *= size
    groups, used = _compact(keys, span)
    representatives = np.empty(len(used), dtype=np.int64)
    representatives[groups[::-1]] = np.arange(count - 1, -1, -1)
    return representatives, groups


def group_long_rows(
    columns_of: Callable[[slice], Iterable[Array]], count: int
) -> tuple[Ints, Ints]:
    """As `group_rows`, a block of rows at a time and then among the blocks' distinct rows. Groups
    have 32 bits. NaN comes first."""
    groups = np.empty(count, dtype=np.int32)

    def grouped(rows: slice) -> tuple[slice, Ints, list[Array]]:
        columns = list(columns_of(rows))
        first, groups[rows] = group_rows(map(without_nan, columns), rows.stop - rows.start)
        return rows, first + rows.start, [column[first] for column in columns]

    pieces, firsts, distinct = zip(*by_block(count, grouped), strict=True)
    if len(pieces) == 1:
        return firsts[0], groups
    candidates = np.concatenate(firsts)
    columns = (without_nan(np.concatenate(each)) for each in zip(*distinct, strict=True))
    first, merged = group_rows(columns, len(candidates))
    for rows, own in zip(pieces, np.split(merged, np.cumsum([*map(len, firsts)])), strict=False):
        groups[rows] = own.take(groups[rows])
    return candidates[first], groups


def without_nan(column: Floats) -> Floats:
    """With a value below all others in its place. Whole numbers stay whole, which keeps grouping
    quick."""
    if not (blank := np.isnan(column)).any():
        return column
    low = 0.0 if blank.all() else np.nanmin(column)
    return np.where(blank, min(low - 1, np.nextafter(low, -np.inf)), column)


def group_grid(
    columns: Sequence[Floats], kept: Flags, extra: Floats, digits: Digits
) -> tuple[Floats, Ints]:
    """As `group_rows`, for the `kept` cells of a grid and then the columns of `extra`. Gives the
    distinct rows themselves, as columns.

    Each column is ranked before it is spread over the grid, which is much the larger.
    """
    ranked = []
    for column, more, own in zip(columns, extra, _each(digits), strict=False):
        flat = np.append(column, more)
        if not np.isfinite(flat).all():  # only where the grid is not kept
            flat = np.where(np.isfinite(flat), flat, np.append(flat[np.isfinite(flat)], 0.0)[0])
        ranked.append((flat, *_ranks(flat, own)) if len(flat) else (flat, flat.astype(int), 1))
    if (span := math.prod(size for *_, size in ranked)) > _LARGEST_KEY:
        cells = [np.broadcast_to(column, kept.shape)[kept] for column in columns]
        table = np.hstack([np.array(cells), extra])
        rows, groups = group_rows(table, table.shape[1], digits)
        return table[:, rows], groups
    on_grid, of_extra = np.zeros((), dtype=np.int64), np.zeros(extra.shape[1], dtype=np.int64)
    for column, (_, ranks, size) in zip(columns, ranked, strict=True):
        on_grid = on_grid * size + ranks[: column.size].reshape(column.shape)
        of_extra = of_extra * size + ranks[column.size :]
    groups, keys = _compact(np.append(np.broadcast_to(on_grid, kept.shape)[kept], of_extra), span)
    table = np.empty((len(columns), len(keys)))
    for row, (flat, ranks, size) in zip(table[::-1], ranked[::-1], strict=True):
        value_of = np.empty(size)
        value_of[ranks[::-1]] = flat[::-1]
        keys, rank = np.divmod(keys, size)
        row[:] = value_of[rank]
    return table, groups


def _each(digits: Digits) -> Iterable[int | None]:
    return digits if isinstance(digits, Sequence) else repeat(digits)


def _ranks(column: Array, digits: int | None) -> tuple[Ints, int]:
    if column.dtype == bool:
        return column, 2
    low, high = column.min(), column.max()
    is_narrow = float(high) - float(low) < _WIDEST_RANGE
    if is_narrow and (column.dtype.kind != "f" or (np.rint(column) == column).all()):
        shifted = column - low if low else column
        return shifted.astype(np.int64, copy=False), int(high - low) + 1
    rounded = column if digits is None else np.round(column, digits)
    distinct, ranks = np.unique(rounded, return_inverse=True)
    return ranks, len(distinct)


def _compact(keys: Ints, span: int) -> tuple[Ints, Ints]:
    """Each key's rank, and the distinct keys."""
    if span > 16 * len(keys) + 1000:
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, distinct
    present = np.zeros(span, dtype=bool)
    present[keys] = True
    used = np.flatnonzero(present)
    rank_of = np.empty(span, dtype=np.int64)
    rank_of[used] = np.arange(len(used))
    return rank_of[keys], used


def find_rows(table: Array, queries: Array, digits: Digits = None) -> tuple[Ints, Array]:
    """Where each column of `queries` is among those of `table`, and whether it is there at all.

    An absent one gets position 0, never -1, which NumPy would take for the last.
    """
    size = table.shape[1]
    both = np.concatenate([table, queries], axis=1)
    representatives, groups = group_rows(both, both.shape[1], digits)
    positions = representatives[groups[size:]]
    found = positions < size
    return positions * found, found


def summing(groups: Ints, count: int, weights: Floats | None = None) -> sparse.csr_array:
    """The matrix (group, row) that gives each group's weighted sum of rows."""
    weights = np.ones(len(groups)) if weights is None else weights
    return sparse.csr_array((weights, (groups, np.arange(len(groups)))), shape=(count, len(groups)))
