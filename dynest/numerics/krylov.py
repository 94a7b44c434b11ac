"""Solve a large sparse system A x = b by BiCGSTAB (van der Vorst, 1992), preconditioned by
symmetric Gauss-Seidel sweeps.

With each row divided by its diagonal entry, A = I + L + U, and the system that is solved is

    (I + L)^-1 A (I + U)^-1 y = (I + L)^-1 b,        x = (I + U)^-1 y

By Eisenstat's trick, its product with v is t + (I + L)^-1 (v - t), where t = (I + U)^-1 v. That
reads the matrix only once. A sweep carries values along a whole chain of states that are listed in
order, which a plain product does one state at a time. Reading the matrix is most of the cost, so up
to four right sides share each sweep. Each has its own steps and its own stop.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Floats, Ints
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel, source_of
from dynest.runtime.threads import blocks, run_each

MOST_STEPS = 200
WIDTH = 4
"""Right sides in one sweep. The kernels are also compiled with a width of 1."""
_SLACK = 1000
"""The true residual may be this many times the tolerance on the preconditioned one."""

Triangle = tuple[Array, Array, Floats]
"""Its rows' starts, and its entries' columns and values."""


@dataclass(frozen=True)
class LevelMatrix:
    """I - F, with `first` in place of its first column.

    F is a sum of sparse matrices whose rows have the same `starts`. `targets` and `flows` are
    (matrix, entry), and a row may name a target more than once.
    """

    starts: Ints
    targets: Ints
    flows: Floats
    first: Floats


class Preconditioned:
    """One matrix, for any number of right sides. Sweeps take the states in this `order`, which
    begins with state 0."""

    def __init__(self, matrix: LevelMatrix, order: Ints, journal: Journal) -> None:
        self.order, self.journal, size = order, journal, len(order)
        self._rank = np.empty_like(order)
        self._rank[order] = np.arange(size)
        self._diagonal, room = np.empty(size), matrix.flows.size + size
        self._lower, self._upper = (
            (np.empty(size + 1, np.uint32), np.empty(room, np.uint32), np.empty(room))
            for _ in range(2)
        )
        starts, targets = _unsigned(matrix.starts), _unsigned(matrix.targets)
        load_kernel(_source(1, "split"), _SPLIT, journal)(
            (starts, targets, np.ascontiguousarray(matrix.flows), matrix.first),
            (_unsigned(order), _unsigned(self._rank)),
            self._diagonal,
            self._lower,
            self._upper,
        )

    def solve(
        self, right: Floats, tolerances: Floats, transposed: bool, steps: int = MOST_STEPS
    ) -> Floats | None:
        """None if some column's residual stays above its tolerance, relative to its right side."""
        right = right.T.take(self.order, axis=1)
        solution, scales = np.zeros(right.shape), np.abs(right).max(axis=1)
        columns, failed = np.flatnonzero(scales != 0), list[slice]()
        triangles = self._transposed if transposed else (self._lower, self._upper)

        def work(group: slice) -> None:
            own, diagonal = columns[group], self._diagonal
            unit = right[own] / scales[own, None] / (1.0 if transposed else diagonal)
            residual, found = self._iterated(triangles, unit, tolerances[own], steps)
            if transposed:  # such a right side piles up in the states that are visited most
                found /= diagonal
                residual /= np.maximum(np.abs(found).max(axis=1, keepdims=True), 1.0)
            else:
                residual *= diagonal
            if not (np.abs(residual).max(axis=1) < np.minimum(_SLACK * tolerances[own], 0.1)).all():
                failed.append(group)
            solution[own] = found * scales[own, None]

        run_each(lambda group: None if failed else work(group), blocks(len(columns), WIDTH))
        return None if failed else solution.T.take(self._rank, axis=0)

    @cached_property
    def _transposed(self) -> tuple[Triangle, Triangle]:
        found, shape = [], (len(self.order),) * 2
        for starts, columns, values in (self._upper, self._lower):
            entries = (values[: starts[-1]], columns[: starts[-1]].view(np.int32))
            other = sparse.csr_array((*entries, starts.view(np.int32)), shape=shape).tocsc()
            found.append((_unsigned(other.indptr), _unsigned(other.indices), other.data))
        return found[0], found[1]

    def _iterated(
        self, triangles: tuple[Triangle, Triangle], right: Floats, tolerances: Floats, steps: int
    ) -> Floats:
        """The residuals and the solutions, each on (right side, state)."""
        count, size = right.shape
        width = 1 if count == 1 else WIDTH
        work, goals = np.zeros((9, size, width)), np.ones(width)
        work[0, :, :count], goals[:count] = right.T, tolerances
        kernel = load_kernel(_source(width, "solve"), _SOLVE, self.journal)
        kernel(*triangles, steps, goals, work.reshape(9, -1))
        return work[:2, :, :count].swapaxes(1, 2).copy()


