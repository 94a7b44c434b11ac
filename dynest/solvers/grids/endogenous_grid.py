"""The endogenous grid method (Carroll, 2006), with an upper envelope where choices make it fold.

    u'(spending) = beta E[V'(s') ds' / d saving]

For each amount saved, the right side is found once. The spending that goes with it then follows by
inverting the marginal payoff, with no search.
"""

from dataclasses import replace

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Fault, InfeasibleError
from dynest.formula.calculus import derivative
from dynest.formula.evaluate import Bindings, Program, evaluate
from dynest.formula.expr import apply, variable
from dynest.formula.operations import Numbers
from dynest.numerics.quadrature import gauss_hermite
from dynest.runtime.threads import run_each
from dynest.solvers.grids.budget_form import REFERENCE, SAVED, SPENT, BudgetForm
from dynest.solvers.grids.decision_rule import ConditionalValue, DecisionRule, weighted
from dynest.solvers.grids.grids import may_hold
from dynest.solvers.grids.interpolant import NOTHING, Budgets, Interpolant, Locations, raised
from dynest.solvers.grids.points import EvaluationPoints, PeriodGrid
from dynest.solvers.grids.problem import AgentProblem, ChoiceLimits
from dynest.spec.names import CONTROL, Point, key_of
from dynest.statespace.lookup import DiscreteStates
from dynest.structure.variables import first_point

_SHOCK_KNOTS = 9
"""Where the shocks' own nodes are draws."""
POWER, _POLE = "power", "pole"


class FoldedError(Exception):
    """The first-order condition has several roots, and only values can tell which is best."""


class BudgetFormulas:
    """Those of one alternative."""

    def __init__(self, problem: AgentProblem, form: BudgetForm, choice: int) -> None:
        split, (low, high) = form.splits[choice], problem.ends(choice)
        chance, _, *others = problem.ahead(choice)
        available = problem.structure.alternatives[choice].available
        unknown = frozenset([*problem.normals, *(each.key for each in problem.offers)])
        self.saving = Program(
            [may_hold(available, unknown - {*form.shocks}), derivative(split.bequest, SAVED)]
        )
        self.ahead = Program([chance, derivative(split.law, SAVED), split.law, *others])
        self.bequest, self.payoff = Program([split.bequest]), Program([split.payoff])
        shift = split.tolerance * variable(POWER) - form.amount
        shift = apply("where", apply("lt", apply("abs", shift), 1e-9 * form.amount), 0, shift)
        scale = apply("pow", split.marginal, 1 / variable(POWER)) * (form.amount + shift)
        self.shape, self.ends = Program([scale, shift]), Program([low, high])
        self.means, self.means_slope = (
            Program([high - low]),
            Program([derivative(high - low, problem.main)]),
        )


class EndogenousGridMethod:
    def __init__(self, problem: AgentProblem, form: BudgetForm) -> None:
        self.problem, self.form = problem, form
        count = len(problem.structure.alternatives)
        self.formulas = [BudgetFormulas(problem, form, choice) for choice in range(count)]
        self.normals = [key for key in form.shocks if key in problem.normals]
        self.sds = Program(problem.structure.normals[key] for key in self.normals)
        nodes = (
            _SHOCK_KNOTS if problem.uses_draws else max(problem.quadrature(len(problem.normals)), 2)
        )
        self.axes = {
            e.key: np.arange(len(e.probs)) + 0.0 for e in problem.offers if e.key in form.shocks
        }
        self.axes |= {
            key_of("score", key): gauss_hermite(1, nodes).points[0] for key in self.normals
        }
        self.no_shocks = dict.fromkeys(
            [*problem.normals, *(e.key for e in problem.offers)], np.float64(0)
        )

    def shape(
        self, choice: int, bindings: Bindings, limits: ChoiceLimits, power: float
    ) -> tuple[Numbers, Numbers]:
        """The scale and the shift of the payoff of spending."""
        (allowed, low, high), form = limits, self.form
        scale, shift = self.formulas[choice].shape({**bindings, POWER: np.float64(power)})
        if (broken := allowed & ~((shift >= 0) & (scale > 0))).any():
            near = np.minimum(np.abs(shift), high - low) / 2
            at = {**bindings, CONTROL: low + near if form.spends else high - near}
            at[_POLE] = low - shift if form.spends else high + shift
            raise self._misshapen(choice, first_point(at, broken))
        return scale, shift

    def _misshapen(self, choice: int, point: Bindings) -> InfeasibleError:
        """A whole power of a negative amount is defined, though it is no utility."""
        each, control = self.problem.structure.alternatives[choice], self.problem.structure.control
        if control is None or not np.isfinite(evaluate(each.payoff, point) + point[_POLE]):
            return self.problem.undefined(choice, point)
        message = (
            f"the payoff is not increasing and concave over the range of '{control.name}'"
            f"{self.problem.describe(point)}: it breaks at {point[_POLE]:.6g}"
        )
        hint = f"Narrow the range of '{control.name}' to one side of that."
        return InfeasibleError(Fault(message, each.place, hint))


