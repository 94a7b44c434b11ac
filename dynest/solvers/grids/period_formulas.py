"""One simulated period under the endogenous grid method, as two lists of expressions.

The first gives each alternative's budget. The solution then divides each budget between spending
and saving. The second gives the choice, the events, the next states and what is recorded. Each list
ends in a test, which is 1 where all is defined and every requirement holds.
"""

from collections.abc import Iterable
from math import inf

from dynest.formula.calculus import cut_arguments
from dynest.formula.compiled import all_of, at_most, below, either, is_finite, is_half_power
from dynest.formula.evaluate import evaluate
from dynest.formula.expr import (
    ONE,
    UNDEFINED,
    ZERO,
    Expr,
    apply,
    constant,
    node,
    ordered,
    rewrite,
    substitute,
    total,
    variable,
)
from dynest.shocks.correlated import from_draws
from dynest.shocks.logit import Logit
from dynest.solvers.grids.endogenous_grid import EndogenousGridMethod
from dynest.solvers.grids.problem import RANGE_ROUNDING
from dynest.spec.names import CHOICE, CONTROL, PERIOD, free_keys, key_of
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
        self._tests: list[Expr] = []
        self._fixed = structure.point.keys() - free_keys(structure.scope.spec.parameters)
        self._draw(structure.offers)
        shocks = from_draws(list(structure.normals), structure.normals, structure.correlations)
        self.drawn |= {key: self._known(each) for key, each in shocks.items()}
        self.choices = range(len(structure.alternatives))
        self.scales_tastes = isinstance(structure.family, Logit)
        """Whether the inputs are standard Gumbel draws, and not the taste shocks themselves."""
        self._ends = [self._range(choice) for choice in self.choices]
        self._allowed = [self._is_allowed(choice) for choice in self.choices]
        self.budgets = [self._budget(choice) for choice in self.choices]
        """By alternative: whether it can be taken, the means, the payoff's scale and its shift."""
        self.places = [self._place(key) for key in axes]
        self.budgets_hold = all_of(map(self._budget_holds, self.choices))
        self._decide()
        self._draw(structure.events)
        self.laws = [variable(trait.variable.key) for trait in structure.traits]
        self.laws += [self._known(state.law) for state in structure.states]
        """Of all coordinates."""
        self.recorded = {
            own.name: self._known(own.value)
            for own in (*(each.variable for each in structure.latent), *structure.observable)
        }
        for outcome in structure.outcomes:
            value, when = self.recorded[outcome.variable.name], self._known(outcome.when)
            self.recorded[outcome.variable.name] = apply("where", when, value, UNDEFINED)
            self._tests.append(apply("where", when, is_finite(value + when), ONE))
        self._tests += [apply("eq", self._known(each.holds), 1) for each in structure.requirements]
        # Tests of parameters and periods alone come first, and so stay out of the loop.
        tests = sorted([*self._tests, *map(is_finite, self.laws)], key=self._is_drawn)
        self.period_holds = all_of(tests)

    def _is_drawn(self, expr: Expr) -> bool:
        return not expr.variables <= {*self.structure.point, PERIOD}

    def _known(self, expr: Expr) -> Expr:
        """In terms of the period's inputs. What uses the control is worked out under each choice,
        so that it rounds as the ends of the control's range do."""
        if CONTROL in expr.variables and CHOICE in expr.variables and len(self.choices) > 1:
            under = (self.problem.under(choice, expr) for choice in self.choices)
            found = ZERO
            for choice, own in enumerate(under):
                own = self._with(own, self.drawn)
                found = either(at_most(choice, self.drawn[CHOICE]), own, found) if choice else own
            return found
        return self._with(expr, self.drawn)

    def _with(self, expr: Expr, known: dict[str, Expr]) -> Expr:
        parts = [x for x in ordered(cut_arguments([expr])) if x.op in ("exp", "log", "pow")]
        self.cut += [substitute(each, known) for each in parts]
        if not parts:
            expr = rewrite(expr, self._with_fixed_power, self._fixed)
        return substitute(expr, known)

    def _with_fixed_power(self, expr: Expr, args: list[Expr]) -> Expr:
        """An exponent that is not estimated may need no logarithm. A test sees that it is still
        the same."""
        is_fixed = (
            expr.op == "pow" and CONTROL in expr.variables and args[1].variables <= self._fixed
        )
        if is_fixed and is_half_power(value := float(evaluate(args[1], self.structure.point))):
            self._tests.append(apply("eq", args[1], value))
            return node("pow", (args[0], constant(value)))
        return node(expr.op, tuple(args)) if args else expr

    def _draw(self, lotteries: Iterable[Lottery]) -> None:
        """As `pick` does."""
        for each in lotteries:
            passed = [ZERO]
            for prob in each.probs:
                passed.append(passed[-1] + apply("max", self._known(prob), 0))
            drawn = variable(input_key(UNIFORM, each.key)) * passed[-1]
            self.drawn[each.key] = total(at_most(x, drawn) for x in passed[1:-1])
            self._tests.append(below(drawn, passed[-1]))

    def _range(self, choice: int) -> tuple[Expr, Expr]:
        low, high = map(self._known, self.problem.ends(choice))
        return low, high

    def _rule(self, choice: int) -> Expr:
        return self._known(self.structure.alternatives[choice].available)

    def _is_allowed(self, choice: int) -> Expr:
        low, high = self._ends[choice]
        slack = -RANGE_ROUNDING * (apply("abs", low) + apply("abs", high))
        return all_of([apply("abs", self._rule(choice)), at_most(slack, high - low)])

    def _top(self, choice: int) -> Expr:
        low, high = self._ends[choice]
        return either(below(low, high), high, low)

    def _width(self, choice: int) -> Expr:
        return self._top(choice) - self._ends[choice][0]

    def _budget(self, choice: int) -> list[Expr]:
        allowed, shape = self._allowed[choice], self.method.formulas[choice].shape.outputs
        return [allowed, either(allowed, self._width(choice), 0), *map(self._known, shape)]

    def _budget_holds(self, choice: int) -> Expr:
        (low, high), (allowed, _, scale, shift) = self._ends[choice], self.budgets[choice]
        later = {CONTROL, *(each.key for each in self.structure.events)}
        later |= {own.key for own in self.structure.normal_events} | {*self.structure.innovations}
        tests = [at_most(0, shift), scale]
        tests += [
            apply("eq", self._known(self.problem.under(choice, each.holds)), 1)
            for each in self.structure.requirements
            if CHOICE in each.holds.variables and later.isdisjoint(each.holds.variables)
        ]
        is_defined = is_finite(self._rule(choice) + (high - low))
        holds = all_of([is_defined, either(allowed, all_of(tests), ONE)])
        return apply("where", self._rule(choice), holds, ONE)

    def _place(self, key: str) -> Expr:
        for normal in self.method.normals:
            if key == key_of("score", normal):
                sd = self._known(self.structure.normals[normal])
                return apply("where", apply("gt", sd, 0), self.drawn[normal] / sd, 0)
        return self._known(variable(key))

    def _control(self, choice: int) -> Expr:
        low, high = self._ends[choice][0], self._top(choice)
        spent = variable(input_key(SPENDING, choice))
        far, inside = (high, low + spent) if self.method.form.spends else (low, high - spent)
        return either(at_most(self._width(choice), spent), far, inside)

    def _decide(self) -> None:
        """Note the choice, its control, and tests that it is a proper one."""
        controls, chosen, best = [*map(self._control, self.choices)], ZERO, constant(-inf)
        control, inverses = controls[0], variable(input_key(INVERSE, 0))
        for choice in self.choices:
            value = self._value(choice, controls[choice])
            self._tests.append(below(value, inf))
            is_better = below(best, value)
            chosen, best = either(is_better, choice, chosen), either(is_better, value, best)
            control = either(is_better, controls[choice], control)
            inverses = either(is_better, variable(input_key(INVERSE, choice)), inverses)
        self._tests += [below(-inf, best), below(_LEAST_INVERSE, inverses)]
        self.drawn |= {CHOICE: chosen, CONTROL: control}

    def _value(self, choice: int, control: Expr) -> Expr:
        """With its taste shock."""
        later, taste = (variable(input_key(kind, choice)) for kind in (LATER, TASTE))
        if self.scales_tastes:
            taste = self._known(self.structure.family_settings[0]) * taste
        payoff = self._with(self.method.form.splits[choice].payoff, self.drawn | {CONTROL: control})
        return either(self._allowed[choice], payoff + later + taste, -inf)
