"""One application of the Bellman operator, and its derivatives.

    V(s) = sum_k w(k | s) E max_j [u_j(s, k, shocks) + taste_j + beta E V'(s' | s, k, j)]

Here k is an offer and j a choice. The expectation is over the nodes of the normal shocks and,
exactly, over the tastes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dynest.arrays import Floats
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, variables_of
from dynest.formula.operations import Numbers
from dynest.models.dynamic.kernel import MaxKernel
from dynest.models.dynamic.laws import Laws
from dynest.models.dynamic.normals import draw_key, from_draws
from dynest.models.dynamic.payoffs import Payoffs
from dynest.models.dynamic.space import Layer
from dynest.models.dynamic.structure import PERIOD
from dynest.models.names import Point, keys_in, kind_of
from dynest.models.nodes import Integration
from dynest.models.taste.family import NoTastes
from dynest.models.variables import Checks
from dynest.runtime.journal import Journal
from dynest.runtime.threads import blocks, run_each

BLOCK_CELLS = 200_000
"""Cells handled at once: enough to hide Python's overhead, few enough to stay in cache."""


class Bellman:
    """What is prepared once for a model. `free` has the keys to differentiate in."""

    def __init__(
        self, laws: Laws, integration: Integration, journal: Journal, free: Sequence[str] = ()
    ) -> None:
        self.laws = laws
        self.structure = structure = laws.structure
        self.free = free
        formulas = [
            expr for each in structure.alternatives for expr in (each.payoff, each.available)
        ]
        self.shocks = keys_in(formulas, "normal")
        self.nodes = integration.over_shocks(len(self.shocks))
        self.draws = {draw_key(n): row for n, row in enumerate(self.nodes.points)}
        replacements = from_draws(self.shocks, structure.normals, structure.correlations)
        self.payoffs = Payoffs(laws, replacements, free)
        compiled = self.shocks and isinstance(structure.family, NoTastes)
        self.kernel = MaxKernel(self.payoffs, journal) if compiled else None
        self.tables = Program(
            [structure.discount, structure.offer_probability, structure.event_probability]
        )

        requirements = [*structure.requirements]
        constant = [
            r for r in requirements if all(kind_of(k) == "parameter" for k in r.holds.variables)
        ]
        self.parameter_checks = Checks(constant)
        self.state_checks = Checks([r for r in requirements if r not in constant])
        timed = [*self.tables.outputs, *(r.holds for r in requirements)]
        self.varies_by_period = PERIOD in variables_of(timed)

    @cached_property
    def table_slopes(self) -> tuple[Jacobian, ...]:
        return tuple(Jacobian([table], self.free) for table in self.tables.outputs)


@dataclass(frozen=True)
class Average:
    """`values` by state; `shares` (choice, state, offer), summing to 1 in each state."""

    values: Floats
    shares: Floats
    slopes: Floats
    """(state, parameter), with the continuation values held fixed."""


