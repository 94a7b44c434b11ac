"""Solve for a Markov perfect equilibrium by Newton's method, and follow one as the game changes.

The unknowns are the players' values, and the equations say that the gaps of `Valuation` are the
same for all choices. Newton's method is drawn to an equilibrium whether or not best replies are.
Once the gaps are below the tolerance, relative to the values, it takes one more step.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.models.ccp.arena import Arena
from dynest.models.ccp.replies import Differences, Replies
from dynest.models.ccp.shares import Shares
from dynest.models.ccp.valuation import Beliefs, Valuation
from dynest.models.names import Point

_MOST_STEPS = 60
_MOST_HALVINGS = 8
_MOST_REPLIES = 300
_MOST_CORRECTIONS = 8
_LARGEST_MOVE = 0.1
_LARGEST_CORRECTION = 0.03
"""Of any probability in one step along a path. More could be a jump to another equilibrium."""
_SHORTEST_STEP = 1e-5


@dataclass(frozen=True)
class Trial:
    """Beliefs, and how far they are from an equilibrium."""

    valuation: Valuation
    gaps: Floats
    """Packed, in a column."""

    @property
    def shares(self) -> Floats:
        return self.valuation.beliefs.shares

    @property
    def values(self) -> Floats:
        """Those that the beliefs stand for."""
        return -self.valuation.psi

    @cached_property
    def replies(self) -> Replies:
        return Replies(self.valuation)

    def distance(self, other: "Trial") -> float:
        return float(np.abs(self.shares - other.shares).max())


@dataclass(frozen=True)
class Lost:
    share: float
    """How much of the way the equilibrium could be followed."""


class Newton:
    def __init__(self, arena: Arena, tolerance: float) -> None:
        self.arena, self.tolerance = arena, tolerance
        self.shares, self.differences = Shares(arena), Differences(arena.available)

    def trial(self, point: Point, logs: Floats, offset: Floats | float = 0.0) -> Trial:
        valuation = Valuation(Beliefs(self.arena, logs), point)
        return Trial(valuation, self.differences.packed(valuation.gaps[..., None]) - offset)

    def _at(self, point: Point, values: Floats, offset: Floats | float = 0.0) -> Trial:
        return self.trial(point, self.shares(point, values).logs, offset)

    def _step(self, here: Trial) -> Floats:
        return here.replies.solve(self.differences.unpacked(here.gaps))[..., 0]

    def _is_solved(self, here: Trial) -> bool:
        return bool(np.all(np.abs(here.gaps) <= self.tolerance * np.abs(here.values).max()))

    def solve(self, here: Trial) -> Trial | None:
        """With steps halved until they shrink the gaps. None if that stops helping."""
        point = here.valuation.point
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_STEPS):
                step, size = self._step(here), np.linalg.norm(here.gaps)
                if self._is_solved(here):
                    last = self._at(point, here.values + step)
                    return last if np.linalg.norm(last.gaps) < size else here
                for length in 0.5 ** np.arange(_MOST_HALVINGS):
                    there = self._at(point, here.values + length * step)
                    if np.linalg.norm(there.gaps) < (1 - length / 10) * size:
                        break
                else:
                    return None
                here = there
        return None

    def after_replies(self, here: Trial) -> Trial:
        """Damped best replies, which can lead to where Newton's method converges."""
        for _ in range(_MOST_REPLIES):
            if not np.abs(here.gaps).max(initial=0.0) > 1e-3 * np.abs(here.values).max():
                break
            here = self._at(here.valuation.point, here.values + 0.3 * here.valuation.gaps)
        return here

    def follow(self, start: Trial, path: Callable[[float], Point]) -> Trial | Lost:
        """From `path(0)` to `path(1)`. Any gaps at the start are closed along the way."""
        here, done, length, slope = start, 0.0, 1.0, np.zeros(self.arena.shape)
        while done < 1:
            aim = min(done + length, 1.0)
            guess = here.values + slope * (aim - done)
            there = self.corrected(path(aim), guess, start.gaps * (1 - aim))
            if there is not None and there.distance(here) <= _LARGEST_MOVE:
                slope = (there.values - here.values) / (aim - done)
                here, done, length = there, aim, 1.5 * (aim - done)
            elif (length := (aim - done) / 2) < _SHORTEST_STEP:
                return Lost(done)
        return self.solve(here) or here

    def corrected(self, point: Point, values: Floats, offset: Floats | float = 0.0) -> Trial | None:
        """Whole steps only, each of which must halve the gaps."""
        with suppress(np.linalg.LinAlgError):
            first = here = self._at(point, values, offset)
            for _ in range(_MOST_CORRECTIONS):
                if self._is_solved(here):
                    return here
                there = self._at(point, here.values + self._step(here), offset)
                contracts = np.linalg.norm(there.gaps) <= np.linalg.norm(here.gaps) / 2
                if not (contracts and there.distance(first) <= _LARGEST_CORRECTION):
                    break
                here = there
        return None
