"""One application of the Bellman operator, and its derivatives.

    V(s) = sum_k w(k | s) E max_j [u_j(s, k, shocks) + taste_j + beta E V'(s' | s, k, j)]

Here k is an offer and j a choice. The expectation is over the nodes of the normal shocks and,
exactly, over the tastes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.formula.evaluate import Bindings
from dynest.models.dynamic.ahead import Ahead, Motion
from dynest.models.dynamic.kernel import Maxima, MaxKernel
from dynest.models.dynamic.laws import Laws
from dynest.models.dynamic.normals import draw_key, from_draws
from dynest.models.dynamic.payoffs import Payoffs, PayoffTable
from dynest.models.dynamic.space import Layer
from dynest.models.dynamic.structure import PERIOD
from dynest.models.names import Point, keys_in
from dynest.models.nodes import Integration
from dynest.models.taste.family import NoTastes, Sloped
from dynest.runtime.journal import Journal
from dynest.runtime.threads import blocks, run_each

BLOCK_CELLS = 200_000
"""Cells handled at once: enough to hide Python's overhead, few enough to stay in cache."""


class Bellman(Motion):
    """What is prepared once for a model. `free` has the keys to differentiate in."""

    def __init__(
        self, laws: Laws, integration: Integration, journal: Journal, free: Sequence[str] = ()
    ) -> None:
        super().__init__(laws, journal, free)
        structure = laws.structure
        formulas = [
            expr for each in structure.alternatives for expr in (each.payoff, each.available)
        ]
        self.shocks = keys_in(formulas, "normal")
        self.nodes = integration.over_shocks(len(self.shocks))
        self.draws = {draw_key(n): row for n, row in enumerate(self.nodes.points)}
        replacements = from_draws(self.shocks, structure.normals, structure.correlations)
        self.payoffs = Payoffs(laws, replacements, free)
        compiled = self.shocks and isinstance(structure.family, NoTastes)
        self.kernel = MaxKernel(self.payoffs, self.nodes, journal) if compiled else None

    @cached_property
    def slope_kernel(self) -> MaxKernel | None:
        return self.kernel and MaxKernel(self.payoffs, self.nodes, self.journal, self.free)


@dataclass(frozen=True)
class Average:
    """`values` by state; `shares` (choice, state, offer), summing to 1 in each state."""

    values: Floats
    by_offer: Floats
    shares: Floats
    continuation: Floats
    by_draw: Sloped | None
    """Kept for the derivatives where the layer is a single block."""


