"""The Bellman operator of a large logit or nested logit model, by the loop of `logit_kernel`.

It gives what `bellman` does, without tables of payoffs or continuation values over all choices and
states. Wherever something is undefined it gives None, and `bellman` finds the cause.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program
from dynest.formula.expr import variables_of
from dynest.runtime.threads import run_each
from dynest.shocks.logit import Logit, NestedLogit
from dynest.shocks.logit_kernel import LogitEmax, LogitKernel, LookedUp
from dynest.shocks.shared_terms import SharedTerms, shared_terms
from dynest.solvers.bellman import BellmanOperator, PeriodSolution
from dynest.spec.names import PERIOD, Point, keys_in
from dynest.statespace.distinct_payoffs import DistinctPayoffs, SplitPayoff
from dynest.statespace.primitives import Primitives
from dynest.statespace.reachable import Layer, StateSpace

_LEAST_WORK = 2e6
"""Choices times states, over all periods or Newton steps. Less does not repay loading the loop."""
_STEPS_OF_A_FIXED_POINT = 5
_LEAST_CELLS, _MOST_CELLS = 20_000, 2e8
"""Of one layer; and of all that differ, each of which takes 4 bytes."""


@dataclass(frozen=True)
class FusedStep:
    values: Floats
    shares: Floats
    """(choice, state, 1), if they were asked for."""
    derivatives: Floats
    """(state, parameter), likewise."""


class FusedPeriod(PeriodSolution):
    """Its continuation values are worked out from the `following` ones, where they are asked
    for."""

    def __init__(
        self,
        operator: BellmanOperator,
        period: int,
        values: Floats,
        value_derivatives: Floats | None,
        following: tuple[Floats, Floats | None],
    ) -> None:
        self.period, self.operator, self.values = period, operator, values
        self.value_derivatives, self._following = value_derivatives, following

    @cached_property
    def continuation(self) -> Floats:  # type: ignore[override]
        return self.operator.continuation(self._following[0])

    def ahead_of(self, states: Ints) -> tuple[Floats, Floats | None]:
        whole, (values, derivatives) = self.operator, self._following
        part = BellmanOperator(whole.primitives, whole.layer.part(states), self.period, whole.point)
        if derivatives is not None:
            derivatives = part.continuation_derivatives(values, derivatives)
        return part.continuation(values), derivatives


def fused_logit(primitives: Primitives, space: StateSpace) -> "FusedLogit | None":
    """None if the model is of another kind, or too small."""
    structure, choices = primitives.structure, primitives.laws.n_choices
    settings = structure.family_settings
    is_kind = (
        isinstance(structure.family, Logit | NestedLogit)
        and not (primitives.shocks or structure.offers or space.layers[0].targets)
        and variables_of(settings) <= {*keys_in(settings, "parameter", PERIOD)}
    )
    work = space.size * choices * (1 if structure.horizon else _STEPS_OF_A_FIXED_POINT)
    cells = choices * sum(layer.size for layer in {*space.layers})
    # Finding the distinct payoffs costs a few passes, which a search or a shared layer repays.
    is_repeated = primitives.free or work >= _STEPS_OF_A_FIXED_POINT * cells
    is_worth_it = is_repeated and work >= _LEAST_WORK and cells <= _MOST_CELLS
    return FusedLogit(primitives) if is_kind and is_worth_it else None


class FusedLogit:
    def __init__(self, primitives: Primitives) -> None:
        self.primitives, structure, free = primitives, primitives.structure, primitives.free
        family, self.journal = structure.family, primitives.journal
        self._is_nested = isinstance(family, NestedLogit)
        nest_of = getattr(family, "nest_of", [0] * primitives.laws.n_choices)
        self._kernel = LogitKernel(np.array(nest_of, dtype=np.int64), self.journal)
        keys = [each.key for each in structure.coordinates]
        self._split = [SplitPayoff(expr, keys, free) for expr in primitives.payoffs.exprs]
        self._sigmas = Program(structure.family_settings)
        self._of_sigmas = Jacobian(structure.family_settings, free)
        self._distinct: dict[Layer, DistinctPayoffs | None] = {}
        self._shared: dict[Layer, SharedTerms | None] = {}
        self._latest: tuple[Point, tuple[Layer, float, bool], LookedUp | None] | None = None

    def _payoffs(self, operator: BellmanOperator, with_derivatives: bool) -> LookedUp | None:
        layer, bindings = operator.layer, operator.bindings
        if layer not in self._distinct:
            is_large = layer.options.available.size >= _LEAST_CELLS
            found = DistinctPayoffs(self._split, layer, bindings) if is_large else None
            self._distinct[layer] = found if found and found.is_compact else None
        if (distinct := self._distinct[layer]) is None:
            return None
        period = float(bindings[PERIOD]) * self.primitives.payoffs.vary_by_period
        key, latest = (layer, period, with_derivatives), self._latest
        if latest is None or latest[0] is not operator.point or latest[1] != key:
            latest = self._latest = (operator.point, key, distinct.at(bindings, with_derivatives))
        return latest[2]

    def _means(
        self, operator: BellmanOperator, following: Floats, derivatives: Floats | None
    ) -> LookedUp:
        if (expectation := operator.expectation) is None:
            index = np.zeros(operator.layer.options.available.shape[:2], dtype=np.uint32)
            width = len(self.primitives.free)
            return LookedUp(
                index, np.zeros(1), None if derivatives is None else np.zeros((1, width))
            )
        means = None if derivatives is None else expectation.distinct_means(derivatives)
        return LookedUp(expectation.rows, expectation.distinct_means(following), means)

    def _shared_terms(
        self, operator: BellmanOperator, payoffs: LookedUp, means: LookedUp
    ) -> SharedTerms | None:
        """With events, the means' positions may change with the parameters."""
        layer, expectation = operator.layer, operator.expectation
        if expectation is not None and expectation.probabilities is not None:
            return None
        if layer not in self._shared:
            self._shared[layer] = shared_terms(payoffs.index, means.index, layer.codes)
        return self._shared[layer]

    def _emax(
        self,
        operator: BellmanOperator,
        payoffs: LookedUp,
        means: LookedUp,
        detail: tuple[bool, bool],
    ) -> LogitEmax | None:
        """With the shares and the derivatives in the sigmas, as `detail` says."""
        sigmas = np.array(self._sigmas(operator.bindings), dtype=np.float64)
        shared = partial(self._shared_terms, operator, payoffs, means)
        found = self._kernel(payoffs, means, operator.discount, sigmas, *detail, shared)
        found.values[:] += np.euler_gamma * (1.0 if self._is_nested else sigmas[0])
        found.in_sigmas[:] += np.euler_gamma * (not self._is_nested)
        return found if np.isfinite(found.values).all() else None

    def _add_other_derivatives(
        self, derivatives: Floats, operator: BellmanOperator, emax: LogitEmax, following: Floats
    ) -> None:
        """Those through the sigmas, the discount and the transition probabilities."""
        for nest, column, derivative in self._of_sigmas(operator.bindings):
            derivatives[:, column] += emax.in_sigmas[nest] * derivative
        if self.primitives.has_direct_derivatives and operator.expectation is not None:
            reached = operator.expectation.reached(following)
            operator.add_direct_derivatives(derivatives, emax.shares[..., None], reached)

    def step(
        self,
        operator: BellmanOperator,
        following: Floats,
        derivatives: Floats | None = None,
        with_shares: bool = False,
    ) -> FusedStep | None:
        """From next period's values and, if this period's are wanted, their `derivatives`."""
        differentiates = derivatives is not None
        if (payoffs := self._payoffs(operator, differentiates)) is None:
            return None
        with_shares |= differentiates and self.primitives.has_direct_derivatives
        detail = (with_shares, differentiates and bool(self._of_sigmas))
        means = self._means(operator, following, derivatives)
        if (found := self._emax(operator, payoffs, means, detail)) is None:
            return None
        if differentiates:
            self._add_other_derivatives(found.derivatives, operator, found, following)
        return FusedStep(found.values, found.shares[..., None], found.derivatives)

    def pull_back(
        self, operator: BellmanOperator, following: Floats, mass: Floats
    ) -> tuple[Floats, Floats] | None:
        """For a weight on each state's value: the gradient with next period's values held fixed,
        and the weights that pass on to those."""
        if (payoffs := self._payoffs(operator, True)) is None:
            return None
        means, plain = self._means(operator, following, None), replace(payoffs, derivatives=None)
        if not (self._of_sigmas or self.primitives.has_direct_derivatives):
            sigmas = np.array(self._sigmas(operator.bindings), dtype=np.float64)
            shared, beta = partial(self._shared_terms, operator, plain, means), operator.discount
            if both := self._kernel.spread_shared(plain, means, beta, sigmas, mass, shared):
                passed = np.zeros(0) if operator.expectation is None else both[1] * beta
                return both[0] @ payoffs.derivatives, passed
        if (found := self._emax(operator, plain, means, (True, bool(self._of_sigmas)))) is None:
            return None
        sides, weights = [(payoffs, mass), (means, mass * np.ravel(operator.discount))], [mass] * 2

        def spread(side: int) -> None:
            weights[side] = self._kernel.spread(sides[side][0], found.shares, sides[side][1])

        run_each(spread, range(2))
        gradient = weights[0] @ payoffs.derivatives
        if self._of_sigmas or self.primitives.has_direct_derivatives:
            others = np.zeros((len(mass), len(gradient)), order="F")
            self._add_other_derivatives(others, operator, found, following)
            gradient += mass @ others
        if operator.expectation is None:
            return gradient, np.zeros(0)
        return gradient, operator.expectation.from_distinct(weights[1])
