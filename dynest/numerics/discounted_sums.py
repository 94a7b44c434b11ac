"""Solve (I - beta F) x = b for a stationary policy's transitions F, keeping the level of x apart.

Near a discount of 1, x is a huge common level plus modest differences, and choices depend on
the differences alone. So the unknowns are the level and each state's gap to the first state.
That replaces the matrix's first column by 1 - beta, and keeps it well conditioned.

Small or crowded systems get a dense LU factorization, and the others a sparse one. Large ones try
the iterative method of `krylov` first.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dynest.arrays import Array, Floats, Ints
from dynest.numerics.krylov import MOST_STEPS, LevelMatrix, Preconditioned
from dynest.runtime.journal import Journal

_DENSE_STATES = 400
_MOST_DENSE_STATES = 4000
_KRYLOV_STATES = 2000
_SAMPLED_STATES = 997
_QUICK_TOLERANCE, _QUICK_STEPS = 1e-4, 20
"""At this rate the iterative method is exact well within its steps."""
EXACTLY = 1e-13
"""The tolerance of the iterative method, unless a rougher solution will do."""


class DiscountedSystem:
    """`successor` is (choice, state, offer, event), and the states' `codes` (coordinate, state)."""

    def __init__(self, successor: Ints, codes: Array, journal: Journal) -> None:
        self.size = size = successor.shape[1]
        self.successor, self.codes, self.journal = successor, codes, journal
        crowded = successor.size > size * size / 10 and size <= _MOST_DENSE_STATES
        self.is_dense = size <= _DENSE_STATES or crowded
        self.forget()

    def forget(self) -> None:
        # Several states that move at once fill a sparse factor in, but mix fast enough for an
        # iterative method. A long chain is the other way round.
        self.try_krylov = self.size > _KRYLOV_STATES

    def solve(
        self, flows: Floats, impatience: Floats, right: Floats, roughly: float = EXACTLY
    ) -> tuple[Floats, Floats]:
        """One solution, which remembers whether the iterative method failed."""
        factored = self.factored(flows, impatience)
        solution = factored.solve(right, roughly)
        self.try_krylov = factored.try_krylov
        return solution

    def factored(self, flows: Floats, impatience: Floats) -> "Factored":
        """`flows` is beta times each branch's probability; `impatience` is 1 - beta by state."""
        unit = impatience.mean()
        if self.is_dense:
            return Factored(
                self._dense(flows.ravel(), impatience / unit), unit, False, self.journal
            )
        targets = self.successor.reshape(len(self.successor), -1)
        starts = np.arange(self.size + 1) * (targets.shape[1] // self.size)
        matrix = LevelMatrix(starts, targets, flows.reshape(targets.shape), impatience / unit)
        return Factored(matrix, unit, self.try_krylov, self.journal, self._order)

    def choose_method(self, flows: Floats, impatience: Floats) -> None:
        """Try the iterative method on one system, and give it up for all if it fails there."""
        if not self.is_dense and self.try_krylov:
            ramp = np.linspace(0.0, 1.0, self.size)[:, None]
            solve = self.factored(flows, impatience).preconditioned.solve
            self.try_krylov = any(
                solve(ramp, np.array([tolerance]), False, steps) is not None
                for tolerance, steps in ((_QUICK_TOLERANCE, _QUICK_STEPS), (EXACTLY, MOST_STEPS))
            )

    @cached_property
    def _cells(self) -> Ints:
        """Each branch's, by columns."""
        return (np.arange(self.size)[:, None, None] + self.successor * np.int64(self.size)).ravel()

    def _dense(self, flows: Floats, first: Floats) -> Floats:
        flat = np.bincount(self._cells, -flows, self.size * self.size)
        flat[:: self.size + 1] += 1
        flat[: self.size] = first
        return flat.reshape(self.size, self.size).T

    @cached_property
    def _order(self) -> Ints:
        """The states of a sparse matrix, sorted by the coordinate in which each choice most often
        moves one way. Then a sweep follows whole paths. The first state stays first."""
        sample = np.arange(0, self.size, max(self.size // _SAMPLED_STATES, 1))
        targets = self.successor[:, sample]

        def turns(column: Array) -> int:
            moves = np.sign(column[targets] - column[sample, None, None].astype(np.float64))
            moves = np.where(moves == 0, np.sign(targets - sample[:, None, None]), moves)
            up, down = ((moves * (targets > 0) == x).sum(axis=(1, 2, 3)) for x in (1, -1))
            return int(np.minimum(up, down).sum())

        column = min([np.arange(self.size), *self.codes], key=turns)
        return np.append(0, np.argsort(column[1:], kind="stable") + 1)


class ReducedSystem:
    """For F = A M, where M is a `mean` over the states and `successor` gives the columns of A. Only
    w = M x is unknown, which may be far shorter than x:

        (I - beta M A) w = M b,        x = b + beta A w
    """

    try_krylov = False

    def __init__(self, successor: Ints, mean: sparse.csr_array, journal: Journal) -> None:
        self.successor, self.mean, self.journal = successor, mean, journal

    def forget(self) -> None:
        return

    def solve(
        self, flows: Floats, impatience: Floats, right: Floats, roughly: float = EXACTLY
    ) -> tuple[Floats, Floats]:
        return self.factored(flows, impatience).solve(right, roughly)

    def factored(self, flows: Floats, impatience: Floats) -> "ReducedFactors":
        values, columns = (
            np.swapaxes(x.reshape(*x.shape[:2], -1), 0, 1) for x in (flows, self.successor)
        )
        starts, shape = np.arange(0, values.size + 1, values[0].size), self.mean.shape[::-1]
        ahead = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)
        size, unit = shape[1], impatience.mean()
        product, first = (self.mean @ ahead).tocsr(), self.mean @ impatience / unit
        matrix = LevelMatrix(product.indptr, product.indices[None], product.data[None], first)
        if size <= _DENSE_STATES or (product.nnz > size**2 / 10 and size <= _MOST_DENSE_STATES):
            dense = np.eye(size) - product.toarray()
            dense[:, 0] = first
            inner = Factored(dense, unit, False, self.journal)
        else:
            inner = Factored(matrix, unit, size > _KRYLOV_STATES, self.journal)
        return ReducedFactors(inner, ahead, self.mean, impatience)


@dataclass(frozen=True)
class ReducedFactors:
    inner: "Factored"
    ahead: sparse.csr_array
    mean: sparse.csr_array
    impatience: Floats

    def solve(self, right: Floats, roughly: float = EXACTLY) -> tuple[Floats, Floats]:
        gaps, level = self.inner.solve(self.mean @ right, roughly)
        return right + self.ahead @ gaps - self.impatience[:, None] * level, level

    def solve_transposed(self, on_gaps: Floats) -> Floats:
        inner = self.inner.solve_transposed(self.ahead.T @ on_gaps, -self.impatience @ on_gaps)
        return on_gaps + self.mean.T @ inner


class Factored:
    """One policy's system, for any number of right sides. A sparse one is solved with the states
    in this `order`."""

    def __init__(
        self,
        matrix: Floats | LevelMatrix,
        unit: float,
        try_krylov: bool,
        journal: Journal,
        order: Ints | None = None,
    ) -> None:
        self.matrix, self.unit, self.try_krylov, self.journal = matrix, unit, try_krylov, journal
        self.order = order

    def solve(self, right: Floats, roughly: float = EXACTLY) -> tuple[Floats, Floats]:
        """The gaps and the level for each column of `right`. Those of the first may be right only
        `roughly`, as a share."""
        solution = self._solve(right, False, roughly)
        level = solution[0] / self.unit
        solution[0] = 0.0
        return solution, level

    def solve_transposed(self, on_gaps: Floats, on_level: Floats | float = 0.0) -> Floats:
        """The transpose of the map from right sides to the gaps and the level."""
        first = 0 * on_gaps[:1] + on_level / self.unit
        return self._solve(np.vstack([first, on_gaps[1:]]), True, EXACTLY)

    @cached_property
    def _states(self) -> Ints:
        assert isinstance(self.matrix, LevelMatrix)
        return np.arange(len(self.matrix.first)) if self.order is None else self.order

    @cached_property
    def preconditioned(self) -> Preconditioned:
        assert isinstance(self.matrix, LevelMatrix)
        return Preconditioned(self.matrix, self._states, self.journal)

    @cached_property
    def _factors(self) -> Any:
        if isinstance(self.matrix, np.ndarray):
            return lapack.dgetrf(self.matrix, overwrite_a=True)[:2]
        from scipy.sparse import linalg

        return linalg.splu(_written_out(self.matrix, self._states))

    def _solve(self, right: Floats, transposed: bool, roughly: float) -> Floats:
        if isinstance(self.matrix, np.ndarray):
            return lapack.dgetrs(*self._factors, right, trans=int(transposed))[0]
        if self.try_krylov:
            tolerances = np.where(np.arange(right.shape[1]), EXACTLY, roughly)
            if (found := self.preconditioned.solve(right, tolerances, transposed)) is not None:
                return found
            self.try_krylov = False
        solution = np.empty(right.shape)
        solution[self._states] = self._factors.solve(right[self._states], "NT"[transposed])
        return solution


def _written_out(matrix: LevelMatrix, order: Ints) -> sparse.csc_array:
    size, rank = len(order), np.argsort(order).astype(np.int32)
    kept = (matrix.flows != 0) & (matrix.targets != 0)
    rows = np.broadcast_to(np.repeat(rank, np.diff(matrix.starts)), kept.shape)[kept]
    entries = np.concatenate([-matrix.flows[kept], matrix.first, np.ones(size - 1)])
    columns = np.concatenate([rank[matrix.targets[kept]], 0 * rank, rank[1:]])
    cells = (np.concatenate([rows, rank, rank[1:]]), columns)
    return sparse.csc_array((entries, cells), shape=(size, size))
