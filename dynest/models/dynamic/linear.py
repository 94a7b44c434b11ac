"""Solve (I - beta P) x = b for a stationary policy, keeping the level of x apart.

Near a discount of 1, x is a huge common level plus modest differences, and choices depend on
the differences alone. So the unknowns are the level and each state's gap to the first state.
That replaces the matrix's first column by 1 - beta, and keeps it well conditioned.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dynest.arrays import Floats, Ints

_DENSE_STATES = 400
_MOST_DENSE_STATES = 4000
_KRYLOV_STATES = 2000
_KRYLOV_STEPS = 300
_KRYLOV_TOLERANCE = 1e-13


class PolicySystem:
    """`successor` is (choice, state, offer, event)."""

    def __init__(self, successor: Ints) -> None:
        self.size = size = successor.shape[1]
        self.rows = np.broadcast_to(np.arange(size)[:, None, None], successor.shape).ravel()
        self.columns = successor.ravel()
        crowded = successor.size > size * size / 10 and size <= _MOST_DENSE_STATES
        self.cells = self.rows + self.columns * size if size <= _DENSE_STATES or crowded else None
        self.forget()

    def forget(self) -> None:
        # Several states that move at once fill a sparse factor in, but mix fast enough for an
        # iterative method. A long chain is the other way round.
        self.try_krylov = self.size > _KRYLOV_STATES

    def solve(self, flows: Floats, impatience: Floats, right: Floats) -> tuple[Floats, Floats]:
        """The gaps and the level for each column of `right`.

        `flows` is beta times each branch's probability, and `impatience` is 1 - beta by state.
        """
        unit = impatience.mean()
        if self.cells is None:
            solution = self._sparse(flows.ravel(), impatience / unit, right)
        else:
            solution = self._dense(flows.ravel(), impatience / unit, right)
        level = solution[0] / unit
        solution[0] = 0.0
        return solution, level

    def _dense(self, flows: Floats, first: Floats, right: Floats) -> Floats:
        assert self.cells is not None
        flat = np.bincount(self.cells, -flows, self.size * self.size)
        flat[:: self.size + 1] += 1
        flat[: self.size] = first
        return lapack.dgesv(flat.reshape(self.size, self.size).T, right, overwrite_a=True)[2]

    def _sparse(self, flows: Floats, first: Floats, right: Floats) -> Floats:
        from scipy.sparse import linalg

        kept, states = (flows != 0) & (self.columns != 0), np.arange(self.size)
        entries = np.concatenate([-flows[kept], np.ones(self.size - 1), first])
        rows = np.concatenate([self.rows[kept], states[1:], states])
        columns = np.concatenate([self.columns[kept], states[1:], 0 * states])
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(self.size, self.size))
        solution = np.zeros_like(right)
        for position, column in enumerate(right.T):
            if self.try_krylov and (scale := np.abs(column).max()) > 0:
                unit = column / scale
                found, _ = linalg.bicgstab(
                    matrix, unit, rtol=_KRYLOV_TOLERANCE, maxiter=_KRYLOV_STEPS
                )
                self.try_krylov = bool(np.abs(matrix @ found - unit).max() < 1e-10)
                solution[:, position] = found * scale
        return solution if self.try_krylov else linalg.splu(matrix.tocsc()).solve(right)
