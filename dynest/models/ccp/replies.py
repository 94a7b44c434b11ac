"""How the values that beliefs imply respond to the values that the beliefs stand for.

With R that response, Newton's step towards an equilibrium is (I - R)^-1 times the gaps. At an
equilibrium R is the Jacobian of the best replies, and for a single agent it is 0.
"""

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.models.ccp.resolvent import Resolvent
from dynest.models.ccp.shares import Shares
from dynest.models.ccp.valuation import Valuation


class Differences:
    """Values less that of each cell's `base` choice, as flat columns without the base's own."""

    def __init__(self, available: Flags, base: int | None = None) -> None:
        first = available.argmax(axis=1)
        self.base = (first if base is None else np.where(available[:, base], base, first))[:, None]
        self.kept = available & (np.arange(available.shape[1])[:, None] != self.base)
        self.size = int(self.kept.sum())

    def packed(self, values: Floats) -> Floats:
        """From (player, choice, cell, column)."""
        return (values - np.take_along_axis(values, self.base[..., None], axis=1))[self.kept]

    def unpacked(self, flat: Floats) -> Floats:
        values = np.zeros((*self.kept.shape, flat.shape[1]))
        values[self.kept] = flat
        return values


class Replies:
    def __init__(self, valuation: Valuation) -> None:
        arena = valuation.arena
        self.differences = differences = Differences(arena.available)
        in_values = Shares(arena)(valuation.point, -valuation.psi).in_values

        def respond(flat: Floats) -> Floats:
            changes = np.einsum("ijlx,ilxm->ijxm", in_values, differences.unpacked(flat))
            return differences.packed(valuation.push(changes))

        self.resolvent = Resolvent(respond, differences.size)

    def solve(self, gaps: Floats) -> Floats:
        """On (player, choice, cell, column)."""
        return self.differences.unpacked(self.resolvent.solve(self.differences.packed(gaps)))
