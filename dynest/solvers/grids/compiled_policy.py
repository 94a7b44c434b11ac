"""Simulated periods in compiled loops, for the many copies that moments take of a savings model.

The loops name no fault. A period in which anything is undefined is left to the simulator,
which explains it. Nobody is watched for the solution's accuracy.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, cached_property, partial

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.compiled import CompiledProgram, can_compile
from dynest.formula.evaluate import Bindings
from dynest.formula.expr import Expr, variables_of
from dynest.formula.operations import Numbers
from dynest.runtime.kernels import load_kernel, source_of
from dynest.runtime.threads import blocks, run_each
from dynest.shocks.family import Draw
from dynest.solvers.grids.budget_form import REFERENCE, SPENT
from dynest.solvers.grids.decision_rule import DecisionRule
from dynest.solvers.grids.endogenous_grid import POWER, EndogenousGridRule
from dynest.solvers.grids.period_formulas import (
    INVERSE,
    LATER,
    SPENDING,
    TASTE,
    UNIFORM,
    PeriodFormulas,
    input_key,
)
from dynest.solvers.grids.points import contiguous
from dynest.solvers.grids.policy import GridPolicy
from dynest.solvers.grids.solver import GridSolver
from dynest.solvers.interface import Policy, Solver
from dynest.spec.names import PERIOD
from dynest.statespace.lookup import DiscreteStates

_AGENTS_AT_ONCE = 6000
_MOST_MARKS = 4_000_000
_LOCATE = "int64(float64[:, :], int64[:, ::1], int64[::1], int64[::1])"


class PeriodLoops:
    """The compiled formulas of a model, and the rows of its listed states."""

    def __init__(self, solver: GridSolver, formulas: PeriodFormulas, rows: "_Rows") -> None:
        self.formulas, self.rows, journal = formulas, rows, solver.journal
        by_row = frozenset(each.key for each in solver.problem.listed)
        self.budgets, self.period = (
            CompiledProgram(own, _varying(solver, own), by_row, formulas.cut, journal, kept)
            for own, kept in zip(_outputs(formulas), (0, len(formulas.laws)), strict=True)
        )
        at = self.budgets.positions
        self._shapes = [_as_slice(*at[4 * n + 2 : 4 * n + 4]) for n in formulas.choices]
        self._places = at[4 * len(formulas.choices) : -1]
        self._divided_keys = [
            [input_key(kind, choice) for kind in (SPENDING, INVERSE, LATER)]
            for choice in formulas.choices
        ]
        self.locate = load_kernel(source_of(_locate), _LOCATE, journal)

    @classmethod
    def of(cls, solver: GridSolver) -> "PeriodLoops | None":
        """None if the loops cannot take this model."""
        if (method := solver.iteration.endogenous) is None:
            return None
        structure, grids = solver.structure, solver.iteration.grids
        formulas = PeriodFormulas(method, [*solver.problem.others, *method.axes])
        known = {*structure.point, PERIOD, *(own.key for own in structure.coordinates)}
        if not (formulas.scales_tastes or variables_of(structure.family_settings) <= known):
            return None
        if not all(can_compile(x, _varying(solver, x)) for x in _outputs(formulas)):
            return None
        rows = _Rows(grids.discrete_states, [own.key for own in structure.coordinates])
        return cls(solver, formulas, rows) if rows.is_possible else None

    def advance(
        self,
        rule: DecisionRule,
        layer: int,
        tables: Sequence[Floats],
        codes: Floats,
        inputs: dict[str, Floats],
        found: Floats,
    ) -> bool:
        """Fill in the period's results for some agents. False if anything is undefined."""
        assert isinstance(rule, EndogenousGridRule)
        rows = np.empty(codes.shape[1], np.int64)
        if self.locate(codes, self.rows.layout, self.rows.by_mark[layer], rows):
            return False
        budgets, at = self.budgets.room(len(rows)), self.budgets.positions
        self.budgets(tables[0], inputs, budgets, rows)
        if budgets[at[-1]].min() != 1:
            return False
        places = budgets[self._places].T.copy() if self._places else np.empty((len(rows), 0))
        for choice, savings in enumerate(rule.savings):
            allowed, means = at[4 * choice : 4 * choice + 2]
            if budgets[allowed, 0] or budgets[allowed].any():
                query = (rows, places, budgets[means], budgets[self._shapes[choice]])
                divided = savings.divided_by_agents(*query, rule.power)
            else:
                divided = np.zeros((3, len(rows)))
            spending, inverse, later = self._divided_keys[choice]
            inputs[spending], inputs[inverse], inputs[later] = divided[0], divided[1], divided[2]
        self.period(tables[1], inputs, found, rows)
        return bool(found[self.period.positions[-1]].min() == 1)


def _as_slice(first: int, second: int) -> slice | list[int]:
    """Neighbouring rows need no copy."""
    return slice(first, second + 1) if second == first + 1 else [first, second]


def _outputs(formulas: PeriodFormulas) -> tuple[list[Expr], list[Expr]]:
    budgets = [x for budget in formulas.budgets for x in budget]
    period = [*formulas.laws, *formulas.drawn.values(), *formulas.recorded.values()]
    return [*budgets, *formulas.places, formulas.budgets_hold], [*period, formulas.period_holds]


def _varying(solver: GridSolver, outputs: Sequence[Expr]) -> frozenset[str]:
    steady = {*solver.structure.point, REFERENCE, SPENT, POWER}
    steady |= {own.key for own in solver.problem.listed}
    return variables_of(outputs) - steady - ({PERIOD} if solver.structure.horizon else set())


