"""The moments of many plain copies of a panel, in one compiled pass over their rows.

    products[entry, cell] = sum over the cell's rows of w x x'

One loop works out every entry's formulas and marks each row with its cell. Another adds up the
products. The chunks of rows are fixed, and so are the sums at any thread count.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import inf
from typing import cast

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.calculus import cut_arguments
from dynest.formula.compiled import CompiledProgram, all_of, at_most, can_compile, either, is_finite
from dynest.formula.emit import PRELUDE, indented
from dynest.formula.expr import (
    UNDEFINED,
    ZERO,
    Expr,
    apply,
    ordered,
    variables_of,
)
from dynest.moments.blocks import CELL_TOLERANCE, Block
from dynest.moments.iterative import Iterative
from dynest.moments.statistics import Linear
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel, source_of
from dynest.runtime.threads import blocks, run_each

WORTH_COMPILING = 150_000
"""Rows of all copies together."""
_CHUNK_ROWS = 8008
"""No power of two, at which the rows of a table would compete for one place in the cache."""
_FEW_VALUES, _MOST_MARKS, _MOST_PRODUCTS = 8, 2000, 400
_ROWS_A_SUM = 256
"""Longer running sums would round a constant into a variable."""
_SIGNATURE = "void(float64[:, ::1], float64[::1], float64[::1], float64[::1])"
_SORT = "void(float64[:, ::1], int64[::1], float64[::1], float64[:, ::1], int64[::1])"


@dataclass(frozen=True)
class _Marked:
    """An entry's blocks. A row's `mark` is among the `marks` if it is in their cells, and is 0 if
    it lacks something."""

    group: list[Block]
    mark: Expr
    marks: Ints
    count: int

    @property
    def columns(self) -> list[Expr]:
        return self.group[0].entry.timed.exprs[1 + len(self.group[0].cell) :]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Of its 1 and its columns, where it needs their products."""
        if isinstance(self.group[0].entry.statistic, Iterative):
            return []
        return list(combinations_with_replacement(range(len(self.columns) + 1), 2))


class CompiledRows:
    """It takes the entries that it can, which `taken` lists by position."""

    def __init__(self, groups: list[list[Block]], journal: Journal) -> None:
        self.taken: dict[int, _Marked] = {}
        outputs, products = list[Expr](), 0
        for position, group in enumerate(groups):
            if group and not group[0].entry.timed.running and (own := _marked(group)):
                more = [*outputs, own.mark, *own.columns]
                is_small = products + len(own.pairs) <= _MOST_PRODUCTS
                if is_small and can_compile(more, variables_of(more)):
                    self.taken[position], outputs, products = own, more, products + len(own.pairs)
        if self.taken:
            self._compile(outputs, journal)

    def _compile(self, outputs: list[Expr], journal: Journal) -> None:
        timed = [own.group[0].entry.timed for own in self.taken.values()]
        self._inputs = {key: source for each in timed for key, source in each.inputs.items()}
        cut = ordered([x for each in timed for x in (each.exprs[0], *cut_arguments(each.exprs))])
        self._program = CompiledProgram(outputs, frozenset(self._inputs), frozenset(), cut, journal)
        self._table = self._program.table({})
        self._row = dict(zip(outputs, self._program.positions, strict=True))
        sizes = [own.count * len(own.pairs) for own in self.taken.values()]
        *starts, self._size = np.cumsum([0, *sizes]).tolist()
        self._starts = dict(zip(self.taken, starts, strict=True))
        self._add = load_kernel(self._source(), _SIGNATURE, journal)
        if not all(own.pairs for own in self.taken.values()):
            self._sort = load_kernel(source_of(_sort_by_mark), _SORT, journal)

    def _source(self) -> str:
        lines = ["j = np.uint64(i)", "w0 = weights[j]"]
        for position, own in self.taken.items():
            if pairs := own.pairs:
                mark = f"np.int64(table[{self._row[own.mark]}, j])"
                lines.append(f"at = np.uint64({self._starts[position]} + {len(pairs)} * {mark})")
                for n, column in enumerate(own.columns, 1):
                    lines += [f"x{n} = table[{self._row[column]}, j]", f"w{n} = w0 * x{n}"]
            for n, (a, b) in enumerate(pairs):
                lines.append(f"part[at + np.uint64({n})] += w{a}" + (f" * x{b}" if b else ""))
        step = max(_ROWS_A_SUM, self._size)
        by_part = [
            *(f"for i in range(start, min(start + {step}, len(weights))):", *indented(lines)),
            *("for n in range(len(sums)):", "    sums[n] += part[n]", "    part[n] = 0.0"),
        ]
        body = ["assume_no_overlap()", f"for start in range(0, len(weights), {step}):"]
        head = "def kernel(table, weights, part, sums):"
        return "\n".join([PRELUDE, "", head, *indented([*body, *indented(by_part)]), ""])

    def __call__(
        self, column: Callable[[str, int], Floats], weights: Floats, smooth: bool
    ) -> dict[int, list[Floats]]:
        """By entry, its blocks' moments. `weights` are by row."""
        columns: dict[str, Floats] = {}

        def read(key: str) -> None:
            columns[key] = np.ascontiguousarray(column(*self._inputs[key]))

        run_each(read, list(self._inputs))
        chunks = blocks(len(weights), _CHUNK_ROWS)
        sums = np.zeros((len(chunks), self._size))
        whole = {n: own for n, own in self.taken.items() if not own.pairs}
        kept = {n: [list[Floats]() for _ in chunks] for n in whole}

        def work(number: int) -> None:
            rows = chunks[number]
            table = self._program.room(rows.stop - rows.start)
            self._program(self._table, {key: x[rows] for key, x in columns.items()}, table)
            self._add(table, weights[rows], np.zeros(self._size), sums[number])
            for position, own in whole.items():
                kept[position][number] = self._by_cell(own, table, weights[rows])

        run_each(work, range(len(chunks)))
        total = sums.sum(axis=0)
        found = {n: self._of_products(n, total) for n in self.taken if n not in whole}
        found |= {n: [np.zeros(0)] * len(own.group) for n, own in whole.items()}

        def finish(cell: tuple[int, int]) -> None:
            position, number = cell
            block, rows = whole[position].group[number], [x[number] for x in kept[position]]
            found[position][number] = _of_rows(block, np.hstack(rows), smooth)

        run_each(finish, [(n, cell) for n, own in whole.items() for cell in range(len(own.group))])
        return found

    def _by_cell(self, own: _Marked, table: Floats, weights: Floats) -> list[Floats]:
        """Each cell's weights and columns, on (row of those, row)."""
        lines = np.array([self._row[x] for x in (own.mark, *own.columns)])
        found, ends = np.empty((len(lines), len(weights))), np.zeros(own.count + 1, np.int64)
        self._sort(table, lines, weights, found, ends)
        return [found[:, ends[mark - 1] : ends[mark]] for mark in own.marks]

    def _of_products(self, position: int, total: Floats) -> list[Floats]:
        own, start = self.taken[position], self._starts[position]
        sums = total[start : start + own.count * len(own.pairs)].reshape(own.count, -1)[own.marks]
        products, (a, b) = (
            np.empty((len(sums), *[len(own.columns) + 1] * 2)),
            np.transpose(own.pairs),
        )
        products[:, a, b] = products[:, b, a] = sums
        return [
            cast(Linear, block.entry.statistic).from_products(each, np.float64(inf))
            for block, each in zip(own.group, products, strict=True)
        ]


