"""Value function iteration on grids.

    V_t(s) = E_e Emax_j [max_c u_j(s, c, e) + eps_j + beta E V_t+1(s')]

A finite horizon is solved backwards. An infinite one is iterated until nothing changes; between two
searches for the control, values are updated with it held, which is Howard's (1960) improvement
step.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Fault, InfeasibleError
from dynest.formula.evaluate import evaluate
from dynest.numerics.grouping import group_rows
from dynest.runtime.threads import run_each
from dynest.solvers.grids.all_periods import AllPeriods
from dynest.solvers.grids.budget_form import form_of
from dynest.solvers.grids.decision_rule import DecisionRule
from dynest.solvers.grids.endogenous_grid import (
    EndogenousGridMethod,
    EndogenousGridRule,
    FoldedError,
    SolvingRule,
)
from dynest.solvers.grids.grids import Grids
from dynest.solvers.grids.interpolant import NOTHING, Interpolant, raised, slopes_of
from dynest.solvers.grids.points import PeriodGrid
from dynest.solvers.grids.problem import AgentProblem
from dynest.solvers.grids.search import ControlSearch, SearchRule
from dynest.solvers.grids.time_invariant import TimeInvariantStep, is_time_invariant
from dynest.spec.names import PERIOD, Point
from dynest.statespace.initial_states import InitialStates
from dynest.structure.variables import Checks

TOLERANCE = 1e-10
MOST_ROUNDS = 20_000
_ROUNDS_A_SEARCH = 25
"""Between searches, values are updated with the control held, as in Howard's method."""

Held = dict[int, Floats]
"""The controls of each block of lines."""
Maker = Callable[[PeriodGrid, Point, Interpolant | None], DecisionRule]


