"""The arcs of a model whose states are not listed: a simulated period that takes every choice.

Paths that a choice has parted for good do not join again, so their number can grow fast.
"""

from collections.abc import Iterable

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.formula.evaluate import evaluate
from dynest.simulation.arcs import TooManyRowsError
from dynest.simulation.calendar import TimeStep
from dynest.simulation.distribution import (
    NEGLIGIBLE,
    AllArcs,
    Particles,
    PeriodArcs,
    iterate_distribution,
    kernel_shares,
)
from dynest.simulation.simulator import AgentStep, Simulator
from dynest.solvers.interface import Policy
from dynest.spec.names import CONTROL, PERIOD, Point
from dynest.structure.variables import Lottery


class ContinuousArcs:
    """`weighed` has the keys of the discrete shocks and events that are not drawn."""

    def __init__(self, simulator: Simulator, width: float | None, weighed: frozenset[str]) -> None:
        self.simulator, self.width, self.weighed = simulator, width, weighed

    def run(
        self, policy: Policy, point: Point, starts: Floats, priors: Floats, most_rows: float
    ) -> AllArcs:
        """`starts` is (coordinate, unit, type), and `priors` (unit, type)."""

        def entering(time: TimeStep) -> Particles:
            unit, kind = np.nonzero(time.entering[:, None] & (priors > 0))
            return Particles(unit, starts[:, unit, kind], priors[unit, kind])

        def branch(time: TimeStep, here: Particles, most_rows: float) -> PeriodArcs:
            step = _BranchingStep(self, point, time, here, most_rows)
            reached = step.take(policy, here.position)
            record = {
                **self.simulator.recorder.record(step.bindings),
                PERIOD: step.bindings[PERIOD],
            }
            return PeriodArcs(step.present, step.source, step.chance, step.mass, record, reached)

        return iterate_distribution(self.simulator.calendar, entering, branch, most_rows)


class _BranchingStep(AgentStep):
    """Its rows are arcs, which multiply as the period goes on."""

    def __init__(
        self, arcs: ContinuousArcs, point: Point, time: TimeStep, here: Particles, most_rows: float
    ) -> None:
        super().__init__(arcs.simulator, point, time)
        self.width, self.weighed, self.most_rows = arcs.width, arcs.weighed, most_rows
        self.present = self.agents = unit = here.unit
        self.source, self.chance, self.mass = np.arange(len(unit)), np.ones(len(unit)), here.mass
        self.bindings[PERIOD] = time.period[unit] + 0.0

    def _split(self, chances: Floats) -> tuple[Ints, Ints]:
        """From (way, arc), the way that each new arc takes and the arc that it comes from."""
        way, rows = np.nonzero(
            np.abs(chances * self.chance * self.mass) > (NEGLIGIBLE if self.width else 0.0)
        )
        if len(rows) > self.most_rows:
            raise TooManyRowsError
        self.bindings = {key: x[rows] if np.ndim(x) else x for key, x in self.bindings.items()}
        self.present = self.agents = self.present[rows]
        self.source, self.mass, self.codes = self.source[rows], self.mass[rows], self.codes[:, rows]
        self.chance = self.chance[rows] * chances[way, rows]
        return way, rows

    def draw_all(self, lotteries: Iterable[Lottery]) -> Ints:
        for each in (lotteries := [*lotteries]):
            if each.key in self.weighed:
                probs = [evaluate(prob, self.bindings) + 0 * self.chance for prob in each.probs]
                codes = self._split(np.array(probs))[0] + 0.0
            else:
                codes = self.draw(each)
            self.bindings[each.key] = codes
        position = np.zeros(len(self.source), dtype=np.int64)
        for each in lotteries:
            position = position * len(each.probs) + self.bindings[each.key].astype(np.int64)
        return position

    def decide(self, policy: Policy, positions: Array) -> Ints:
        found, width = self.values(policy, self.codes), self.width
        if width is None:
            shares = self.structure.family.emax(found.values, found.settings).in_values
        else:
            tastes = self.recorder.tastes(found.settings, self.draws, self.time, self.agents)
            shares = kernel_shares(found.values + tastes, width)
        choice, rows = self._split(shares)
        if found.controls is not None:
            self.bindings[CONTROL] = found.controls[choice, rows]
        return choice

    def leave(self, policy: Policy, positions: Array, choice: Ints, event: Ints) -> Array:
        return super().leave(policy, self.codes, choice, event)
