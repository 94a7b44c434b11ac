"""The endogenous grid method over a long horizon, with the formulas of all periods worked out once.

On a small grid, evaluating them period by period takes far longer than the backward pass itself.
Here the lines of all periods lie end to end. Where next period's main state depends only on the
amount saved, as assets do, its values are read once for all lines, events and alternatives.

It names no fault. Where something is undefined it gives up, and the general path explains.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import InfeasibleError
from dynest.formula.evaluate import Program
from dynest.formula.expr import variables_of
from dynest.formula.operations import Numbers
from dynest.numerics import splines
from dynest.shocks.logit import Logit
from dynest.solvers.grids import period_loops
from dynest.solvers.grids.budget_form import REFERENCE, SAVED, SPENT
from dynest.solvers.grids.decision_rule import ConditionalValues, DecisionRule, ex_ante, over_shocks
from dynest.solvers.grids.endogenous_grid import (
    EndogenousGridMethod,
    EndogenousGridRule,
    FoldedError,
)
from dynest.solvers.grids.grids import Grids
from dynest.solvers.grids.interpolant import NOTHING, Interpolant
from dynest.solvers.grids.points import EvaluationPoints, PeriodGrid, contiguous
from dynest.spec.names import CONTROL, PERIOD, Point

LEAST_STEPS = 20
"""Periods times alternatives. Fewer would not repay the compiling."""
_MANY_POINTS = 1000
_MOST_CELLS = 4_000_000
_NO_AXES = (NOTHING, np.zeros(0, np.int64))
_ROUNDING = 1e-14


class _UndefinedError(Exception):
    pass


@dataclass(frozen=True)
class _Saving:
    """Of one alternative, by line. `next_main` is (line, event, knot), with one event if they all
    lead to the same. The chances, returns and rows are (line, event), and the rest (line, knot)."""

    allowed: Flags
    bequests: Floats
    bequest_slopes: Floats
    chances: Floats
    returns: Floats
    rows: Ints
    next_main: Floats
    common: list[int]
    """By period, the first alternative with the same `next_main` on all lines; or -1."""


@dataclass(frozen=True)
class _Spending:
    """Of one alternative, on (line and shock, knot). `shapes` has the payoff's scale, shift and
    constant, each with one knot."""

    allowed: Flags
    means: Floats
    means_slopes: Floats
    shapes: Floats


class AllPeriods:
    def __init__(self, method: EndogenousGridMethod, grids: Grids) -> None:
        self.method, self.problem, self.grids = method, method.problem, grids
        states = grids.discrete_states
        self.starts = np.cumsum([0, *(each.size for each in states)]).tolist()
        self.period = np.repeat(np.arange(len(states)), np.diff(self.starts))
        codes = np.hstack([each.codes for each in states])
        self.listed = dict(zip(states[0].keys, codes[:, :, None, None], strict=True))
        self.listed[PERIOD] = self.period[:, None, None] + 0.0
        self.ahead = Program(x for each in method.formulas for x in each.ahead.outputs)
        self._rows: dict[int, tuple[bytes, Ints, Flags]] = {}
        """By alternative: the parameters that its laws use, and the rows that they gave."""

    @classmethod
    def of(cls, method: EndogenousGridMethod, grids: Grids) -> "AllPeriods | None":
        problem, horizon = method.problem, method.problem.structure.horizon or 0
        if horizon * len(method.formulas) < LEAST_STEPS or problem.others or method.axes:
            return None
        if SAVED in variables_of(each.ahead.outputs[1] for each in method.formulas):
            return None
        laws = variables_of(each.ahead.outputs[2] for each in method.formulas)
        reads = 1 if laws.isdisjoint(problem.event_nodes) else problem.n_events
        lines = sum(each.size for each in grids.discrete_states) * len(method.formulas)
        cells = 2 * grids.size * len(method.formulas) * max(reads, problem.n_shocks)
        return cls(method, grids) if cells + lines * problem.n_events <= _MOST_CELLS else None

    def rules(self, point: Point, power: float, with_values: bool) -> list[DecisionRule] | None:
        """By period; None if something is undefined."""
        with suppress(InfeasibleError, _UndefinedError):
            return _BackwardPass(_Tables(self, point, power, with_values)).rules()
        return None

    def next_rows(self, choice: int, point: Point, laws: list[Numbers]) -> tuple[Ints, Flags]:
        """(line, event), and whether they exist. Most laws of listed states use no parameter."""
        used = variables_of(self.method.formulas[choice].ahead.outputs[3:]) - {PERIOD}
        key = np.array([point[name] for name in sorted(used & point.keys())]).tobytes()
        known = self._rows.get(choice)
        if known is None or known[0] != key or REFERENCE in used:
            shape = (len(self.period), self.problem.n_events, 1)
            rows, found = np.zeros(shape, np.int64), np.ones(shape, bool)
            for period, discrete in enumerate(self.grids.discrete_states[1:]):
                lines = slice(*self.starts[period : period + 2])
                own = [np.broadcast_to(law, shape)[lines] for law in laws]
                rows[lines], found[lines] = self.problem.find(discrete, own)
            known = self._rows[choice] = key, rows[..., 0], found[..., 0]
        return known[1], known[2]


class _Tables:
    """What the formulas give at some parameter values."""

    def __init__(self, whole: AllPeriods, point: Point, power: float, with_values: bool) -> None:
        self.whole, self.point, self.power, self.with_values = whole, point, power, with_values
        self.method, self.problem = method, problem = whole.method, whole.problem
        self.grids = [whole.grids.grid(point, n) for n in range(len(whole.starts) - 1)]
        knots = np.array([grid.knots for grid in self.grids])
        by_line = knots[whole.period, None]
        self.shape = by_line.shape
        self.base = {**point, **whole.listed, REFERENCE: by_line[..., -1:].copy()}
        self.base[SPENT] = np.float64(method.form.amount)
        self.amounts = self._amounts(knots)
        self.points = EvaluationPoints({**self.base, problem.main: by_line}, self.shape)
        self.spread, self.chances = problem.with_shocks(self.points)
        self.spending = [self._spending(choice) for choice in range(len(method.formulas))]
        self.available = np.array([each.allowed for each in self.spending])[:, :, None]
        if (self.spread.needed & ~self.available.any(axis=0)).any():
            raise _UndefinedError
        self.is_ever = np.logical_or.reduceat(
            self.available.any(axis=(2, 3)), np.multiply(whole.starts[:-1], problem.n_shocks), 1
        ).T.tolist()
        """By period and alternative, whether it is available anywhere."""
        self.settings = problem.tastes(self.spread.bindings)
        self.saving = self._saving()

    def _amounts(self, knots: Floats) -> Floats:
        """Those that may be saved, on (period, knot)."""
        richest = {**self.base, **self.method.no_shocks, self.problem.main: self.base[REFERENCE]}
        most = np.full(len(self.whole.period), -np.inf)
        for each in self.method.formulas:
            most = np.fmax(most, np.ravel(each.means(richest)[0]))
        most, width = np.fmax.reduceat(most, self.whole.starts[:-1]), knots[:, -1] - knots[:, 0]
        return (knots - knots[:, :1]) * np.where(most > 0, most / width, 1.0)[:, None]

    def _spending(self, choice: int) -> _Spending:
        method, points, formulas = self.method, self.spread, self.method.formulas[choice]
        allowed, low, high = limits = self.problem.limits(choice, points)
        scale, shift = method.shape(choice, points.bindings, limits, self.power)
        shapes = np.zeros((3, points.shape[0], 1, 1))
        shapes[0], shapes[1] = scale, shift
        if self.with_values:
            shapes[2] = self._constant(choice, scale, shift)
            if (allowed & ~np.isfinite(shapes[2])).any():
                raise _UndefinedError
        tables = (np.where(allowed, high - low, 0.0), formulas.means_slope(points.bindings)[0])
        means, slopes = (contiguous(x, points.shape)[:, 0] for x in tables)
        allowed = contiguous(allowed, points.shape, bool)[:, 0]
        return _Spending(allowed, means, slopes, shapes[..., 0])

    def _constant(self, choice: int, scale: Numbers, shift: Numbers) -> Numbers:
        """What the payoff adds to the power of spending."""
        form, power, formulas = self.method.form, self.power, self.method.formulas[choice]
        at = {**self.spread.bindings, self.problem.main: self.spread.bindings[REFERENCE]}
        low, high = formulas.ends(at)
        at[CONTROL] = low + form.amount if form.spends else high - form.amount
        size = (form.amount + shift) / scale
        curved = np.log(size) if power == 1 else size ** (1 - power) / (1 - power)
        return formulas.payoff(at)[0] - scale * curved

    def _saving(self) -> list[_Saving]:
        whole, (lines, _, _), events = self.whole, self.shape, self.problem.n_events
        bindings = {**self.base, **self.method.no_shocks, **self.problem.event_nodes}
        bindings[SAVED] = self.amounts[whole.period, None]
        ahead, found = whole.ahead(bindings), list[_Saving]()
        width = len(ahead) // len(self.method.formulas)
        for choice, formulas in enumerate(self.method.formulas):
            chance, growth, x, *laws = ahead[choice * width : (choice + 1) * width]
            allowed, slopes = formulas.saving(bindings)
            allowed = contiguous(allowed != 0, (lines, 1, 1), bool).ravel()
            chances, returns = (
                contiguous(each, (lines, events, 1))[..., 0] for each in (chance, chance * growth)
            )
            rows, exist = whole.next_rows(choice, self.point, laws)
            if not exist.all() and (allowed[:, None] & (chances != 0) & ~exist).any():
                raise _UndefinedError
            values = formulas.bequest(bindings)[0] if self.with_values else np.float64(0)
            values, slopes = (np.broadcast_to(each, self.shape)[:, 0] for each in (values, slopes))
            x = contiguous(x, np.broadcast_shapes(np.shape(x), self.shape))
            common = self._common(x, [each.next_main for each in found])
            found.append(_Saving(allowed, values, slopes, chances, returns, rows, x, common))
        return found

    def _common(self, x: Floats, earlier: list[Floats]) -> list[int]:
        """Formulas of the means seldom cancel on their face, so their results are compared."""
        starts = self.whole.starts[:-1]
        if x.shape[1] > 1:
            return [-1] * len(starts)
        first = x[starts, 0]
        slack = _ROUNDING * np.abs(first).max(axis=1)
        found = np.full(len(starts), len(earlier))
        for choice, other in reversed(list(enumerate(earlier))):
            found[np.abs(other[starts, 0] - first).max(axis=1) <= slack] = choice
        gaps = np.abs(x[:, 0] - first[self.whole.period]).ravel()
        is_common = np.maximum.reduceat(gaps, np.multiply(starts, x.shape[2])) <= slack
        return np.where(is_common, found, -1).tolist()


class _BackwardPass:
    def __init__(self, tables: _Tables) -> None:
        self.tables, self.problem, self.power = tables, tables.problem, tables.power
        self.kernels = self.problem.kernels
        self._loop = self.kernels.kernel
        self._reads: dict[int, tuple[Floats, Floats]] = {}
        """Of this period, by the alternative whose next states they are at."""

    def _raised(self, bases: Floats, exponent: float) -> Floats:
        found = np.empty(bases.shape)
        self._loop(period_loops.raise_all)(bases.reshape(-1), exponent, found.reshape(-1))
        return found

    def rules(self) -> list[DecisionRule]:
        tables, following, found = self.tables, None, list[DecisionRule]()
        for period, grid in reversed(list(enumerate(tables.grids))):
            lines, self._reads = slice(*tables.whole.starts[period : period + 2]), {}
            saved = PeriodGrid(grid.discrete, {}, SAVED, tables.amounts[period])
            savings = [self._savings(x, period, lines, saved, following) for x in tables.saving]
            rule = EndogenousGridRule(tables.method, grid, savings, self.power, tables.with_values)
            found.append(rule)
            following = self._interpolant(savings, period, grid, lines)
        return found[::-1]

    def _read(self, following: Interpolant, rows: Ints, x: Floats) -> tuple[Floats, Floats]:
        """Next period's slopes and values."""
        query = (following.grid.knots, *_NO_AXES, rows, np.empty((len(rows), 0)), x)
        inverses, found = np.empty(x.shape), np.empty(x.shape)
        self._loop(splines.read_inverses)(following.inverses, NOTHING, *query, inverses)
        if self.tables.with_values:
            self._loop(splines.read_values)(following.values, following.slopes, *query, found)
        return self._raised(inverses, -self.power), found

    def _later(
        self, saving: _Saving, period: int, lines: slice, following: Interpolant
    ) -> tuple[Ints, Floats, Floats]:
        """Tables of next period's slopes and values, after their rows by line and event."""
        rows, x = saving.rows[lines], saving.next_main[lines]
        if (common := saving.common[period]) < 0 or following.grid.n_lines > rows.size:
            x = contiguous(x, (*rows.shape, x.shape[2])).reshape(rows.size, -1)
            return np.arange(rows.size).reshape(rows.shape), *self._read(following, rows.ravel(), x)
        if common not in self._reads:
            count = following.grid.n_lines
            self._reads[common] = self._read(following, np.arange(count), x[0].repeat(count, 0))
        return rows, *self._reads[common]

    def _savings(
        self,
        saving: _Saving,
        period: int,
        lines: slice,
        grid: PeriodGrid,
        following: Interpolant | None,
    ) -> Interpolant:
        """What it is worth to end the period with each amount."""
        with_values, allowed = self.tables.with_values, saving.allowed[lines]
        values, slopes = saving.bequests[lines].copy(), saving.bequest_slopes[lines].copy()
        if following is not None and allowed.any():
            rows, later_slopes, later = self._later(saving, period, lines, following)
            self._loop(period_loops.add_expected)(saving.returns[lines], rows, later_slopes, slopes)
            if with_values:
                self._loop(period_loops.add_expected)(saving.chances[lines], rows, later, values)
        inverses, drops = np.empty(slopes.shape), np.empty(len(slopes))
        invert = self._loop(period_loops.invert_slopes)
        if invert(values, slopes, allowed, self.power, inverses, drops):
            raise _UndefinedError
        if not with_values:
            values = slopes = NOTHING
        return Interpolant(self.kernels, grid, values, slopes, inverses, drops)

    def _interpolant(
        self, savings: list[Interpolant], period: int, grid: PeriodGrid, lines: slice
    ) -> Interpolant:
        tables, shocks = self.tables, self.problem.n_shocks
        spread = slice(lines.start * shocks, lines.stop * shocks)
        available = np.ascontiguousarray(tables.available[:, spread])
        values, slopes = np.full(available.shape, -np.inf), np.zeros(available.shape)
        rows = np.arange(grid.n_lines).repeat(shocks)
        for choice, (spending, own) in enumerate(zip(tables.spending, savings, strict=True)):
            if tables.is_ever[period][choice]:
                self._option(spending, own, rows, spread, values[choice], slopes[choice])
        if not tables.with_values:
            values = np.where(available, 0.0, -np.inf)
        if not values.max() < np.inf:
            raise _UndefinedError
        chances, *settings = (
            x[spread] if np.ndim(x) == 3 and len(x) > 1 else x
            for x in (tables.chances, *tables.settings)
        )
        options = ConditionalValues(available, values, NOTHING, slopes, settings)
        values, slopes = self._ex_ante(options, chances, (grid.n_lines, 1, len(grid.knots)))
        inverses = self._raised(slopes := np.ascontiguousarray(slopes), -1 / self.power)
        return Interpolant(self.kernels, grid, values, slopes, inverses)

    def _ex_ante(
        self, options: ConditionalValues, chances: Numbers, shape: tuple[int, int, int]
    ) -> tuple[Floats, Floats]:
        if not isinstance(self.problem.structure.family, Logit) or np.ndim(options.settings[0]):
            general = ex_ante(self.problem, options, chances, shape, has_slopes=True)
            return general.values, general.slopes
        found, count = np.empty((2, *options.values.shape[1:])), len(options.values)
        tables = (x.reshape(count, -1) for x in (options.values, options.slopes, options.available))
        self._loop(period_loops.logit_emax)(*tables, options.settings[0], found.reshape(2, -1))
        return over_shocks(chances, found[0], shape), over_shocks(chances, found[1], shape)

    def _option(
        self,
        spending: _Spending,
        savings: Interpolant,
        rows: Ints,
        spread: slice,
        values: Floats,
        slopes: Floats,
    ) -> None:
        """Fill in an alternative's values and their slopes."""
        means, shapes = spending.means[spread], spending.shapes[:, spread]
        terms = np.empty((4, *means.shape))
        terms[:3], terms[3] = shapes, spending.means_slopes[spread]
        terms, nowhere = terms.reshape(4, -1), np.empty((len(rows), 0))
        if means.size >= _MANY_POINTS and savings.is_unfolded:
            each = (rows.repeat(means.shape[1]), nowhere, means.ravel(), terms)
            divided = savings.divided_by_agents(*each, self.power)
        else:
            own = np.ascontiguousarray(shapes[..., 0])
            divided, lacking = savings.divided(rows, nowhere, means, own, self.power)
            if lacking:
                raise FoldedError
        self._loop(period_loops.conditional_values)(
            *(divided.reshape(3, -1), terms, spending.allowed[spread].ravel()),
            *(self.power, values.ravel(), slopes.ravel()),
        )