class Stage:
    """The operator on one layer at given parameter values."""

    def __init__(self, bellman: Bellman, layer: Layer, period: int, point: Point) -> None:
        self.bellman = bellman
        self.layer = layer
        self.laws = laws = bellman.laws
        self.bindings = laws.bindings(layer.codes, period, point)
        self.bindings.update(bellman.draws)
        if bellman.state_checks.requirements:
            relevant = layer.options.available[..., None]
            bellman.state_checks.enforce(self.bindings, relevant, self._describe)
        discount, offer, event = bellman.tables(self.bindings)
        self.discount = self._by_state(discount)
        self.offer_weights = self._on_offers(np.maximum(offer, 0.0))
        certain = layer.possible is None or laws.structure.event_probability is ONE
        self.branch_weights = None if certain else self._on_branches(np.maximum(event, 0.0))

    def _describe(self, point: Bindings) -> str:
        return self.laws.structure.describe(point, self.laws.structure.event_probability.variables)

    def move_to(self, period: int) -> None:
        """Reuse the tables for another period, in which only payoffs differ."""
        self.bindings[PERIOD] = np.float64(period)

    def _by_state(self, table: Numbers) -> Numbers:
        """A number, or a column (state, 1)."""
        return table[..., 0] if np.ndim(table) else table

    def _on_offers(self, table: Numbers) -> Floats:
        return np.where(self.layer.options.offered, self._by_state(table), 0.0)

    def _on_branches(self, table: Numbers) -> Floats:
        assert self.layer.possible is not None
        return np.where(self.layer.possible, table, 0.0)

    @cached_property
    def _transition(self) -> sparse.csr_array:
        """From (choice, state, offer) to the next state."""
        successor, weights = self.layer.successor, self.branch_weights
        assert successor is not None and weights is not None
        starts = np.arange(
            0,
            successor.size + 1,
            successor.shape[-1],
            dtype=np.int32 if successor.size < 2**31 else np.int64,
        )
        shape = (len(starts) - 1, self.layer.n_following)
        return sparse.csr_array((weights.ravel(), successor.ravel(), starts), shape=shape)

    def expected(self, following: Floats) -> Floats:
        """The mean next period of values (state, ...), as (choice, state, offer, ...)."""
        successor = self.layer.successor
        if successor is None:
            return np.zeros((self.laws.n_choices, self.layer.size, 1, *following.shape[1:]))
        if self.branch_weights is None:
            return following.take(successor[..., 0], axis=0)
        return (self._transition @ following).reshape(*successor.shape[:3], *following.shape[1:])

    def continuation(self, following: Floats) -> Floats:
        expected = self.expected(following)
        expected *= self.discount
        return expected

    def continuation_slopes(self, following: Floats, following_slopes: Floats) -> Floats:
        """(choice, state, offer, parameter)."""
        slopes = self.expected(following_slopes)
        if self.layer.successor is None:
            return slopes
        in_discount, _, in_events = self.bellman.table_slopes
        if in_events:
            reached = following[self.layer.successor]
            for _, column, slope in in_events(self.bindings):
                slopes[..., column] += np.einsum(
                    "jske,jske->jsk", self._on_branches(slope), reached
                )
        slopes *= np.asarray(self.discount)[..., None]
        for _, column, slope in in_discount(self.bindings):
            slopes[..., column] += self._by_state(slope) * self.expected(following)
        return slopes

    def values(self, continuation: Floats) -> Floats:
        return self._average(continuation, with_shares=False, with_slopes=False).values

    def average(self, continuation: Floats, with_slopes: bool = False) -> Average:
        return self._average(continuation, with_shares=True, with_slopes=with_slopes)

    def _average(self, continuation: Floats, with_shares: bool, with_slopes: bool) -> Average:
        slopes = np.zeros((self.layer.size, len(self.bellman.free) * with_slopes))
        found = None if with_slopes else self._by_kernel(continuation, with_shares)
        emax, shares = found or self._by_arrays(continuation, slopes)
        if with_slopes:
            for _, column, slope in self.bellman.table_slopes[1](self.bindings):
                slopes[:, column] += (self._on_offers(slope) * emax).sum(axis=1)
        if not self.laws.structure.offers:
            return Average(emax[:, 0], shares, slopes)
        shares = shares * self.offer_weights if with_shares else shares
        return Average((emax * self.offer_weights).sum(axis=1), shares, slopes)

    def _by_kernel(self, continuation: Floats, with_shares: bool) -> tuple[Floats, Floats] | None:
        """None if there is no kernel, or it met something undefined that needs a closer look."""
        kernel, weights, options = (
            self.bellman.kernel,
            self.bellman.nodes.weights,
            self.layer.options,
        )
        tables = kernel.draw_tables(self.bindings, len(weights)) if kernel else None
        if kernel is None or tables is None:
            return None
        masked = np.where(options.available, continuation, -np.inf)
        emax, shares = kernel(tables, weights, self.bindings, masked, with_shares)
        if self.laws.structure.offers:
            emax[~options.offered] = 0.0
        return (emax, shares) if np.isfinite(emax).all() else None

    def _by_arrays(self, continuation: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        available, weights = self.layer.options.available, self.bellman.nodes.weights
        payoffs, family = self.bellman.payoffs, self.laws.structure.family
        emax, shares = np.empty(available.shape[1:]), np.empty(available.shape)

        def work(rows: slice) -> None:
            bindings = dict(self.bindings)
            bindings.update({e.key: bindings[e.key][rows] for e in self.laws.structure.coordinates})
            best = family.emax(
                *payoffs.values(bindings, continuation[:, rows], available[:, rows], len(weights))
            )
            emax[rows], shares[:, rows] = (
                mean_over(best.result, weights),
                mean_over(best.in_values, weights),
            )
            if slopes.shape[1]:
                for column, term in payoffs.slopes(bindings, best):
                    slopes[rows, column] += (
                        mean_over(term, weights) * self.offer_weights[rows]
                    ).sum(axis=1)

        run_each(
            work, blocks(self.layer.size, BLOCK_CELLS // (available[:, 0].size * len(weights)))
        )
        return emax, shares

    def total_slopes(self, average: Average, continuation_slopes: Floats) -> Floats:
        """The derivatives of the states' values, (state, parameter)."""
        return average.slopes + np.einsum(
            "jsk,jskp->sp", self.moving(average.shares), continuation_slopes
        )

    def moving(self, shares: Floats) -> Floats:
        """Shares summed over the offers that make no difference to the next state."""
        apart = (
            self.layer.successor is not None and self.layer.successor.shape[2] == shares.shape[2]
        )
        return shares if apart else shares.sum(axis=2, keepdims=True)


def mean_over(by_draw: Floats, weights: Floats) -> Floats:
    return by_draw[..., 0] if len(weights) == 1 else by_draw @ weights
