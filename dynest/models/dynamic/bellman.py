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
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, variables_of
from dynest.formula.operations import Numbers
from dynest.models.dynamic.kernel import MaxKernel
from dynest.models.dynamic.laws import Laws
from dynest.models.dynamic.normals import draw_key, from_draws
from dynest.models.dynamic.payoffs import Payoffs, PayoffTable
from dynest.models.dynamic.space import Layer
from dynest.models.dynamic.structure import PERIOD
from dynest.models.dynamic.transition import MANY_BRANCHES, Transition
from dynest.models.names import Point, keys_in, kind_of
from dynest.models.nodes import Integration
from dynest.models.taste.family import NoTastes, Sloped
from dynest.models.variables import Checks
from dynest.runtime.journal import Journal
from dynest.runtime.threads import blocks, run_each

BLOCK_CELLS = 200_000
"""Cells handled at once: enough to hide Python's overhead, few enough to stay in cache."""
_FEW_BRANCHES = 3000  # below this, making a sparse matrix costs more than it saves


class Bellman:
    """What is prepared once for a model. `free` has the keys to differentiate in."""

    def __init__(
        self, laws: Laws, integration: Integration, journal: Journal, free: Sequence[str] = ()
    ) -> None:
        self.laws = laws
        self.structure = structure = laws.structure
        self.free, self.journal = free, journal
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
        self.tables = Program([structure.discount, structure.offer_probability])
        self.events = Program([structure.event_probability])

        requirements = [*structure.requirements]
        constant = [
            r for r in requirements if all(kind_of(k) == "parameter" for k in r.holds.variables)
        ]
        self.parameter_checks = Checks(constant)
        self.state_checks = Checks([r for r in requirements if r not in constant])
        tested = [r.holds for r in self.state_checks.requirements]
        self._branch_keys = keys_in([structure.event_probability, *tested], "parameter", PERIOD)
        self._kept: dict[Layer, tuple[list[Numbers], Branching]] = {}
        timed = [*self.tables.outputs, *self.events.outputs, *tested]
        self.varies_by_period = PERIOD in variables_of(timed)

    @cached_property
    def table_slopes(self) -> tuple[Jacobian, ...]:
        tables = (*self.tables.outputs, *self.events.outputs)
        return tuple(Jacobian([table], self.free) for table in tables)

    def check_states(self, layer: Layer, bindings: Bindings) -> None:
        if self.state_checks.requirements:
            shown = self.structure.event_probability.variables
            relevant = layer.options.available[..., None]
            self.state_checks.enforce(
                bindings, relevant, lambda p: self.structure.describe(p, shown)
            )

    def branching(self, layer: Layer, bindings: Bindings, keep: bool) -> "Branching":
        """Checked. With `keep`, it is made again only when something in it has changed."""
        if not keep or PERIOD in self._branch_keys:
            return Branching(self, layer, bindings, compress=False)
        key = [bindings[name] for name in self._branch_keys]
        if layer not in self._kept or self._kept[layer][0] != key:
            lasting = set(self.free).isdisjoint(self._branch_keys) and bool(self.free)
            self._kept[layer] = (key, Branching(self, layer, bindings, compress=lasting))
        return self._kept[layer][1]


class Branching:
    """The probabilities of a layer's branches. `weights` is None if there are no events."""

    def __init__(self, bellman: Bellman, layer: Layer, bindings: Bindings, compress: bool) -> None:
        structure, self.layer, self._compress = bellman.structure, layer, compress
        self._journal = bellman.journal
        bellman.check_states(layer, bindings)
        self.weights: Floats | None = None
        if layer.possible is not None and structure.event_probability is not ONE:
            chances = np.maximum(bellman.events(bindings)[0], 0.0)
            self.weights = np.where(layer.possible, chances, 0.0)

    @cached_property
    def transition(self) -> Transition:
        """From (choice, state, offer) to the next state."""
        layer = self.layer
        assert layer.successor is not None and layer.possible is not None
        weights = layer.possible + 0.0 if self.weights is None else self.weights
        found = Transition.of(layer.successor, weights, layer.n_following)
        return (
            found.compressed(self._journal)
            if self._compress and weights.size > MANY_BRANCHES
            else found
        )


@dataclass(frozen=True)
class Average:
    """`values` by state; `shares` (choice, state, offer), summing to 1 in each state."""

    values: Floats
    shares: Floats
    continuation: Floats
    by_draw: Sloped | None
    """Kept for the derivatives where the layer is a single block."""