class ValueIteration:
    def __init__(self, problem: AgentProblem, entrants: InitialStates | None) -> None:
        self.problem, self.structure, self._entrants = problem, problem.structure, entrants
        self.searcher = ControlSearch(problem)
        known = {*self.structure.point, PERIOD}
        self._checks = Checks(
            [r for r in self.structure.requirements if r.holds.variables <= known]
        )

    @cached_property
    def grids(self) -> Grids:
        return Grids(self.problem, self._entrants)

    @cached_property
    def endogenous(self) -> EndogenousGridMethod | None:
        form = form_of(self.grids) if self.problem.roles.looks_ahead else None
        return None if form is None else EndogenousGridMethod(self.problem, form)

    def rules(self, point: Point, with_values: bool = False) -> list[DecisionRule]:
        """By period."""
        horizon = self.structure.horizon or 1
        periods = {**point, PERIOD: np.arange(horizon, dtype=np.float64)}
        self._checks.enforce(
            periods, describe=lambda at: self.structure.describe(at) * (horizon > 1)
        )
        if not self.problem.roles.looks_ahead:
            return [SearchRule(self.searcher, None)] * horizon
        method = self.endogenous
        power = np.nan if method is None else method.form.power(point)
        if method is None or not 0 < power < np.inf:
            return self._solve(point, lambda _, __, after: SearchRule(self.searcher, after))
        if not with_values and len(self.structure.alternatives) == 1:
            with suppress(FoldedError):
                return self._on_endogenous_grids(method, point, power, with_values=False)
        return self._on_endogenous_grids(method, point, power, with_values=True)

    def _on_endogenous_grids(
        self, method: EndogenousGridMethod, point: Point, power: float, with_values: bool
    ) -> list[DecisionRule]:
        # A time-invariant step has no formulas to work out either.
        whole = self._all_periods if with_values or not self._is_time_invariant else None
        rules = whole.rules(point, power, with_values) if whole else None
        make = partial(SolvingRule, method, power=power, with_values=with_values)
        rules = rules or self._solve(point, make)
        for rule in rules:
            assert isinstance(rule, EndogenousGridRule)
            rule.is_strict = False  # between its lines, a blend may fold by rounding
        return rules

    @cached_property
    def _all_periods(self) -> AllPeriods | None:
        return AllPeriods.of(self.endogenous, self.grids) if self.endogenous else None

    @cached_property
    def _is_time_invariant(self) -> bool:
        return is_time_invariant(self.grids)

    def _backwards(
        self, point: Point, make: Maker, periods: Iterable[int]
    ) -> Iterator[tuple[DecisionRule, Interpolant]]:
        following, invariant = None, None
        for period in periods:
            if not (invariant and following and (found := invariant.step(following))):
                grid = self.grids.grid(point, period)
                scalars = {**point, PERIOD: np.float64(period)}
                rule = make(grid, scalars, following)
                found = rule, self._interpolant(rule, grid, scalars, {})
                if following is None and self._is_time_invariant:
                    invariant = TimeInvariantStep.of(rule, grid.points(scalars), found[1])
            following = found[1]
            yield found

    def _solve(self, point: Point, make: Maker) -> list[DecisionRule]:
        periods = reversed(range(self.structure.horizon or 0))
        rules = [rule for rule, _ in self._backwards(point, make, periods)]
        return rules[::-1] or [self._stationary(point, make)]

    def _interpolant(
        self, rule: DecisionRule, grid: PeriodGrid, scalars: Point, held: Held
    ) -> Interpolant:
        points = grid.points(scalars)
        values, slopes = np.empty((2, grid.n_lines, len(grid.knots)))

        def work(lines: slice) -> None:
            found = rule.expected(points.part(lines), held.get(lines.start))
            values[lines], slopes[lines] = found.values, found.slopes
            held[lines.start] = found.options.controls

        run_each(work, points.spans(self.problem.n_shocks * rule.cells_a_point))
        if isinstance(rule, EndogenousGridRule):
            kept = values if rule.with_values else NOTHING
            return Interpolant(
                self.problem.kernels, grid, kept, slopes, raised(slopes, -1 / rule.power)
            )
        return Interpolant(
            self.problem.kernels, grid, values, slopes_of(values, grid.knots), NOTHING
        )

    def _stationary(self, point: Point, make: Maker) -> DecisionRule:
        """A change that all of an agent's states share affects no choice. It is left to the end,
        where its discounted sum is added."""
        grid, scalars = self.grids.grid(point, 0), {**point, PERIOD: np.float64(0)}
        structure, tolerance = self.structure, self.problem.settings.tolerance or TOLERANCE
        columns, is_constant = dict(grid.columns()), structure.discount.variables <= point.keys()
        traits = [columns[t.variable.key] for t in structure.traits if t.variable.key in columns]
        _, same_traits = group_rows(traits, grid.n_lines)
        last = self._interpolant(rule := make(grid, scalars, None), grid, scalars, {})
        is_searched = structure.control is not None and not rule.has_slopes
        invariant = (
            TimeInvariantStep.of(rule, grid.points(scalars), last)
            if self._is_time_invariant
            else None
        )
        for _ in range(MOST_ROUNDS // (_ROUNDS_A_SEARCH if is_searched else 1)):
            held: Held = {}
            found = invariant.step(last) if invariant else None
            new = (
                found[1]
                if found
                else self._interpolant(make(grid, scalars, last), grid, scalars, held)
            )
            shared = np.zeros((len(new.values), 1))
            if is_constant and len(shared):
                middle = np.nan_to_num(
                    (new.values - last.values)[:, len(grid.knots) // 2], neginf=0, posinf=0
                )
                shared = (np.bincount(same_traits, middle) / np.bincount(same_traits))[
                    same_traits, None
                ]
            gaps = (
                np.abs(new.values - last.values - shared) / (1 + np.abs(new.values)),
                np.abs(new.inverses / last.inverses - 1),
            )
            if not any((gap > tolerance).any() for gap in gaps):
                discount = evaluate(structure.discount, point) if is_constant else 0.0
                values = new.values + shared * discount / (1 - discount)
                return make(grid, scalars, replace(new, values=values))
            for _ in range(_ROUNDS_A_SEARCH * is_searched):
                new = self._interpolant(make(grid, scalars, new), grid, scalars, held)
            last = new
        hint = "Is the agent impatient enough? Else widen the grids, or raise solution.tolerance."
        place = self.problem.inputs.spec.place("model", "horizon")
        raise InfeasibleError(Fault("the values do not settle", place, hint))