def _unsigned(numbers: Ints) -> Array:
    return np.ascontiguousarray(numbers, dtype=np.int32).view(np.uint32)


_TRIANGLE = "Tuple((u4[::1], u4[::1], f8[::1]))"
_MATRIX = "Tuple((u4[::1], u4[:, ::1], f8[:, ::1], f8[::1]))"
_SPLIT = f"void({_MATRIX}, UniTuple(u4[::1], 2), f8[::1], {_TRIANGLE}, {_TRIANGLE})"
_SOLVE = f"void({_TRIANGLE}, {_TRIANGLE}, i8, f8[::1], f8[:, ::1])"


@cache
def _source(width: int, name: str) -> str:
    if name == "split":
        return source_of(_split, _enter, _finish)
    helpers = (_row_product, _solve_upper, _product, _advance, _ratio)
    return source_of(_bicgstab, *helpers) + f"WIDTH = {width}\n"


def _enter(
    triangle: Triangle, slots: Array, start: int, stop: int, column: int, value: float
) -> int:
    """Add to the row that has the entries from `start` to `stop`, and give its new stop."""
    _, columns, values = triangle
    slot = slots[column]
    if start <= slot < stop and columns[slot] == column:
        values[slot] += value
        return stop
    slots[column], columns[np.uint64(stop)], values[np.uint64(stop)] = stop, column, value
    return stop + 1


def _finish(triangle: Triangle, start: int, stop: int, scale: float, neighbour: int) -> None:
    """Scale a row. The entry for the state that a sweep takes just before it goes last, so that the
    rest of its sum need not wait for that state."""
    (_, columns, values), last = triangle, np.uint64(stop - 1)
    for entry in range(np.uint64(start), np.uint64(stop)):
        if columns[entry] == neighbour:
            columns[entry], columns[last] = columns[last], columns[entry]
            values[entry], values[last] = values[last], values[entry]
        values[entry] *= scale


def _split(matrix: Any, orders: Any, diagonal: Floats, lower: Triangle, upper: Triangle) -> None:
    """Into the diagonal, and the scaled entries that are not 0."""
    (starts, targets, flows, first), (order, rank) = matrix, orders
    slots, below, above = np.zeros_like(order), 0, 0
    for row in range(len(order)):
        state, low, high, pivot = order[row], below, above, 1.0 if row else first[0]
        lower[0][row], upper[0][row] = low, high
        if row:
            below = _enter(lower, slots, low, below, 0, first[state])
        for part in range(len(flows)):
            for entry in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
                column, flow = rank[targets[part, entry]], flows[part, entry]
                if column == 0 or flow == 0:
                    continue
                if column < row:
                    below = _enter(lower, slots, low, below, column, -flow)
                elif column > row:
                    above = _enter(upper, slots, high, above, column, -flow)
                else:
                    pivot -= flow
        diagonal[row], scale = pivot, 1 / pivot
        _finish(lower, low, below, scale, row - 1)
        _finish(upper, high, above, scale, row + 1)
    lower[0][len(order)], upper[0][len(order)] = below, above


def _row_product(triangle: Triangle, row: int, x: Floats) -> tuple[float, float, float, float]:
    """Vectors are (state, WIDTH), flat. Written out, the four sums stay in registers, and unsigned
    positions need no test for a sign."""
    (starts, columns, values), u = triangle, np.uint64
    a = b = c = d = 0.0
    for entry in range(u(starts[u(row)]), u(starts[u(row + 1)])):
        value, at = values[entry], u(columns[entry]) * u(WIDTH)
        a += value * x[at]
        if WIDTH > 1:
            b += value * x[at + u(1)]
            c += value * x[at + u(2)]
            d += value * x[at + u(3)]
    return a, b, c, d