class Stage:
    """The operator on one layer at given parameter values."""

    def __init__(
        self, bellman: Bellman, layer: Layer, period: int, point: Point, keep: bool = False
    ) -> None:
        self.bellman = bellman
        self.layer = layer
        self.point = point
        self.laws = laws = bellman.laws
        self.bindings = laws.bindings(layer.codes, period, point)
        self.bindings.update(bellman.draws)
        self._payoffs: PayoffTable | None = None
        self._latest: tuple[Floats, Floats] | None = None
        self._branching = bellman.branching(layer, self.bindings, keep)
        self.branch_weights = self._branching.weights
        discount, offer = bellman.tables(self.bindings)
        self.discount = self._by_state(discount)
        self.offer_weights = np.where(
            layer.options.offered, self._by_state(np.maximum(offer, 0.0)), 0.0
        )

    def move_to(self, period: int) -> None:
        """Reuse the tables for another period, in which only payoffs differ."""
        self.bindings[PERIOD] = np.float64(period)
        if self.bellman.payoffs.vary_by_period:
            self._payoffs = None

    def _by_state(self, table: Numbers) -> Numbers:
        """A number, or a column (state, 1)."""
        return table[..., 0] if np.ndim(table) else table

    def _on_branches(self, table: Numbers) -> Floats:
        assert self.layer.possible is not None
        return np.where(self.layer.possible, table, 0.0)

    def expected(self, following: Floats) -> Floats:
        """The mean next period of values (state, ...), as (choice, state, offer, ...)."""
        successor = self.layer.successor
        if successor is None:
            return np.zeros((self.laws.n_choices, self.layer.size, 1, *following.shape[1:]))
        if self.branch_weights is None:
            return following.take(successor[..., 0], axis=0)
        if successor.size <= _FEW_BRANCHES:
            reached = following.take(successor, axis=0)
            return np.einsum("jske,jske...->jsk...", self.branch_weights, reached)
        return self._branching.transition(following)

    def continuation(self, following: Floats) -> Floats:
        if self.bellman.table_slopes[0]:
            return self._mean(following) * self.discount
        expected = self.expected(following)
        expected *= self.discount
        return expected

    def _mean(self, following: Floats) -> Floats:
        """The derivative in the discount needs the same mean again."""
        if self._latest is None or self._latest[0] is not following:
            self._latest = (following, self.expected(following))
        return self._latest[1]

    def continuation_slopes(self, following: Floats, following_slopes: Floats | None) -> Floats:
        """(choice, state, offer, parameter). None holds next period's values fixed."""
        if self.layer.successor is None:
            return np.zeros((self.laws.n_choices, self.layer.size, 1, len(self.bellman.free)))
        if following_slopes is None:
            slopes = np.zeros((*self.layer.successor.shape[:3], len(self.bellman.free)))
        else:
            slopes = self.expected(following_slopes)
        in_discount, _, in_events = self.bellman.table_slopes
        if in_events:
            reached = following[self.layer.successor]
            for _, column, slope in in_events(self.bindings):
                slopes[..., column] += np.einsum(
                    "jske,jske->jsk", self._on_branches(slope), reached
                )
        slopes *= np.asarray(self.discount)[..., None]
        for _, column, slope in in_discount(self.bindings):
            slopes[..., column] += self._by_state(slope) * self._mean(following)
        return slopes

    def values(self, continuation: Floats) -> Floats:
        emax = (self._by_kernel(continuation, False) or self._by_arrays(continuation))[0]
        return self._over_offers(emax)

    def average(self, continuation: Floats) -> Average:
        if self.bellman.kernel is None and len(self._blocks) == 1:
            best, weights = self._best(continuation, self._blocks[0]), self.bellman.nodes.weights
            emax, shares = mean_over(best.result, weights), mean_over(best.in_values, weights)
        else:
            best = None
            emax, shares = self._by_kernel(continuation, True) or self._by_arrays(continuation)
        shares = shares * self.offer_weights if self.laws.structure.offers else shares
        return Average(self._over_offers(emax), shares, continuation, best)

    def _over_offers(self, table: Floats, rows: slice = slice(None)) -> Floats:
        if not self.laws.structure.offers:
            return table[:, 0]
        return (table * self.offer_weights[rows]).sum(axis=1)

    def _by_kernel(self, continuation: Floats, with_shares: bool) -> tuple[Floats, Floats] | None:
        """None if there is no kernel, or it met something undefined that needs a closer look."""
        if self.bellman.kernel is None:
            return None
        options = self.layer.options
        masked = np.where(options.available, continuation, -np.inf)
        if (found := self.bellman.kernel(self.point, self.bindings, masked, with_shares)) is None:
            return None
        emax, shares = found
        if self.laws.structure.offers:
            emax[~options.offered] = 0.0
        return (emax, shares) if np.isfinite(emax).all() else None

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
        weights = self.bellman.nodes.weights
        slopes = np.einsum("jsk,jskp->sp", self.moving(average.shares), continuation_slopes)

        def work(rows: slice) -> None:
            best = average.by_draw or self._best(average.continuation, rows)
            bindings = self._bindings_of(rows)
            for column, term in self.bellman.payoffs.slopes(bindings, best):
                slopes[rows, column] += self._over_offers(mean_over(term, weights), rows)
            for _, column, slope in self.bellman.table_slopes[1](bindings):
                offered = np.where(self.layer.options.offered[rows], self._by_state(slope), 0.0)
                slopes[rows, column] += (offered * mean_over(best.result, weights)).sum(axis=1)

        run_each(work, self._blocks)
        return slopes

    def moving(self, shares: Floats) -> Floats:
        """Shares summed over the offers that make no difference to the next state."""
        apart = (
            self.layer.successor is not None and self.layer.successor.shape[2] == shares.shape[2]
        )
        return shares if apart else shares.sum(axis=2, keepdims=True)


def mean_over(by_draw: Floats, weights: Floats) -> Floats:
    return by_draw[..., 0] if len(weights) == 1 else by_draw @ weights
