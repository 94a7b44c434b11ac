"""A solution as simulated agents meet it. Their states are never put on a grid."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.faults import Fault, InfeasibleError
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.operations import Numbers
from dynest.runtime.threads import run_each
from dynest.solvers.grids.decision_rule import ConditionalValues, DecisionRule
from dynest.solvers.grids.points import EvaluationPoints, as_points
from dynest.solvers.grids.problem import AgentProblem
from dynest.solvers.interface import Branch, ChoiceValues, PayoffsOf, Policy, States
from dynest.spec.names import PERIOD, Point
from dynest.structure.variables import Checks, first_point

_WATCHED_AGENTS, _WATCHED_PERIODS = 64, 100


class NextStates:
    """The laws of all states, relevant or not."""

    def __init__(self, problem: AgentProblem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.laws = Program(state.law for state in self.structure.states)
        self.ends = Program(
            x for s in self.structure.states if s.grid for x in (s.grid.start, s.grid.stop)
        )
        self.listed = [
            (position, state.variable)
            for position, state in enumerate(self.structure.states, len(self.structure.traits))
            if state.move is None and state.variable.key not in problem.roles.continuous
        ]
        self.checks = cache(lambda: Checks(list(self.structure.requirements)))

    def __call__(self, codes: Floats, bindings: Bindings) -> Floats:
        following = codes.copy()
        for row, law in zip(
            following[len(self.structure.traits) :], self.laws(bindings), strict=True
        ):
            row[:] = law
        self.encode(following)
        if not np.isfinite(following).all():
            point = first_point(bindings, ~np.isfinite(following).all(axis=0))
            where = self.structure.describe(point, self.structure.moves_use)
            keys = [state.variable.key for state in self.structure.states]
            raise InfeasibleError(self.problem.bad_move(point, keys, where))
        return following

    def encode(self, following: Floats) -> None:
        """Turn the laws' values into codes; NaN where a listed state has no such value."""
        for position, own in self.listed:
            following[position] = own.encode(following[position])


class GridPolicy(Policy):
    """It notes who is outside a grid, and keeps a few agents' periods for the Euler errors."""

    def __init__(
        self, next_states: NextStates, rules: Sequence[DecisionRule], point: Point
    ) -> None:
        self.next_states, self.rules, self.problem = next_states, rules, next_states.problem
        self.structure, self.point = next_states.structure, point
        self.watched: list[tuple[int, dict[str, Numbers]]] = []
        self.rows = 0
        self.outside = dict.fromkeys(self.problem.grids, (0, np.inf, -np.inf))
        """By state: how many rows, and their least and greatest values."""

    def in_period(self, layer: int, bindings: Bindings) -> Bindings:
        """All agents are in one period of a finite horizon, so its formulas are worked out once."""
        return {**bindings, PERIOD: np.float64(layer)} if self.structure.horizon else bindings

    def values(
        self, layer: int, positions: Array, offers: Ints, bindings: Bindings, payoffs: PayoffsOf
    ) -> ChoiceValues:
        """The payoffs depend on the control, so the decision rule finds them itself."""
        rule, bindings = self.rules[layer], self.in_period(layer, bindings)
        shape = (len(self.structure.alternatives), count := positions.shape[1])
        relevant = {k: x for k, x in bindings.items() if k in self.problem.relevant_keys}
        points, values, controls = as_points(relevant, count), np.zeros(shape), np.zeros(shape)

        def work(agents: slice) -> None:
            found = rule.options(part := points.part(agents))
            self._refuse_minus_infinity(part, found)
            values[:, agents] = found.rankable()[0][..., 0, 0]
            controls[:, agents] = found.controls[..., 0, 0]

        if self.structure.control or len(values) > 1:
            run_each(work, points.spans(4 * rule.cells_a_point))
        return ChoiceValues(values, values > -np.inf, self.problem.tastes(bindings), controls)

    def ex_ante(self, states: States) -> Floats:
        rule, keys = self.rules[states.layer], [own.key for own in self.structure.coordinates]
        own = {
            k: x for k, x in zip(keys, states.codes, strict=True) if k in self.problem.relevant_keys
        }
        bindings = {**self.point, **own, PERIOD: np.float64(states.layer)}
        points, found = as_points(bindings, count := states.codes.shape[1]), np.empty(count)

        def work(agents: slice) -> None:
            found[agents] = rule.expected(points.part(agents)).values[:, 0]

        run_each(work, points.spans(4 * self.problem.n_shocks * rule.cells_a_point))
        return found[None]

    def _refuse_minus_infinity(self, points: EvaluationPoints, found: ConditionalValues) -> None:
        """Those with nothing to spend have no choice to get wrong."""
        undefined = ((found.values == -np.inf) | (found.slopes == np.inf)).all(axis=0)
        if not (self.structure.control and undefined.any()):
            return
        limits = [self.problem.limits(n, points) for n in range(len(found.values))]
        undefined &= reduce(np.logical_or, (may & (high > low) for may, low, high in limits))
        if undefined.any():
            where = self.problem.describe(first_point(points.bindings, undefined))
            message = (
                f"whatever an agent does{where}, some run of events is worth minus infinity or"
                f" leaves '{self.structure.control.name}' no range"
            )
            hint = (
                "Can income be negative, or debt too large to repay? Quadrature reaches up to 6.4"
                " s.d. of a normal event, so write income as exp(e), or bound it with max."
            )
            raise InfeasibleError(Fault(message, self.structure.control.place, hint))

    def move(self, layer: int, positions: Array, branch: Branch, bindings: Bindings) -> Array:
        bindings = self.in_period(layer, bindings)
        self.next_states.checks().enforce(bindings, describe=self.structure.describe)
        self._watch(layer, positions.shape[1], bindings)
        return (
            positions
            if layer + 1 == self.structure.horizon
            else self.next_states(positions, bindings)
        )

    def _watch(self, layer: int, count: int, bindings: Bindings) -> None:
        if not (count and self.problem.roles.looks_ahead):
            return
        self.rows += count
        if len(self.watched) < _WATCHED_PERIODS:
            some = np.linspace(0, count - 1, min(count, _WATCHED_AGENTS)).astype(np.int64)
            self.watched.append(
                (layer, {k: x[some] if np.ndim(x) else x for k, x in bindings.items()})
            )
        ends = iter(self.next_states.ends(bindings))
        for key in (state.variable.key for state in self.structure.states if state.grid):
            low, high, x = next(ends), next(ends), bindings[key]
            slack = 1e-9 * (high - low)
            if key in self.outside and len(beyond := x[(x < low - slack) | (x > high + slack)]):
                seen, least, most = self.outside[key]
                self.outside[key] = (
                    seen + len(beyond),
                    min(least, beyond.min()),
                    max(most, beyond.max()),
                )
