"""Work on a long panel a block of rows at a time, so that no temporary is as long as the panel.

The blocks do not depend on the number of threads, and neither does any result.
"""

import ctypes
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from dynest.arrays import Array, Flags
from dynest.runtime.threads import blocks, run_each

Piece = TypeVar("Piece")
Result = TypeVar("Result")

ROWS_AT_ONCE = 100_000


def of_each(pieces: Sequence[Piece], function: Callable[[Piece], Result]) -> list[Result]:
    found: list[Any] = [None] * len(pieces)

    def work(number: int) -> None:
        found[number] = function(pieces[number])

    run_each(work, range(len(pieces)))
    return found


def by_block(count: int, function: Callable[[slice], Result]) -> list[Result]:
    """In order. With no rows, there is one empty block."""
    return of_each(blocks(count, ROWS_AT_ONCE) or [slice(0, 0)], function)


def joined(count: int, function: Callable[[slice], Array]) -> Array:
    """The blocks' results, which have their rows on the last axis and all the same type."""
    if count <= ROWS_AT_ONCE:
        return function(slice(0, count))
    first = function(slice(0, 1))
    found = np.empty((*first.shape[:-1], count), dtype=first.dtype)

    def work(rows: slice) -> None:
        found[..., rows] = function(rows)

    by_block(count, work)
    return found


def anywhere(count: int, test: Callable[[slice], Flags]) -> bool:
    """Whether the test holds in some row. It stops once that is known."""
    found: list[slice] = []

    def work(rows: slice) -> None:
        if not found and np.any(test(rows)):
            found.append(rows)

    by_block(count, work)
    return bool(found)


def has_fractions(values: Array) -> bool:
    return anywhere(len(values), lambda rows: np.floor(values[rows]) < values[rows])


def steps_by(values: Array, step: int) -> Flags:
    """For each row but the last, whether the next is greater by this much."""
    earlier, later = values[:-1], values[1:]
    return joined(len(later), lambda rows: later[rows] - earlier[rows] == step)


def release_freed_memory() -> None:
    """glibc keeps what threads have freed, where arrays as long as the panel cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
