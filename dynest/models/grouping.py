"""Find the distinct rows of a table of numbers, quickly where they are small whole numbers."""

from collections.abc import Iterable

import numpy as np

from dynest.arrays import Array, Ints

_WIDEST_RANGE = 2**24
_LARGEST_KEY = 2**62


def group_rows(
    columns: Iterable[Array], count: int, digits: int | None = None
) -> tuple[Ints, Ints]:
    """A row to stand for each distinct one, in sorted order, and each row's group.

    With `digits`, values that agree to that many decimals are the same. NaN equals NaN.
    """
    if count == 0:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
    keys: Ints = np.zeros(count, dtype=np.int64)
    span = 1
    for column in columns:
        ranks, size = _ranks(column, digits)
        if span * size > _LARGEST_KEY:
            keys, span = _compact(keys, span)
        keys *= size
        keys += ranks
        span *= size
    groups, size = _compact(keys, span)
    representatives = np.empty(size, dtype=np.int64)
    representatives[groups[::-1]] = np.arange(count - 1, -1, -1)
    return representatives, groups


def _ranks(column: Array, digits: int | None) -> tuple[Ints, int]:
    if column.dtype == bool:
        return column, 2
    low, high = column.min(), column.max()
    if float(high) - float(low) < _WIDEST_RANGE:
        shifted = column - low
        whole = shifted.astype(np.int64)
        if column.dtype.kind != "f" or (low == np.rint(low) and (whole + low == column).all()):
            return whole, int(high - low) + 1
    rounded = column if digits is None else np.round(column, digits)
    distinct, ranks = np.unique(rounded, return_inverse=True)
    return ranks, len(distinct)


def _compact(keys: Ints, span: int) -> tuple[Ints, int]:
    if span > 16 * len(keys) + 1000:
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, len(distinct)
    present = np.zeros(span, dtype=bool)
    present[keys] = True
    used = np.flatnonzero(present)
    rank_of = np.empty(span, dtype=np.int64)
    rank_of[used] = np.arange(len(used))
    return rank_of[keys], len(used)


def find_rows(table: Array, queries: Array, digits: int | None = None) -> tuple[Ints, Array]:
    """Where each column of `queries` is among those of `table`, and whether it is there at all.

    An absent one gets position 0, never -1, which NumPy would take for the last.
    """
    size = table.shape[1]
    both = np.concatenate([table, queries], axis=1)
    representatives, groups = group_rows(both, both.shape[1], digits)
    positions = representatives[groups[size:]]
    found = positions < size
    return positions * found, found
