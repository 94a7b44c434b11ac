"""The transition matrices F_j between cells, and the discounted sums (I - beta F)^-1 b along them.

A finite horizon's sums are found backwards, and an infinite one's by a linear solve.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.numerics.discounted_sums import DiscountedSystem, ReducedSystem
from dynest.numerics.grouping import summing
from dynest.numerics.shared_rows import SharedRowMatrix
from dynest.spec.names import Point
from dynest.statespace.expectation import Expectation
from dynest.statespace.primitives import Primitives
from dynest.statespace.reachable import Layer

Cells = Ints | slice
"""Some cells in rising order, or `ALL`."""
ALL = slice(None)


class LayerTransition:
    """From one layer's cells to the next's. The next period's offer counts as one more event."""

    def __init__(
        self, primitives: Primitives, layer: Layer, following: Layer, period: int, point: Point
    ) -> None:
        assert layer.successor is not None and layer.possible is not None
        laws = primitives.laws
        self.primitives, self.following, self.n_offers = primitives, following, laws.n_offers
        self._now = laws.bindings(layer.codes, period, point)
        self._then = laws.bindings(following.codes, period + 1, point)
        found = primitives.expectation(layer, self._now)
        assert found is not None
        self._layer, self._of_states, states = layer, found, found.successor
        events = layer.possible + 0.0 if found.probabilities is None else found.probabilities
        offers = primitives.discount_and_offers(self._then)[1]
        self._offers = self._on_offers(np.maximum(offers, 0.0))
        self.successor, self.weights, self.mean = states[:, :, 0], events[:, :, 0], found.mean
        size = following.size * self.n_offers if found.mean is None else found.n_following
        if self.n_offers > 1 and found.mean is not None:
            cells = np.repeat(np.arange(following.size), self.n_offers)
            self.mean = found.mean @ summing(cells, following.size, self._offers.ravel())
            self.successor, self.weights = self._by_cell(states), self._by_cell(events)
        elif self.n_offers > 1:
            successor = states[..., None] * self.n_offers + np.arange(self.n_offers)
            weights = events[..., None] * self._offers[states]
            self.successor, self.weights = (
                self._by_cell(x.reshape(*x.shape[:3], -1)) for x in (successor, weights)
            )
        self.expectation = Expectation(
            self.successor, self.weights, size, primitives.journal, self.mean
        ).matrix

    def _on_offers(self, table: Floats) -> Floats:
        return np.where(self.following.options.offered[..., None], table, 0.0)[..., 0]

    def _by_cell(self, table: Floats) -> Floats:
        """From (choice, state, offer, ...), whose offers may be one entry."""
        shape = (*table.shape[:2], self.n_offers, *table.shape[3:])
        return np.broadcast_to(table, shape).reshape(len(table), -1, *table.shape[3:])

    def derivatives(self, following: Floats) -> Iterator[tuple[int, Floats]]:
        """Of the mean of fixed values, on (choice, cell), by parameter."""
        following = following.reshape(self._offers.shape)

        def mean(operator: Expectation, offers: Floats) -> Floats:
            reached = operator.reached((offers * following).sum(axis=1))
            return self._by_cell(operator.of_branches(reached))

        for column, operator in self.primitives.expectation_derivatives(
            self._layer, self._now, self._of_states
        ):
            yield column, mean(operator, self._offers)
        for _, column, derivative in self.primitives.offer_jacobian(self._then):
            yield column, mean(self._of_states, self._on_offers(derivative))


class DiscountedSums(Protocol):
    """Solves x = b + beta F x for one policy. A level that all cells share may be kept apart."""

    def solve(self, right: Floats) -> tuple[Floats, Floats]: ...

    def solve_transposed(self, on_gaps: Floats) -> Floats: ...


class CellTransitions:
    """`steps` has None for a layer after which nothing counts. Arrays end in an axis of columns."""

    def __init__(
        self, steps: Sequence[LayerTransition | None], bounds: Ints, stationary: bool
    ) -> None:
        self.steps, self.bounds, self.stationary = steps, bounds, stationary
        self.spans = [slice(*pair) for pair in pairwise(bounds.tolist())]
        self.links = [
            (step, span, span if stationary else self.spans[n + 1])
            for n, (step, span) in enumerate(zip(steps, self.spans, strict=True))
            if step is not None
        ]

    def _parts(
        self, cells: Cells, choices: Cells
    ) -> Iterator[tuple[SharedRowMatrix, slice, slice]]:
        for step, span, following in self.links:
            if isinstance(cells, slice):
                yield step.expectation.part(choices, ALL), span, following
            else:
                rows = slice(*np.searchsorted(cells, (span.start, span.stop)))
                if rows.start < rows.stop:
                    yield step.expectation.part(choices, cells[rows] - span.start), rows, following

    def expected(self, values: Floats, choices: Ints, cells: Cells) -> Floats:
        """(choice, cell, column): the mean of values in the next period."""
        count = len(values) if isinstance(cells, slice) else len(cells)
        means = np.zeros((len(choices), count, values.shape[1]))
        for expectation, rows, following in self._parts(cells, choices):
            means[:, rows] = expectation(values[following])
        return means

    def transpose(self, weights: Floats, cells: Cells) -> Floats:
        """The transpose of `expected`, for all choices."""
        found = np.zeros((self.bounds[-1], weights.shape[2]))
        for expectation, rows, following in self._parts(cells, ALL):
            found[following] += expectation.transpose(weights[:, rows])
        return found

    def derivatives(self, values: Floats) -> Iterator[tuple[int, slice, Floats]]:
        """Of `expected` for fixed values: a parameter, some cells, and (choice, cell)."""
        for step, span, following in self.links:
            for column, derivative in step.derivatives(values[following]):
                yield column, span, derivative

    def sums(self, chances: Floats, discount: Floats) -> DiscountedSums:
        """`chances` is (choice, cell), and sums to 1 in each cell."""
        if not self.stationary:
            return _Backwards(self, chances * discount)
        flows = (chances * discount)[..., None] * self.links[0][0].weights
        return self._system.factored(flows, 1 - discount)

    @cached_property
    def _system(self) -> DiscountedSystem | ReducedSystem:
        """The iterative method is tried once, on even chances, so no result depends on history."""
        step = self.links[0][0]
        if step.mean is not None:
            return ReducedSystem(step.successor, step.mean, step.primitives.journal)
        codes = np.repeat(step.following.held, step.n_offers, axis=1)
        system = DiscountedSystem(step.successor[:, :, None], codes, step.primitives.journal)
        if not system.is_dense and system.try_krylov:
            even = step.weights / np.maximum(step.weights.sum(axis=(0, 2), keepdims=True), 1.0)
            system.choose_method(0.99 * even, np.full(system.size, 0.01))
        return system


class _Backwards:
    def __init__(self, transitions: CellTransitions, flows: Floats) -> None:
        self.links = []
        for step, span, following in transitions.links:
            taken = np.flatnonzero(flows[:, span].any(axis=1))
            if len(taken):
                part = step.expectation.part(taken, ALL)
                self.links.append((part, flows[taken, span], span, following))

    def solve(self, right: Floats) -> tuple[Floats, Floats]:
        sums = right.copy()
        for expectation, flows, span, following in reversed(self.links):
            sums[span] += np.einsum("ax,axm->xm", flows, expectation(sums[following]))
        return sums, np.zeros(right.shape[1])

    def solve_transposed(self, on_gaps: Floats) -> Floats:
        found = on_gaps.copy()
        for expectation, flows, span, following in self.links:
            found[following] += expectation.transpose(flows[..., None] * found[span])
        return found