def _solve_upper(upper: Triangle, right: Floats, x: Floats) -> None:
    for row in range(len(x) // WIDTH - 1, -1, -1):
        sums = _row_product(upper, row, x)
        for lane in range(WIDTH):
            at = np.uint64(row * WIDTH + lane)
            x[at] = right[at] - sums[lane]


def _product(
    triangles: Any, x: Floats, image: Floats, other: Floats, spare: Floats, dots: Floats
) -> None:
    """`dots` gets the image's products with `other` and with itself."""
    above, below = spare[0], spare[1]
    _solve_upper(triangles[1], x, above)
    for row in range(len(x) // WIDTH):
        sums = _row_product(triangles[0], row, below)
        for lane in range(WIDTH):
            at = np.uint64(row * WIDTH + lane)
            image[at] = found = x[at] - sums[lane]
            below[at] = found - above[at]
            dots[0, lane] += found * other[at]
            dots[1, lane] += found * found


def _advance(work: Floats, direction: Floats, image: Floats, length: Floats, dots: Floats) -> None:
    """`dots` gets the new residual's products with the first and with itself."""
    x, r, shadow = work[1], work[2], work[3]
    for row in range(len(x) // WIDTH):
        for lane in range(WIDTH):
            at = row * WIDTH + lane
            x[at] += length[lane] * direction[at]
            r[at] = left = r[at] - length[lane] * image[at]
            dots[0, lane] += left * shadow[at]
            dots[1, lane] += left * left


def _ratio(top: Floats, bottom: Floats, is_open: Array, into: Floats) -> None:
    """0 for a right side that is solved or whose steps have broken down, which stops it."""
    for lane in range(WIDTH):
        is_open[lane] &= np.isfinite(top[lane] / bottom[lane])
        into[lane] = top[lane] / bottom[lane] if is_open[lane] else 0.0


def _bicgstab(lower: Triangle, upper: Triangle, steps: int, goals: Floats, work: Floats) -> None:
    """The first row of `work` goes from right sides to residuals, and the second gets solutions.
    `goals` begin as the tolerances."""
    right, x, r, shadow, p, v, t = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    numbers, is_open, size = np.zeros((6, WIDTH)), np.ones(WIDTH, np.bool_), len(x) // WIDTH
    rho, alpha, omega, beta, dots = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4:]
    for row in range(size):
        sums = _row_product(lower, row, r)
        for lane in range(WIDTH):
            at = row * WIDTH + lane
            p[at] = shadow[at] = r[at] = right[at] - sums[lane]
            rho[lane] += r[at] ** 2
    for lane in range(WIDTH):
        goals[lane] = rho[lane] * goals[lane] ** 2
    for half in range(2 * steps):
        is_second = half % 2 == 1
        direction, image, other, length = (r, t, r, omega) if is_second else (p, v, shadow, alpha)
        dots[:] = 0.0
        _product((lower, upper), direction, image, other, work[7:], dots)
        _ratio(dots[0] if is_second else rho, dots[half % 2], is_open, length)
        dots[:] = 0.0
        _advance(work, direction, image, length, dots)
        for lane in range(WIDTH):
            is_open[lane] &= dots[1, lane] > goals[lane]
        if not is_open.any():
            break
        if is_second:
            for lane in range(WIDTH):
                beta[lane], rho[lane] = rho[lane] * omega[lane] / alpha[lane], dots[0, lane]
            _ratio(rho, beta, is_open, beta)
            for row in range(size):
                for lane in range(WIDTH):
                    at = row * WIDTH + lane
                    p[at] = r[at] + beta[lane] * (p[at] - omega[lane] * v[at])
    _solve_upper(upper, x, x)
    for row in range(size):
        below, above = _row_product(lower, row, x), _row_product(upper, row, x)
        for lane in range(WIDTH):
            right[row * WIDTH + lane] -= x[row * WIDTH + lane] + below[lane] + above[lane]
