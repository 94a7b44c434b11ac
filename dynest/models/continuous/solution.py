"""Solve backwards from the last period or, in an infinite horizon, until nothing changes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Fault, InfeasibleError
from dynest.formula.evaluate import evaluate
from dynest.models.continuous.endogenous import Endogenous, EndogenousRule, FoldedError
from dynest.models.continuous.form import form_of
from dynest.models.continuous.lattice import Lattice
from dynest.models.continuous.layout import Layout
from dynest.models.continuous.problem import Problem
from dynest.models.continuous.repeat import Repeater, is_timeless
from dynest.models.continuous.rule import Rule
from dynest.models.continuous.search import Searcher, SearchRule
from dynest.models.continuous.surface import NOTHING, Surface, raised, slopes_of
from dynest.models.dynamic.entry import Cohort
from dynest.models.dynamic.structure import PERIOD
from dynest.models.grouping import group_rows
from dynest.models.names import Point
from dynest.models.variables import Checks
from dynest.runtime.threads import run_each

TOLERANCE = 1e-10
MOST_ROUNDS = 20_000
_ROUNDS_A_SEARCH = 25
"""Between searches, values are updated with the control held, as in Howard's method."""

Held = dict[int, Floats]
"""The controls of each block of lines."""
Maker = Callable[[Layout, Point, Surface | None], Rule]


class Solver:
    def __init__(self, problem: Problem, entrants: Cohort | None) -> None:
        self.problem, self.structure, self._entrants = problem, problem.structure, entrants
        self.searcher = Searcher(problem)
        known = {*self.structure.point, PERIOD}
        self._checks = Checks(
            [r for r in self.structure.requirements if r.holds.variables <= known]
        )

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.problem, self._entrants)

    @cached_property
    def endogenous(self) -> Endogenous | None:
        form = form_of(self.lattice) if self.problem.roles.looks_ahead else None
        return None if form is None else Endogenous(self.problem, form)

    def rules(self, point: Point, with_values: bool = False) -> list[Rule]:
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
        make = partial(EndogenousRule, method, power=power)
        if not with_values and len(self.structure.alternatives) == 1:
            with suppress(FoldedError):
                return self._solve(point, partial(make, with_values=False))
        return self._solve(point, partial(make, with_values=True))

    @cached_property
    def _is_timeless(self) -> bool:
        return is_timeless(self.lattice)

    def _backwards(
        self, point: Point, make: Maker, periods: Iterable[int]
    ) -> Iterator[tuple[Rule, Surface]]:
        following, repeater = None, None
        for period in periods:
            if not (repeater and following and (found := repeater.step(following))):
                layout = self.lattice.layout(point, period)
                scalars = {**point, PERIOD: np.float64(period)}
                rule = make(layout, scalars, following)
                found = rule, self._surface(rule, layout, scalars, {})
                if following is None and self._is_timeless:
                    repeater = Repeater.of(rule, layout.sites(scalars), found[1])
            following = found[1]
            yield found

    def _solve(self, point: Point, make: Maker) -> list[Rule]:
        periods = reversed(range(self.structure.horizon or 0))
        rules = [rule for rule, _ in self._backwards(point, make, periods)]
        rules = rules[::-1] or [self._stationary(point, make)]
        for rule in rules:
            if isinstance(rule, EndogenousRule):
                rule.is_strict = False  # between its lines, a blend may fold by rounding
        return rules

    def _surface(self, rule: Rule, layout: Layout, scalars: Point, held: Held) -> Surface:
        sites = layout.sites(scalars)
        values, slopes = np.empty((2, layout.n_lines, len(layout.knots)))

        def work(lines: slice) -> None:
            found = rule.expected(sites.part(lines), held.get(lines.start))
            values[lines], slopes[lines] = found.values, found.slopes
            held[lines.start] = found.options.controls

        run_each(work, sites.spans(self.problem.n_shocks * rule.cells_a_site))
        if isinstance(rule, EndogenousRule):
            kept = values if rule.with_values else NOTHING
            return Surface(
                self.problem.reader, layout, kept, slopes, raised(slopes, -1 / rule.power)
            )
        return Surface(
            self.problem.reader, layout, values, slopes_of(values, layout.knots), NOTHING
        )

    def _stationary(self, point: Point, make: Maker) -> Rule:
        """A change that all of an agent's states share affects no choice. It is left to the end,
        where its discounted sum is added."""
        layout, scalars = self.lattice.layout(point, 0), {**point, PERIOD: np.float64(0)}
        structure, tolerance = self.structure, self.problem.settings.tolerance or TOLERANCE
        columns, is_constant = dict(layout.columns()), structure.discount.variables <= point.keys()
        traits = [columns[t.variable.key] for t in structure.traits if t.variable.key in columns]
        _, kin = group_rows(traits, layout.n_lines)
        last = self._surface(rule := make(layout, scalars, None), layout, scalars, {})
        is_searched = structure.control is not None and not rule.has_slopes
        repeater = Repeater.of(rule, layout.sites(scalars), last) if self._is_timeless else None
        for _ in range(MOST_ROUNDS // (_ROUNDS_A_SEARCH if is_searched else 1)):
            held: Held = {}
            found = repeater.step(last) if repeater else None
            new = (
                found[1]
                if found
                else self._surface(make(layout, scalars, last), layout, scalars, held)
            )
            shared = np.zeros((len(new.values), 1))
            if is_constant and len(shared):
                middle = np.nan_to_num(
                    (new.values - last.values)[:, len(layout.knots) // 2], neginf=0, posinf=0
                )
                shared = (np.bincount(kin, middle) / np.bincount(kin))[kin, None]
            gaps = (
                np.abs(new.values - last.values - shared) / (1 + np.abs(new.values)),
                np.abs(new.inverses / last.inverses - 1),
            )
            if not any((gap > tolerance).any() for gap in gaps):
                discount = evaluate(structure.discount, point) if is_constant else 0.0
                values = new.values + shared * discount / (1 - discount)
                return make(layout, scalars, replace(new, values=values))
            for _ in range(_ROUNDS_A_SEARCH * is_searched):
                new = self._surface(make(layout, scalars, new), layout, scalars, held)
            last = new
        hint = "Is the agent impatient enough? Else widen the grids, or raise solution.tolerance."
        place = self.problem.shop.spec.place("model", "horizon")
        raise InfeasibleError(Fault("the values do not settle", place, hint))
