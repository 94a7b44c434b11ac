"""How cells follow each other at given parameter values, and discounted sums along them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.models.dynamic.ahead import Branching
from dynest.models.dynamic.bellman import Bellman
from dynest.models.dynamic.linear import PolicySystem
from dynest.models.dynamic.space import Layer
from dynest.models.dynamic.transition import MANY_BRANCHES, Transition
from dynest.models.names import Point

Cells = Ints | slice
"""Some cells in rising order, or `ALL`."""
ALL = slice(None)


class Step:
    """From one layer's cells to the next's. The next period's offer counts as one more event."""

    def __init__(
        self, bellman: Bellman, layer: Layer, following: Layer, period: int, point: Point
    ) -> None:
        assert layer.successor is not None and layer.possible is not None
        laws = bellman.laws
        self.bellman, self.following, self.n_offers = bellman, following, laws.n_offers
        self._now = laws.bindings(layer.codes, period, point)
        self._then = laws.bindings(following.codes, period + 1, point)
        events = Branching(bellman, layer, self._now, compress=False).weights
        self._states, self._possible = layer.successor, layer.possible
        self._events = layer.possible + 0.0 if events is None else events
        self._offers = self._on_offers(np.maximum(bellman.tables(self._then)[1], 0.0))
        self.successor, self.weights = self._states[:, :, 0], self._events[:, :, 0]
        if self.n_offers > 1:
            successor = self._states[..., None] * self.n_offers + np.arange(self.n_offers)
            weights = self._events[..., None] * self._offers[self._states]
            self.successor, self.weights = (
                self._by_cell(x.reshape(*x.shape[:3], -1)) for x in (successor, weights)
            )
        found = Transition.of(self.successor, self.weights, following.size * self.n_offers)
        self.transition = (
            found.compressed(bellman.journal) if self.weights.size > MANY_BRANCHES else found
        )

    def _on_offers(self, table: Floats) -> Floats:
        return np.where(self.following.options.offered[..., None], table, 0.0)[..., 0]

    def _by_cell(self, table: Floats) -> Floats:
        """From (choice, state, offer, ...), whose offers may be one entry."""
        shape = (*table.shape[:2], self.n_offers, *table.shape[3:])
        return np.broadcast_to(table, shape).reshape(len(table), -1, *table.shape[3:])

    def slopes(self, following: Floats) -> Iterator[tuple[int, Floats]]:
        """Of the mean of fixed values, on (choice, cell), by parameter."""
        _, in_offers, in_events = self.bellman.table_slopes
        following = following.reshape(self._offers.shape)

        def mean(events: Floats, offers: Floats) -> Floats:
            reached = (offers * following).sum(axis=1)[self._states]
            return self._by_cell(np.einsum("jske,jske->jsk", events, reached))

        for _, column, slope in in_events(self._now):
            yield column, mean(np.where(self._possible, slope, 0.0), self._offers)
        for _, column, slope in in_offers(self._then):
            yield column, mean(self._events, self._on_offers(slope))


class Sums(Protocol):
    """Solves x = b + beta F x for one policy. A level that all cells share may be kept apart."""

    def solve(self, right: Floats) -> tuple[Floats, Floats]: ...

    def solve_back(self, on_gaps: Floats) -> Floats: ...


class Moves:
    """`steps` has None for a layer after which nothing counts. Arrays end in an axis of columns."""

    def __init__(self, steps: Sequence[Step | None], bounds: Ints, stationary: bool) -> None:
        self.steps, self.bounds, self.stationary = steps, bounds, stationary
        self.spans = [slice(*pair) for pair in pairwise(bounds.tolist())]
        self.links = [
            (step, span, span if stationary else self.spans[n + 1])
            for n, (step, span) in enumerate(zip(steps, self.spans, strict=True))
            if step is not None
        ]

    def _parts(self, cells: Cells, choices: Cells) -> Iterator[tuple[Transition, slice, slice]]:
        for step, span, following in self.links:
            if isinstance(cells, slice):
                yield step.transition.part(choices, ALL), span, following
            else:
                rows = slice(*np.searchsorted(cells, (span.start, span.stop)))
                if rows.start < rows.stop:
                    yield step.transition.part(choices, cells[rows] - span.start), rows, following

    def expected(self, values: Floats, choices: Ints, cells: Cells) -> Floats:
        """(choice, cell, column): the mean of values in the next period."""
        count = len(values) if isinstance(cells, slice) else len(cells)
        means = np.zeros((len(choices), count, values.shape[1]))
        for transition, rows, following in self._parts(cells, choices):
            means[:, rows] = transition(values[following])
        return means

    def back(self, weights: Floats, cells: Cells) -> Floats:
        """The transpose of `expected`, for all choices."""
        found = np.zeros((self.bounds[-1], weights.shape[2]))
        for transition, rows, following in self._parts(cells, ALL):
            found[following] += transition.back(weights[:, rows])
        return found

    def slopes(self, values: Floats) -> Iterator[tuple[int, slice, Floats]]:
        """Of `expected` for fixed values: a parameter, some cells, and (choice, cell)."""
        for step, span, following in self.links:
            for column, slope in step.slopes(values[following]):
                yield column, span, slope

    def sums(self, chances: Floats, discount: Floats) -> Sums:
        """`chances` is (choice, cell), and sums to 1 in each cell."""
        if not self.stationary:
            return _Backwards(self, chances * discount)
        flows = (chances * discount)[..., None] * self.links[0][0].weights
        return self._system.factored(flows, 1 - discount)

    @cached_property
    def _system(self) -> PolicySystem:
        """The iterative method is tried once, on even chances, so no result depends on history."""
        step = self.links[0][0]
        system = PolicySystem(step.successor[:, :, None])
        if system.cells is None and system.try_krylov:
            even = step.weights / np.maximum(step.weights.sum(axis=(0, 2), keepdims=True), 1.0)
            ramp = np.linspace(0.0, 1.0, system.size)
            system.solve(0.99 * even, np.full(system.size, 0.01), ramp[:, None])
        return system


class _Backwards:
    def __init__(self, moves: Moves, flows: Floats) -> None:
        self.links = []
        for step, span, following in moves.links:
            taken = np.flatnonzero(flows[:, span].any(axis=1))
            if len(taken):
                part = step.transition.part(taken, ALL)
                self.links.append((part, flows[taken, span], span, following))

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        sums = right.copy()
        for transition, flows, span, following in reversed(self.links):
            sums[span] += np.einsum("ax,axm->xm", flows, transition(sums[following]))
        return sums, np.zeros(right.shape[1])

    def solve_back(self, on_gaps: Floats) -> Floats:
        found = on_gaps.copy()
        for transition, flows, span, following in self.links:
            found[following] += transition.back(flows[..., None] * found[span])
        return found
