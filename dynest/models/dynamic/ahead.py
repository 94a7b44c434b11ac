"""The discounted mean of next period's values after each choice, and its derivatives."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, variables_of
from dynest.formula.operations import Numbers
from dynest.models.dynamic.laws import Laws
from dynest.models.dynamic.space import Layer
from dynest.models.dynamic.structure import PERIOD
from dynest.models.dynamic.transition import MANY_BRANCHES, Transition
from dynest.models.names import keys_in, kind_of
from dynest.models.variables import Checks
from dynest.runtime.journal import Journal

_FEW_BRANCHES = 3000  # below this, making a sparse matrix costs more than it saves


class Motion:
    """The discount and the probabilities of offers and events. `free` has the keys to
    differentiate in."""

    def __init__(self, laws: Laws, journal: Journal, free: Sequence[str] = ()) -> None:
        self.laws = laws
        self.structure = structure = laws.structure
        self.free, self.journal = free, journal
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

    def __init__(self, motion: Motion, layer: Layer, bindings: Bindings, compress: bool) -> None:
        structure, self.layer, self._compress = motion.structure, layer, compress
        self._journal = motion.journal
        motion.check_states(layer, bindings)
        self.weights: Floats | None = None
        if layer.possible is not None and structure.event_probability is not ONE:
            chances = np.maximum(motion.events(bindings)[0], 0.0)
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


class Ahead:
    """In one layer, at the parameter values in `bindings`."""

    def __init__(
        self, motion: Motion, layer: Layer, bindings: Bindings, keep: bool = False
    ) -> None:
        self.motion, self.layer, self.bindings = motion, layer, dict(bindings)
        self._latest: tuple[Floats, Floats] | None = None
        self._branching = motion.branching(layer, bindings, keep)
        self.branch_weights = self._branching.weights
        self.discount, self._offer = map(self._by_state, motion.tables(bindings))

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
            return np.zeros((self.motion.laws.n_choices, self.layer.size, 1, *following.shape[1:]))
        if self.branch_weights is None:
            return following.take(successor[..., 0], axis=0)
        if successor.size <= _FEW_BRANCHES:
            reached = following.take(successor, axis=0)
            return np.einsum("jske,jske...->jsk...", self.branch_weights, reached)
        return self._branching.transition(following)

    def continuation(self, following: Floats) -> Floats:
        if self.motion.table_slopes[0]:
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
            return np.zeros((self.motion.laws.n_choices, self.layer.size, 1, len(self.motion.free)))
        if following_slopes is None:
            slopes = np.zeros((*self.layer.successor.shape[:3], len(self.motion.free)))
        else:
            slopes = self.expected(following_slopes)
        in_discount, _, in_events = self.motion.table_slopes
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

    def continuation_of(self, reached: Floats) -> Floats:
        """From next period's value on each branch, (choice, state, offer, event)."""
        weighted = reached if self.branch_weights is None else reached * self.branch_weights
        return weighted.sum(axis=3) * self.discount

    def flows(self, weights: Floats) -> Floats:
        """The derivative of weighted continuation values in each branch's value."""
        flows = (self.moving(weights) * self.discount)[..., None]
        return flows if self.branch_weights is None else flows * self.branch_weights

    def add_direct_slopes(self, slopes: Floats, weights: Floats, reached: Floats) -> None:
        """To (state, parameter): their derivatives through the discount and the events."""
        in_discount, _, in_events = self.motion.table_slopes
        if not (in_discount or in_events):
            return
        gains = self.moving(weights)[..., None] * reached
        for _, column, slope in in_events(self.bindings):
            moved = np.einsum("jske,jske->s", self._on_branches(slope), gains)
            slopes[:, column] += moved * np.ravel(self.discount)
        for _, column, slope in in_discount(self.bindings):
            weighted = gains if self.branch_weights is None else gains * self.branch_weights
            slopes[:, column] += weighted.sum(axis=(0, 2, 3)) * np.ravel(slope)

    def moving(self, shares: Floats) -> Floats:
        """Shares summed over the offers that make no difference to the next state."""
        apart = (
            self.layer.successor is not None and self.layer.successor.shape[2] == shares.shape[2]
        )
        return shares if apart else shares.sum(axis=2, keepdims=True)
