"""One simulated period under the endogenous grid method, as two lists of expressions.

The first gives each alternative's budget. The solution then divides each budget between spending
and saving. The second gives the choice, the events, the next states and what is recorded. Each list
ends in a test, which is 1 where all is defined and every requirement holds.
"""

from collections.abc import Iterable
from functools import reduce
from math import inf

from dynest.formula.calculus import cut_arguments
from dynest.formula.expr import (
    ONE,
    UNDEFINED,
    ZERO,
    Expr,
    apply,
    constant,
    ordered,
    product,
    substitute,
    total,
    variable,
)
from dynest.shocks.correlated import from_draws
from dynest.solvers.grids.endogenous_grid import EndogenousGridMethod
from dynest.solvers.grids.problem import RANGE_ROUNDING
from dynest.spec.names import CHOICE, CONTROL, key_of
from dynest.structure.variables import Lottery

SPENDING, INVERSE, LATER, TASTE = "spending", "inverse", "later", "taste"
"""Kinds of the second list's inputs, of which each alternative has one."""
UNIFORM = "uniform"
_LEAST_INVERSE = 1e-30
"""Less may give an infinite marginal value."""


def input_key(kind: str, name: int | str) -> str:
    return key_of(kind, str(name))


class PeriodFormulas:
    """`axes` are the keys of the solution's axes other than the amount saved."""

    def __init__(self, method: EndogenousGridMethod, axes: Iterable[str]) -> None:
        self.method, self.problem = method, method.problem
        self.structure = structure = method.problem.structure
        self.drawn: dict[str, Expr] = {}
        """By key, all that happens in the period."""
        self.cut: list[Expr] = []
        """The functions whose results the model's own formulas compare or round."""
        self._draw(structure.offers)
        shocks = from_draws(list(structure.normals), structure.normals, structure.correlations)
        self.drawn |= {key: self._known(each) for key, each in shocks.items()}
        self.choices = range(len(structure.alternatives))
        self._ends = [self._range(choice) for choice in self.choices]
        self._allowed = [self._is_allowed(choice) for choice in self.choices]
        self.budgets = [self._budget(choice) for choice in self.choices]
        """By alternative: whether it can be taken, the means, the payoff's scale and its shift."""
        self.places = [self._place(key) for key in axes]
        self.budgets_hold = product(map(self._budget_holds, self.choices))
        tests = self._decide()
        self._draw(structure.events)
        self.laws = [self._known(state.law) for state in structure.states]
        self.recorded = {
            own.name: self._known(own.value)
            for own in (*(each.variable for each in structure.latent), *structure.observable)
        }
        for outcome in structure.outcomes:
            value, when = self.recorded[outcome.variable.name], self._known(outcome.when)
            self.recorded[outcome.variable.name] = apply("where", when, value, UNDEFINED)
            tests.append(apply("where", when, _is_finite(value + when), ONE))
        tests += [apply("eq", self._known(each.holds), 1) for each in structure.requirements]
        self.period_holds = product(dict.fromkeys([*tests, *map(_is_finite, self.laws)]))

    def _known(self, expr: Expr) -> Expr:
        """In terms of the period's inputs. What uses the control is worked out under each choice,
        so that it rounds as the ends of the control's range do."""
        if CONTROL in expr.variables and CHOICE in expr.variables and len(self.choices) > 1:
            under = (self.problem.under(choice, expr) for choice in self.choices)
            return apply("index", self.drawn[CHOICE], *(self._with(x, self.drawn) for x in under))
        return self._with(expr, self.drawn)

    def _with(self, expr: Expr, known: dict[str, Expr]) -> Expr:
        parts = [x for x in ordered(cut_arguments([expr])) if x.op in ("exp", "log", "pow")]
        self.cut += [substitute(each, known) for each in parts]
        return substitute(expr, known)

    def _draw(self, lotteries: Iterable[Lottery]) -> None:
        """As `pick` does."""
        for each in lotteries:
            passed = [ZERO]
            for prob in each.probs:
                passed.append(passed[-1] + apply("max", self._known(prob), 0))
            drawn = variable(input_key(UNIFORM, each.key)) * passed[-1]
            self.drawn[each.key] = total(apply("le", x, drawn) for x in passed[1:])

    def _range(self, choice: int) -> tuple[Expr, Expr]:
        low, high = map(self._known, self.problem.ends(choice))
        return low, high

    def _rule(self, choice: int) -> Expr:
        return self._known(self.structure.alternatives[choice].available)

    def _is_allowed(self, choice: int) -> Expr:
        low, high = self._ends[choice]
        slack = -RANGE_ROUNDING * (apply("abs", low) + apply("abs", high))
        return apply("where", self._rule(choice), apply("ge", high - low, slack), ZERO)

    def _width(self, choice: int) -> Expr:
        low, high = self._ends[choice]
        return apply("max", low, high) - low

    def _budget(self, choice: int) -> list[Expr]:
        allowed, shape = self._allowed[choice], self.method.formulas[choice].shape.outputs
        return [allowed, apply("where", allowed, self._width(choice), 0), *map(self._known, shape)]

    def _budget_holds(self, choice: int) -> Expr:
        (low, high), (allowed, _, scale, shift) = self._ends[choice], self.budgets[choice]
        later = {CONTROL, *(each.key for each in self.structure.events)}
        later |= {own.key for own in self.structure.normal_events} | {*self.structure.innovations}
        tests = [apply("ge", shift, 0) * apply("gt", scale, 0)]
        tests += [
            apply("eq", self._known(self.problem.under(choice, each.holds)), 1)
            for each in self.structure.requirements
            if CHOICE in each.holds.variables and later.isdisjoint(each.holds.variables)
        ]
        is_finite = _is_finite(self._rule(choice) + (high - low))
        holds = is_finite * apply("where", allowed, product(tests), ONE)
        return apply("where", self._rule(choice), holds, ONE)

    def _place(self, key: str) -> Expr:
        for normal in self.method.normals:
            if key == key_of("score", normal):
                sd = self._known(self.structure.normals[normal])
                return apply("where", apply("gt", sd, 0), self.drawn[normal] / sd, 0)
        return self._known(variable(key))

    def _control(self, choice: int) -> Expr:
        (low, high), spent = self._ends[choice], variable(input_key(SPENDING, choice))
        high = apply("max", low, high)
        far, inside = (high, low + spent) if self.method.form.spends else (low, high - spent)
        return apply("where", apply("eq", spent, self._width(choice)), far, inside)

    def _decide(self) -> list[Expr]:
        """Note the choice and its control. Gives tests that the choice is a proper one."""
        controls, tests, proper = [*map(self._control, self.choices)], [], []
        chosen, best = ZERO, UNDEFINED
        for choice, allowed in enumerate(self._allowed):
            inverse, later, taste = (
                variable(input_key(x, choice)) for x in (INVERSE, LATER, TASTE)
            )
            payoff = self.method.form.splits[choice].payoff
            value = self._with(payoff, {**self.drawn, CONTROL: controls[choice]}) + later
            value = apply("where", allowed, value, -inf)
            tests.append(apply("lt", value, inf))
            proper.append(apply("gt", value, -inf) * apply("gt", inverse, _LEAST_INVERSE))
            if choice:
                chosen = apply("where", apply("gt", value + taste, best), constant(choice), chosen)
            best = apply("max", best, value + taste) if choice else value + taste
        self.drawn |= {CHOICE: chosen, CONTROL: apply("index", chosen, *controls)}
        return [*tests, reduce(lambda a, b: apply("max", a, b), proper), apply("gt", best, -inf)]


def _is_finite(expr: Expr) -> Expr:
    return apply("lt", apply("abs", expr), inf)
