"""Continuation values in the states that a likelihood asks about, and their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.models.dynamic.adjoint import Adjoint
from dynest.models.dynamic.bellman import BLOCK_CELLS
from dynest.models.dynamic.solver import Solver
from dynest.models.dynamic.terrain import at_offers
from dynest.models.names import Point
from dynest.runtime.threads import blocks

Need = Literal["values", "scores", "gradient"]
_LARGE_SPACE = 20_000
"""In a smaller one, further passes cost more than they save."""


@dataclass(frozen=True)
class Sight:
    """Some rows of one layer. With `offers`, each row has its own; else it has all."""

    layer: int
    codes: Floats
    offers: Ints | None = None


class View(Protocol):
    """At given parameter values. Arrays are (choice, row, offer), for the sight of this number."""

    def values(self, number: int) -> Floats:
        """Up to a term that all choices share."""
        ...

    def scores(self, number: int, weights: Floats) -> Floats:
        """(row, parameter): the derivatives of the weighted values. A row's weights sum to 0."""
        ...

    def gradient(self, weights: Sequence[Floats]) -> Floats:
        """The scores summed over all rows of all sights."""
        ...


class Outlook(Protocol):
    def available(self, number: int) -> Flags: ...

    def at(self, point: Point, need: Need) -> View: ...


class ListedOutlook:
    def __init__(self, solver: Solver, sights: Sequence[Sight]) -> None:
        self.solver, self.sights = solver, sights
        self.states: dict[int, Ints] = {}
        """By layer, the distinct states that are asked about."""
        self.rows: dict[int, Ints] = {}
        """By sight, each row's position among those."""
        by_layer: dict[int, list[int]] = {}
        for number, sight in enumerate(sights):
            by_layer.setdefault(sight.layer, []).append(number)
        for layer, numbers in by_layer.items():
            codes = [sights[number].codes for number in numbers]
            states, _ = solver.space.layers[layer].find(np.hstack(codes))
            self.states[layer], rows = np.unique(states, return_inverse=True)
            ends = np.cumsum([each.shape[1] for each in codes])
            self.rows.update(zip(numbers, np.split(rows, ends[:-1]), strict=True))

    def picked(self, table: Floats, number: int, rows: slice = slice(None)) -> Floats:
        own, offers = self.rows[number][rows], self.sights[number].offers
        if offers is None:
            return table.take(own, axis=1)
        return at_offers(table, own, offers[rows])[:, :, None]

    def available(self, number: int) -> Flags:
        layer = self.sights[number].layer
        table = self.solver.space.layers[layer].options.available
        return self.picked(table.take(self.states[layer], axis=1), number)

    def at(self, point: Point, need: Need) -> "_ListedView":
        return _ListedView(self, point, need)


class _ListedView:
    def __init__(self, outlook: ListedOutlook, point: Point, need: Need) -> None:
        self.outlook, solver, wanted = outlook, outlook.solver, outlook.states
        is_large = solver.bellman.structure.horizon and solver.space.size > _LARGE_SPACE
        # Without taste shocks most states are never reached, and need no derivatives.
        forwards = need == "gradient" or (need == "scores" and solver.bellman.kernel)
        self._adjoint = Adjoint(solver, point) if is_large and forwards else None
        self._values, self._slopes = dict[int, Floats](), dict[int, Floats]()
        first = min(wanted)
        for solved in solver.sweep(point, need != "values" and not self._adjoint):
            if self._adjoint:
                self._adjoint.values[solved.period] = solved.values
            if (states := wanted.get(solved.period)) is not None:
                self._values[solved.period] = solved.continuation.take(states, axis=1)
                if solved.slopes is not None:
                    self._slopes[solved.period] = solved.slopes.take(states, axis=1)
            if solved.period == first:
                break
        if self._adjoint and need == "scores":
            self._slopes = self._adjoint.continuation_slopes(wanted)

    def values(self, number: int) -> Floats:
        return self.outlook.picked(self._values[self.outlook.sights[number].layer], number)

    def scores(self, number: int, weights: Floats) -> Floats:
        slopes = self._slopes[self.outlook.sights[number].layer]
        scores = np.empty((weights.shape[1], slopes.shape[3]))
        for rows in blocks(len(scores), 4 * BLOCK_CELLS // max(slopes[:, 0].size, 1)):
            picked = self.outlook.picked(slopes, number, rows)
            scores[rows] = np.einsum("jrk,jrkp->rp", weights[:, rows], picked)
        return scores

    def gradient(self, weights: Sequence[Floats]) -> Floats:
        if self._adjoint is None:
            return np.sum([self.scores(*pair).sum(axis=0) for pair in enumerate(weights)], axis=0)
        outlook, by_state = self.outlook, {n: np.zeros_like(x) for n, x in self._values.items()}
        for number, (sight, own) in enumerate(zip(outlook.sights, weights, strict=True)):
            table, rows = by_state[sight.layer], outlook.rows[number]
            offers = np.arange(table.shape[2]) if sight.offers is None else sight.offers[:, None]
            cells = (np.arange(len(table))[:, None, None], rows[:, None], offers % table.shape[2])
            np.add.at(table, cells, own)
        return self._adjoint.gradient(outlook.states, by_state)