class EndogenousGridRule(DecisionRule):
    """`savings` has, by alternative, what it is worth to end the period with each amount.

    Without `with_values`, only slopes are kept: enough for one alternative and no folds.
    """

    has_slopes = True

    def __init__(
        self,
        method: EndogenousGridMethod,
        grid: PeriodGrid,
        savings: list[Interpolant],
        power: float,
        with_values: bool,
    ) -> None:
        super().__init__(method.problem)
        self.method, self.savings, self.power, self.with_values = (
            method,
            savings,
            power,
            with_values,
        )
        self.constants = {REFERENCE: grid.knots[-1], SPENT: np.float64(method.form.amount)}
        self.is_strict = True

    def budgets(self, choice: int, points: EvaluationPoints, limits: ChoiceLimits) -> Budgets:
        (allowed, low, high), method = limits, self.method
        bindings = {**points.bindings, **self.constants}
        scale, shift = method.shape(choice, bindings, limits, self.power)
        sds = zip(method.normals, method.sds(bindings), strict=True)
        bindings |= {key_of("score", k): np.where(sd > 0, bindings[k] / sd, 0.0) for k, sd in sds}
        grid = self.savings[choice].grid
        rows = self.problem.own_rows(grid.discrete, points)
        means = np.where(allowed, high - low, 0.0) + np.zeros(points.shape)
        return Budgets(Locations(rows, [bindings[key] for key in grid.axes], means), scale, shift)

    def option(
        self,
        choice: int,
        points: EvaluationPoints,
        limits: ChoiceLimits,
        held: Floats | None,
    ) -> ConditionalValue:
        (allowed, low, high), method = limits, self.method
        formulas, bindings = method.formulas[choice], {**points.bindings, **self.constants}
        budgets = self.budgets(choice, points, limits)
        (spent, inverses, later), lacking = self.savings[choice].divide(budgets, self.power)
        if lacking and self.is_strict:
            raise FoldedError
        near, far, sign = (low, high, 1) if method.form.spends else (high, low, -1)
        bindings[CONTROL] = control = np.where(spent == budgets.at.x, far, near + sign * spent)
        slopes = weighted(formulas.means_slope(bindings)[0], raised(inverses, -self.power))
        if not self.with_values:
            return 0.0, control, slopes
        values = formulas.payoff(bindings)[0] + later
        if (broken := allowed & ~(values < np.inf)).any():
            if (inside := broken & (spent > 0)).any():
                raise self.problem.undefined(choice, first_point(bindings, inside))
            values = np.where(broken, -np.inf, values)
        return values, control, slopes


class SolvingRule(EndogenousGridRule):
    """It finds what savings are worth from next period's values."""

    def __init__(
        self,
        method: EndogenousGridMethod,
        grid: PeriodGrid,
        scalars: Point,
        following: Interpolant | None,
        power: float,
        with_values: bool,
    ) -> None:
        super().__init__(method, grid, [], power, with_values)
        scalars = {**scalars, **self.constants, **method.no_shocks}
        richest = replace(grid, knots=grid.knots[-1:]).points(scalars).bindings
        most = max(np.fmax.reduce(np.ravel(each.means(richest)[0])) for each in method.formulas)
        width = grid.knots[-1] - grid.knots[0]
        amounts = (grid.knots - grid.knots[0]) * (most / width if most > 0 else 1.0)
        self.grid = PeriodGrid(grid.discrete, {**grid.axes, **method.axes}, SAVED, amounts)
        points = self.grid.points({**scalars, **self.problem.event_nodes})
        sds = zip(method.normals, method.sds(points.bindings), strict=True)
        shocks = {key: sd * points.bindings[key_of("score", key)] for key, sd in sds}
        self.points = replace(points, bindings={**points.bindings, **shocks})
        self.savings = [self._savings(n, following) for n in range(len(method.formulas))]

    def _savings(self, choice: int, following: Interpolant | None) -> Interpolant:
        """What it is worth to end the period with each amount."""
        shape = (self.grid.n_lines, 1, len(self.grid.knots))
        slopes, values = np.empty(shape), np.empty(shape if self.with_values else (0, 1, 0))

        def work(lines: slice) -> None:
            slopes[lines], found = self._saved(choice, self.points.part(lines), following)
            if self.with_values:
                values[lines] = found

        run_each(work, self.points.spans(self.problem.n_events))
        inverses = raised(slopes[:, 0], -1 / self.power)
        kept = slopes[:, 0] if self.with_values else NOTHING
        return Interpolant(self.problem.kernels, self.grid, values[:, 0], kept, inverses)

    def _saved(
        self, choice: int, points: EvaluationPoints, following: Interpolant | None
    ) -> tuple[Numbers, Numbers]:
        problem, formulas, bindings = self.problem, self.method.formulas[choice], points.bindings
        allowed, slopes = formulas.saving(bindings)
        values = formulas.bequest(bindings)[0] if self.with_values else np.float64(0)
        if following is not None:
            chance, growth, at = self.moves(choice, points, allowed, following.grid.discrete)
            later = raised(following.inverse(at), -self.power)
            slopes = slopes + weighted(chance * growth, later).sum(axis=1, keepdims=True)
            if self.with_values:
                values = values + weighted(chance, following.value(at)).sum(axis=1, keepdims=True)
        if (broken := ~(slopes >= 0) | np.isnan(values)).any():
            if (inside := broken & (allowed != 0) & (bindings[SAVED] > 0)).any():
                point = first_point({**bindings, problem.main: bindings[REFERENCE]}, inside)
                raise problem.undefined(choice, point)
            slopes, values = np.where(broken, np.inf, slopes), np.where(broken, -np.inf, values)
        return slopes, values

    def moves(
        self, choice: int, points: EvaluationPoints, allowed: Numbers, discrete: DiscreteStates
    ) -> tuple[Numbers, Numbers, Locations]:
        """By event: its discounted chance, what a unit saved grows to, and the next state."""
        problem, bindings = self.problem, points.bindings
        chance, growth, x, *others = self.method.formulas[choice].ahead(bindings)
        places, laws = others[: len(problem.others)], others[len(problem.others) :]
        known = {**bindings, problem.main: bindings[REFERENCE]}
        rows = problem.rows(choice, discrete, laws, allowed * chance != 0, known)
        return chance, growth, Locations(rows, places, x)
