"""The Bellman operator in one layer of states, and its derivatives.

    V(s) = sum_k P(k | s) E_e Emax_j [u_j(s, k, e) + eps_j + beta (F_j V')(s, k)]

A layer is one period's states, and an offer k one combination of the discrete shocks.
The Emax over the taste shocks eps is that of their family, in `shocks`. The mean over the normal
shocks e is over fixed nodes. By the envelope theorem, dV = sum_j P_j dv_j. Rust (1987); with
normal shocks, Keane and Wolpin (1994).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.faults import Fault, InfeasibleError
from dynest.formula.evaluate import Bindings
from dynest.runtime.threads import blocks, run_each
from dynest.shocks.family import Differentiated
from dynest.shocks.logit_kernel import LookedUp
from dynest.shocks.monte_carlo_emax import Maxima, MonteCarloEmax
from dynest.spec.names import PERIOD, Point
from dynest.statespace.continuation import DiscountedExpectation, by_state
from dynest.statespace.payoffs import PayoffTable
from dynest.statespace.primitives import BLOCK_CELLS, Primitives
from dynest.statespace.reachable import Layer
from dynest.structure.dynamic.structure import Structure

_LEAST_LOOKED_UP = 200
"""States. With fewer, a table of their continuation values costs next to nothing."""


@dataclass(frozen=True)
class ExpectedMaximum:
    """`values` is V by state. `shares` is P(k | s) P_j(s, k), on (choice, state, offer)."""

    values: Floats
    by_offer: Floats
    shares: Floats
    continuation: Floats
    by_draw: Differentiated | None
    """Kept for the derivatives where the layer is a single block."""


class BellmanOperator(DiscountedExpectation):
    """The operator on one layer at given parameter values."""

    def __init__(
        self, primitives: Primitives, layer: Layer, period: int, point: Point, keep: bool = False
    ) -> None:
        bindings = {**primitives.laws.bindings(layer.codes, period, point), **primitives.draws}
        super().__init__(primitives, layer, bindings, keep)
        self.laws, self.point = primitives.laws, point
        self._payoffs: PayoffTable | None = None

    def move_to(self, period: int) -> None:
        """Reuse the tables for another period, in which only payoffs differ."""
        self.bindings[PERIOD] = np.float64(period)
        if self.primitives.payoffs.vary_by_period:
            self._payoffs = None

    def values(self, continuation: Floats) -> Floats:
        """Apply the operator: V by state, from beta F V' on (choice, state, offer)."""
        found = self._by_kernel(self.primitives.kernel, continuation, detailed=False)
        return self._over_offers(found.emax if found else self._by_arrays(continuation)[0])

    def values_by_look_up(self, following: Floats) -> Floats | None:
        """As `values`, from next period's. None unless the compiled Emax can look those up."""
        kernel, expectation, layer = self.primitives.kernel, self.expectation, self.layer
        is_simple = not (self.laws.structure.offers or layer.targets or np.ndim(self.discount))
        if not (kernel and expectation and is_simple and layer.size >= _LEAST_LOOKED_UP):
            return None
        means = LookedUp(expectation.rows, expectation.distinct_means(following))
        available, discount = layer.options.available[:, :, 0], float(self.discount)
        found = kernel.looked_up(self.point, self.bindings, means, discount, available)
        return found if found is not None and np.isfinite(found).all() else None

    def emax(self, continuation: Floats) -> ExpectedMaximum:
        """As `values`, with the choice probabilities."""
        if found := self._by_kernel(self.primitives.kernel, continuation):
            return self._averaged(found.emax, found.shares, continuation)
        if len(self._blocks) != 1:
            return self._averaged(*self._by_arrays(continuation), continuation)
        by_draw, weights = (
            self._emax_by_draw(continuation, self._blocks[0]),
            self.primitives.nodes.weights,
        )
        by_offer, shares = mean_over(by_draw.result, weights), mean_over(by_draw.in_values, weights)
        return self._averaged(by_offer, shares, continuation, by_draw)

    def _averaged(
        self,
        by_offer: Floats,
        shares: Floats,
        continuation: Floats,
        by_draw: Differentiated | None = None,
    ) -> ExpectedMaximum:
        if self.laws.structure.offers:
            shares = np.where(self.layer.options.offered, shares * self.offer_weights, 0.0)
        return ExpectedMaximum(self._over_offers(by_offer), by_offer, shares, continuation, by_draw)

    def _over_offers(self, table: Floats) -> Floats:
        if not self.laws.structure.offers:
            return table[:, 0]
        return (table * self.offer_weights).sum(axis=1)

    def _by_kernel(
        self, kernel: MonteCarloEmax | None, continuation: Floats, detailed: bool = True
    ) -> Maxima | None:
        """None if there is no compiled loop, or it met something undefined that needs a closer
        look."""
        options, weights = self.layer.options, self.offer_weights if detailed else None
        found = kernel and kernel(
            self.point, self.bindings, continuation, options.available, weights
        )
        if found and self.laws.structure.offers:
            found.emax[~options.offered] = 0.0
        return found if found and np.isfinite(found.emax).all() else None

    @cached_property
    def _blocks(self) -> list[slice]:
        cells = self.laws.n_choices * self.laws.n_offers * len(self.primitives.nodes.weights)
        return blocks(self.layer.size, BLOCK_CELLS // cells)

    def _bindings_of(self, rows: slice) -> Bindings:
        if len(self._blocks) == 1:
            return self.bindings
        keys = [each.key for each in self.laws.structure.coordinates]
        return {**self.bindings, **{key: self.bindings[key][rows] for key in keys}}

    def _emax_by_draw(self, continuation: Floats, rows: slice) -> Differentiated:
        """The expected maximum over tastes, on (state, offer, draw)."""
        table = self._payoffs or self.primitives.payoffs.table(
            self._bindings_of(rows),
            self.layer.options.available[:, rows],
            len(self.primitives.nodes.weights),
        )
        self._payoffs = table if len(self._blocks) == 1 else None
        return self.laws.structure.family.emax(table.plus(continuation[:, rows]), table.settings)

    def _by_arrays(self, continuation: Floats) -> tuple[Floats, Floats]:
        shape, weights = self.layer.options.available.shape, self.primitives.nodes.weights
        by_offer, shares = np.empty(shape[1:]), np.empty(shape)

        def work(rows: slice) -> None:
            by_draw = self._emax_by_draw(continuation, rows)
            by_offer[rows] = mean_over(by_draw.result, weights)
            shares[:, rows] = mean_over(by_draw.in_values, weights)

        run_each(work, self._blocks)
        return by_offer, shares

    def total_derivatives(self, emax: ExpectedMaximum, continuation_derivatives: Floats) -> Floats:
        """The derivatives of the states' values, (state, parameter)."""
        derivatives = np.einsum(
            "jsk,jskp->sp", self.by_moving_offer(emax.shares), continuation_derivatives
        )
        return derivatives + self.direct_derivatives(emax.continuation, emax)[1]

    def direct_derivatives(
        self, continuation: Floats, emax: ExpectedMaximum | None = None
    ) -> tuple[ExpectedMaximum, Floats]:
        """As `total_derivatives`, with the continuation values held fixed."""
        if found := self._by_kernel(self.primitives.derivative_kernel, continuation):
            emax, derivatives = (
                self._averaged(found.emax, found.shares, continuation),
                found.derivatives,
            )
        else:
            emax = emax or self.emax(continuation)
            derivatives = self._payoff_derivatives(emax)
        for _, column, derivative in self.primitives.offer_jacobian(self.bindings):
            offered = np.where(self.layer.options.offered, by_state(derivative), 0.0)
            derivatives[:, column] += (offered * emax.by_offer).sum(axis=1)
        return emax, derivatives

    def _payoff_derivatives(self, emax: ExpectedMaximum) -> Floats:
        derivatives = np.empty((self.layer.size, len(self.primitives.free)))

        def work(rows: slice) -> None:
            by_draw = emax.by_draw or self._emax_by_draw(emax.continuation, rows)
            weights = self.offer_weights[rows, :, None] * self.primitives.nodes.weights
            derivatives[rows] = self.primitives.payoffs.derivatives(
                self._bindings_of(rows), by_draw, weights
            )

        run_each(work, self._blocks)
        return derivatives


def mean_over(by_draw: Floats, weights: Floats) -> Floats:
    return by_draw[..., 0] if len(weights) == 1 else by_draw @ weights


@dataclass
class PeriodSolution:
    """One period's solution, or the stationary one.

    `continuation` is beta E V' on (choice, state, offer), up to a term that all choices share.
    """

    period: int
    operator: BellmanOperator
    values: Floats
    continuation: Floats
    derivatives: Floats | None
    """Of `continuation`, with the parameter on a last axis."""
    value_derivatives: Floats | None = None
    """Up to a term that all states share."""

    def ahead_of(self, states: Ints) -> tuple[Floats, Floats | None]:
        """The continuation values in these states, and any derivatives."""
        derivatives = None if self.derivatives is None else self.derivatives.take(states, axis=1)
        return self.continuation.take(states, axis=1), derivatives

    def probabilities(self) -> Floats:
        """(choice, state)."""
        return self.operator.emax(self.continuation).shares.sum(axis=2)


def require_finite(values: Floats, period: int, structure: Structure) -> None:
    if not np.isfinite(values).all():
        message = f"the values overflow in period {period}"
        hint = "Rescale the payoffs, or keep the discount from exceeding 1."
        raise InfeasibleError(Fault(message, structure.place, hint))