class _Rows:
    """Finds listed states whose codes are whole numbers, in a table of all their combinations."""

    def __init__(self, states: Sequence[DiscreteStates], coordinates: list[str]) -> None:
        self.states, self.starts = states, np.cumsum([0, *(each.size for each in states)]).tolist()
        codes = np.hstack([each.codes for each in states])
        self.period = np.repeat(np.arange(len(states)), np.diff(self.starts))
        self.bindings = {**dict(zip(states[0].keys, codes, strict=True)), PERIOD: self.period + 0.0}
        lows, sizes = codes.min(axis=1), np.ptp(codes, axis=1) + 1
        self.is_possible = (codes % 1 == 0).all() and sizes.prod() * len(states) <= _MOST_MARKS
        positions = [coordinates.index(key) for key in states[0].keys]
        self.layout = np.array([positions, lows, sizes], np.int64)

    @cached_property
    def by_mark(self) -> Ints:
        """(period, combination); -1 for one that does not occur."""
        _, lows, sizes = self.layout
        found = np.full((len(self.states), sizes.prod()), -1)
        for table, discrete in zip(found, self.states, strict=True):
            marks = np.zeros(discrete.size, np.int64)
            for codes, low, size in zip(discrete.codes, lows, sizes, strict=True):
                marks = marks * size + codes.astype(np.int64) - low
            table[marks] = np.arange(discrete.size)
        return found


def _locate(codes: Floats, layout: Ints, by_mark: Ints, rows: Ints) -> int:
    """Gives the number of agents who have no row. numba compiles it from this text."""
    lost = 0
    rows[:] = 0
    for key in range(layout.shape[1]):
        position, low, size = np.uint64(layout[0, key]), layout[1, key], layout[2, key]
        for n in range(len(rows)):
            rank = codes[position, n] - low
            whole = int(rank) if 0 <= rank < size else 0
            lost += whole != rank
            rows[n] = rows[n] * size + whole
    for n in range(len(rows)):
        rows[n] = by_mark[np.uint64(rows[n])]
        lost += rows[n] < 0
    return lost


class PolicyCompiler:
    """Gives a solver's policies their loops, which are compiled when first used."""

    def __init__(self) -> None:
        self._loops = cache(PeriodLoops.of)

    def __call__(self, solver: Solver, policy: Policy) -> Policy:
        if isinstance(policy, GridPolicy) and isinstance(policy.rules[0], EndogenousGridRule):
            return CompiledPolicy(policy, partial(self._loops, solver))
        return policy


class CompiledPolicy(GridPolicy):
    def __init__(self, plain: GridPolicy, loops: Callable[[], PeriodLoops | None]) -> None:
        super().__init__(plain.next_states, plain.rules, plain.point)
        self.loops = loops

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        """For the two programs, with the rows of all periods end to end."""
        loops, rules = self.loops(), [x for x in self.rules if isinstance(x, EndogenousGridRule)]
        assert loops is not None
        rows, references = loops.rows, np.array([rule.constants[REFERENCE] for rule in rules])
        bindings = {**self.point, **rows.bindings, **rules[0].constants}
        bindings |= {POWER: np.float64(rules[0].power), REFERENCE: references[rows.period]}
        count = len(rows.period)
        return loops.budgets.table(bindings, count), loops.period.table(bindings, count)

    def take_period(
        self,
        layer: int,
        codes: Floats,
        bindings: Bindings,
        uniforms: Mapping[str, Floats],
        tastes: Draw,
    ) -> tuple[Floats, dict[str, Numbers], dict[str, Numbers]] | None:
        if not (count := codes.shape[1]) or (loops := self.loops()) is None:
            return None
        inputs = {key: x for key, x in bindings.items() if x.ndim}
        inputs |= {input_key(UNIFORM, key): x for key, x in uniforms.items()}
        for choice, row in enumerate(self._tastes(loops, layer, bindings, tastes, count)):
            inputs[input_key(TASTE, choice)] = row
        found, done = loops.period.room(count), []
        tables = [x[slice(*loops.rows.starts[layer : layer + 2])] for x in self._tables]

        def work(agents: slice) -> None:
            own = {key: x[agents] for key, x in inputs.items()}
            parts = (codes[:, agents], own, found[:, agents])
            done.append(loops.advance(self.rules[layer], layer, tables, *parts))

        run_each(work, blocks(count, math.ceil(count / math.ceil(count / _AGENTS_AT_ONCE))))
        if not all(done):
            return None
        formulas, following = loops.formulas, found[: len(codes)]
        results = (found[row] for row in loops.period.positions[len(codes) :])
        happened: dict[str, Numbers] = {key: next(results) for key in formulas.drawn}
        if layer + 1 == self.structure.horizon:
            following = codes
        elif self.next_states.listed:
            self.next_states.encode(following := following.copy())
            if not np.isfinite(following).all():
                return None
        return following, happened, {name: next(results) for name in formulas.recorded}

    def _tastes(
        self, loops: PeriodLoops, layer: int, bindings: Bindings, draw: Draw, count: int
    ) -> Iterable[Floats]:
        names = [each.name for each in self.structure.alternatives]
        if loops.formulas.scales_tastes:
            return [draw("gumbel", name) for name in names]
        settings = [np.ravel(x) for x in self.problem.tastes(self.in_period(layer, bindings))]
        return contiguous(self.structure.family.shocks(settings, names, draw), (len(names), count))