def _sort_by_mark(table: Floats, lines: Ints, weights: Floats, found: Floats, ends: Ints) -> None:
    """A counting sort. The first of the table's `lines` has the marks, in whose place `found` gets
    the weights. numba compiles it from this text."""
    marks = table[lines[0]]
    for mark in marks:
        ends[np.uint64(np.int64(mark) + 1)] += 1
    for n in range(1, len(ends)):
        ends[n] += ends[n - 1]
    for row in range(len(marks)):
        own = np.uint64(np.int64(marks[row]))
        at = np.uint64(ends[own])
        found[0, at], ends[own] = weights[row], ends[own] + 1
        for n in range(1, len(lines)):
            found[n, at] = table[np.uint64(lines[n]), row]


def _of_rows(block: Block, rows: Floats, smooth: bool) -> Floats:
    """The weights are in the place of the rows' leading 1."""
    weights, rows[0] = rows[0].copy(), 1.0
    statistic = cast(Iterative, block.entry.statistic)
    return statistic.from_rows(rows, weights, block.bandwidth * smooth, block.guess)


def _marked(group: list[Block]) -> _Marked | None:
    """None if its cells are too many to mark."""
    where, *values = group[0].entry.timed.exprs
    mark, marks, count = ZERO, np.zeros(len(group), np.int64), 1
    for by, cells in zip(values, np.array([block.cell for block in group]).T, strict=False):
        rank, ranks, size = _rank(by, cells)
        if (count := count * size) > _MOST_MARKS:
            return None
        mark, marks = mark * size + rank, marks * size + ranks
    tests = [apply("abs", where), mark + 1, *map(is_finite, values)]
    return _Marked(group, either(all_of(tests), mark + 1, 0), marks + 1, count + 1)


def _rank(by: Expr, cells: Floats) -> tuple[Expr, Ints, int]:
    """A number for each value, which is undefined if no cell has it; the cells' numbers; and how
    many numbers there are."""

    def is_near(value: Expr | float) -> Expr:
        return at_most(apply("abs", by - value), CELL_TOLERANCE)

    distinct, ranks = np.unique(cells, return_inverse=True)
    if len(distinct) > _FEW_VALUES and not (cells % 1).any() and np.ptp(cells) < _MOST_MARKS:
        low, high, whole = distinct[0], distinct[-1], apply("floor", by + 0.5)
        inside = all_of([is_near(whole), at_most(low, whole), at_most(whole, high)])
        rank = either(inside, whole - low, UNDEFINED)
        return rank, (cells - low).astype(np.int64), int(high - low) + 1
    rank = UNDEFINED
    for number, value in enumerate(distinct[:_MOST_MARKS]):
        rank = either(is_near(value), number, rank)
    return rank, ranks, len(distinct)