class Stage(Ahead):
    """The operator on one layer at given parameter values."""

    def __init__(
        self, bellman: Bellman, layer: Layer, period: int, point: Point, keep: bool = False
    ) -> None:
        bindings = {**bellman.laws.bindings(layer.codes, period, point), **bellman.draws}
        super().__init__(bellman, layer, bindings, keep)
        self.bellman, self.laws, self.point = bellman, bellman.laws, point
        self._payoffs: PayoffTable | None = None

    @cached_property
    def offer_weights(self) -> Floats:
        return np.where(self.layer.options.offered, np.maximum(self._offer, 0.0), 0.0)

    def move_to(self, period: int) -> None:
        """Reuse the tables for another period, in which only payoffs differ."""
        self.bindings[PERIOD] = np.float64(period)
        if self.bellman.payoffs.vary_by_period:
            self._payoffs = None

    def values(self, continuation: Floats) -> Floats:
        found = self._by_kernel(self.bellman.kernel, continuation, detailed=False)
        return self._over_offers(found.emax if found else self._by_arrays(continuation)[0])

    def average(self, continuation: Floats) -> Average:
        if found := self._by_kernel(self.bellman.kernel, continuation):
            return self._average(found.emax, found.shares, continuation)
        if len(self._blocks) != 1:
            return self._average(*self._by_arrays(continuation), continuation)
        best, weights = self._best(continuation, self._blocks[0]), self.bellman.nodes.weights
        emax, shares = mean_over(best.result, weights), mean_over(best.in_values, weights)
        return self._average(emax, shares, continuation, best)

    def _average(
        self, emax: Floats, shares: Floats, continuation: Floats, by_draw: Sloped | None = None
    ) -> Average:
        if self.laws.structure.offers:
            shares = np.where(self.layer.options.offered, shares * self.offer_weights, 0.0)
        return Average(self._over_offers(emax), emax, shares, continuation, by_draw)

    def _over_offers(self, table: Floats) -> Floats:
        if not self.laws.structure.offers:
            return table[:, 0]
        return (table * self.offer_weights).sum(axis=1)

    def _by_kernel(
        self, kernel: MaxKernel | None, continuation: Floats, detailed: bool = True
    ) -> Maxima | None:
        """None if there is no kernel, or it met something undefined that needs a closer look."""
        options, weights = self.layer.options, self.offer_weights if detailed else None
        found = kernel and kernel(
            self.point, self.bindings, continuation, options.available, weights
        )
        if found and self.laws.structure.offers:
            found.emax[~options.offered] = 0.0
        return found if found and np.isfinite(found.emax).all() else None

    @cached_property
    def _blocks(self) -> list[slice]:
        cells = self.laws.n_choices * self.laws.n_offers * len(self.bellman.nodes.weights)
        return blocks(self.layer.size, BLOCK_CELLS // cells)

    def _bindings_of(self, rows: slice) -> Bindings:
        if len(self._blocks) == 1:
            return self.bindings
        keys = [each.key for each in self.laws.structure.coordinates]
        return {**self.bindings, **{key: self.bindings[key][rows] for key in keys}}

    def _best(self, continuation: Floats, rows: slice) -> Sloped:
        """The expected maximum over tastes, on (state, offer, draw)."""
        table = self._payoffs or self.bellman.payoffs.table(
            self._bindings_of(rows),
            self.layer.options.available[:, rows],
            len(self.bellman.nodes.weights),
        )
        self._payoffs = table if len(self._blocks) == 1 else None
        return self.laws.structure.family.emax(table.plus(continuation[:, rows]), table.settings)

    def _by_arrays(self, continuation: Floats) -> tuple[Floats, Floats]:
        shape, weights = self.layer.options.available.shape, self.bellman.nodes.weights
        emax, shares = np.empty(shape[1:]), np.empty(shape)

        def work(rows: slice) -> None:
            best = self._best(continuation, rows)
            emax[rows] = mean_over(best.result, weights)
            shares[:, rows] = mean_over(best.in_values, weights)

        run_each(work, self._blocks)
        return emax, shares

    def total_slopes(self, average: Average, continuation_slopes: Floats) -> Floats:
        """The derivatives of the states' values, (state, parameter)."""
        slopes = np.einsum("jsk,jskp->sp", self.moving(average.shares), continuation_slopes)
        return slopes + self.own_slopes(average.continuation, average)[1]

    def own_slopes(
        self, continuation: Floats, average: Average | None = None
    ) -> tuple[Average, Floats]:
        """As `total_slopes`, with the continuation values held fixed."""
        if found := self._by_kernel(self.bellman.slope_kernel, continuation):
            average, slopes = self._average(found.emax, found.shares, continuation), found.slopes
        else:
            average = average or self.average(continuation)
            slopes = self._payoff_slopes(average)
        for _, column, slope in self.bellman.table_slopes[1](self.bindings):
            offered = np.where(self.layer.options.offered, self._by_state(slope), 0.0)
            slopes[:, column] += (offered * average.by_offer).sum(axis=1)
        return average, slopes

    def _payoff_slopes(self, average: Average) -> Floats:
        slopes = np.empty((self.layer.size, len(self.bellman.free)))

        def work(rows: slice) -> None:
            best = average.by_draw or self._best(average.continuation, rows)
            weights = self.offer_weights[rows, :, None] * self.bellman.nodes.weights
            slopes[rows] = self.bellman.payoffs.slopes(self._bindings_of(rows), best, weights)

        run_each(work, self._blocks)
        return slopes


def mean_over(by_draw: Floats, weights: Floats) -> Floats:
    return by_draw[..., 0] if len(weights) == 1 else by_draw @ weights
