"""A solution as simulated agents meet it. Their states are never put on a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import cast

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.faults import Fault, InfeasibleError
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.operations import Numbers
from dynest.models.continuous.layout import Sites
from dynest.models.continuous.problem import Problem
from dynest.models.continuous.rule import Options, Rule
from dynest.models.dynamic.recorder import Tick
from dynest.models.dynamic.simulate import Simulator, Step
from dynest.models.dynamic.structure import CONTROL, PERIOD
from dynest.models.dynamic.terrain import Branch, Course
from dynest.models.names import Point
from dynest.models.variables import Checks, first_point
from dynest.runtime.threads import run_each

_WATCHED_AGENTS, _WATCHED_PERIODS = 64, 100


@dataclass(frozen=True)
class Prospects:
    """Arrays are (alternative, agent)."""

    values: Floats
    controls: Floats
    settings: list[Numbers]


class Mover:
    """The laws of all states, relevant or not."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.structure = problem, problem.structure
        self.laws = Program(state.law for state in self.structure.states)
        self.ends = Program(
            x for s in self.structure.states if s.grid for x in (s.grid.start, s.grid.stop)
        )
        self.checks = cache(lambda: Checks(list(self.structure.requirements)))

    def __call__(self, codes: Floats, bindings: Bindings) -> Floats:
        structure, following = self.structure, codes.copy()
        for row, state, law in zip(
            following[len(structure.traits) :], structure.states, self.laws(bindings), strict=True
        ):
            is_listed = (
                state.move is None and state.variable.key not in self.problem.roles.continuous
            )
            row[:] = state.variable.encode(law) if is_listed else law
        if (broken := ~np.isfinite(following).all(axis=0)).any():
            point = first_point(bindings, broken)
            where = structure.describe(point, structure.moves_use)
            keys = [state.variable.key for state in structure.states]
            raise InfeasibleError(self.problem.bad_move(point, keys, where))
        return following


class Plan:
    """It notes who is outside a grid, and keeps a few agents' periods for the Euler errors."""

    def __init__(self, mover: Mover, rules: Sequence[Rule]) -> None:
        self.mover, self.rules, self.problem = mover, rules, mover.problem
        self.structure = mover.structure
        self.watched: list[tuple[int, dict[str, Numbers]]] = []
        self.rows = 0
        self.outside = dict.fromkeys(self.problem.grids, (0, np.inf, -np.inf))
        """By state: how many rows, and their least and greatest values."""

    def enter(self, layer: int, codes: Floats) -> Array:
        return codes

    def codes(self, layer: int, positions: Array) -> Floats:
        return positions

    def prospects(self, layer: int, bindings: Bindings, count: int) -> Prospects:
        rule, shape = self.rules[layer], (len(self.structure.alternatives), count)
        sites = as_sites({k: x for k, x in bindings.items() if k in self.problem.inputs}, count)
        values, controls = np.zeros(shape), np.zeros(shape)

        def work(agents: slice) -> None:
            found = rule.options(part := sites.part(agents))
            self._refuse_the_doomed(part, found)
            values[:, agents], controls[:, agents] = (
                found.rankable()[0][..., 0, 0],
                found.controls[..., 0, 0],
            )

        if self.structure.control or len(values) > 1:
            run_each(work, sites.spans(4 * rule.cells_a_site))
        return Prospects(values, controls, self.problem.tastes(bindings))

    def _refuse_the_doomed(self, sites: Sites, found: Options) -> None:
        """Those with nothing to spend have no choice to get wrong."""
        doomed = ((found.values == -np.inf) | (found.slopes == np.inf)).all(axis=0)
        if not (self.structure.control and doomed.any()):
            return
        limits = [self.problem.limits(n, sites) for n in range(len(found.values))]
        doomed &= reduce(np.logical_or, (may & (high > low) for may, low, high in limits))
        if doomed.any():
            where = self.problem.describe(first_point(sites.bindings, doomed))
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
        self.mover.checks().enforce(bindings, describe=self.structure.describe)
        self._watch(layer, positions.shape[1], bindings)
        return positions if layer + 1 == self.structure.horizon else self.mover(positions, bindings)

    def _watch(self, layer: int, count: int, bindings: Bindings) -> None:
        if not (count and self.problem.roles.looks_ahead):
            return
        self.rows += count
        if len(self.watched) < _WATCHED_PERIODS:
            some = np.linspace(0, count - 1, min(count, _WATCHED_AGENTS)).astype(np.int64)
            self.watched.append(
                (layer, {k: x[some] if np.ndim(x) else x for k, x in bindings.items()})
            )
        ends = iter(self.mover.ends(bindings))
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


def as_sites(bindings: Mapping[str, Numbers], count: int) -> Sites:
    return Sites(
        {k: x[:, None, None] if np.ndim(x) else x for k, x in bindings.items()}, (count, 1, 1)
    )


class OpenStep(Step):
    def __init__(self, simulator: Simulator, point: Point, tick: Tick) -> None:
        super().__init__(simulator, point, tick)
        if self.structure.horizon:
            self.bindings[PERIOD] = np.float64(tick.number)

    def prospects(self, course: Course) -> Prospects:
        self.bindings.update(self.recorder.shocks(self.bindings))
        return cast(Plan, course).prospects(self.tick.layer, self.bindings, len(self.present))

    def decide(self, course: Course, positions: Array) -> Ints:
        found = self.prospects(course)
        tastes = self.recorder.tastes(found.settings, self.draws, self.tick, self.agents)
        choice = (found.values + tastes).argmax(axis=0)
        self.bindings[CONTROL] = found.controls[choice, np.arange(len(choice))]
        return choice


class OpenSimulator(Simulator):
    def step(self, point: Point, tick: Tick) -> Step:
        return OpenStep(self, point, tick)
