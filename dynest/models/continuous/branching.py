"""Smooth moments where states are continuous: an agent takes every choice, each with a weight.

Lives that reach the same state join again. Those that a choice has parted for good do not, so
their number can grow fast.
"""

from collections.abc import Iterable

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.formula.evaluate import evaluate
from dynest.formula.operations import Numbers
from dynest.models.continuous.plan import OpenStep, Plan
from dynest.models.dynamic.recorder import Tick
from dynest.models.dynamic.simulate import Simulator
from dynest.models.dynamic.spread import NEGLIGIBLE, TooManyRowsError, kernel_shares
from dynest.models.dynamic.structure import CONTROL, PERIOD
from dynest.models.dynamic.terrain import Course
from dynest.models.grouping import group_rows
from dynest.models.names import Point
from dynest.models.variables import Lottery


class _Fork(OpenStep):
    """Its rows are arcs, which multiply as the period goes on."""

    def __init__(
        self, brancher: "Brancher", point: Point, tick: Tick, unit: Ints, mass: Floats
    ) -> None:
        super().__init__(brancher.simulator, point, tick)
        self.brancher, self.present, self.agents = brancher, unit, unit
        self.source, self.chance, self.mass = np.arange(len(unit)), np.ones(len(unit)), mass
        if not self.structure.horizon:
            self.bindings[PERIOD] = tick.period[unit] + 0.0

    def _split(self, chances: Floats) -> tuple[Ints, Ints]:
        """From (way, arc), the way that each new arc takes and the arc that it comes from."""
        way, rows = np.nonzero(np.abs(chances * self.chance * self.mass) > self.brancher.least)
        if len(rows) > self.brancher.rows_left:
            raise TooManyRowsError
        self.bindings = {key: x[rows] if np.ndim(x) else x for key, x in self.bindings.items()}
        self.present = self.agents = self.present[rows]
        self.source, self.mass, self.codes = self.source[rows], self.mass[rows], self.codes[:, rows]
        self.chance = self.chance[rows] * chances[way, rows]
        return way, rows

    def draw_all(self, lotteries: Iterable[Lottery]) -> Ints:
        for each in lotteries:
            if each.key in self.brancher.weighed:
                probs = [evaluate(prob, self.bindings) + 0 * self.chance for prob in each.probs]
                codes = self._split(np.array(probs))[0] + 0.0
            else:
                codes = self.draw(each)
            self.bindings[each.key] = codes
        return self.source

    def decide(self, course: Course, positions: Array) -> Ints:
        found, width = self.prospects(course), self.brancher.width
        if width is None:
            shares = self.structure.family.emax(found.values, found.settings).in_values
        else:
            tastes = self.recorder.tastes(found.settings, self.draws, self.tick, self.agents)
            shares = kernel_shares(found.values + tastes, width)
        choice, rows = self._split(shares)
        self.bindings[CONTROL] = found.controls[choice, rows]
        return choice

    def leave(self, course: Course, positions: Array, choice: Ints, event: Ints) -> Array:
        return super().leave(course, self.codes, choice, event)


class Brancher:
    """`weighed` has the keys of the discrete shocks and events that are not drawn."""

    def __init__(self, simulator: Simulator, width: float | None, weighed: frozenset[str]) -> None:
        self.simulator, self.width, self.weighed = simulator, width, weighed
        self.least, self.rows_left = NEGLIGIBLE if width else 0.0, np.inf

    def run(
        self, point: Point, plan: Plan, starts: Floats, most_rows: float
    ) -> list[dict[str, Numbers]]:
        """Each tick's arcs, as `Spreader.run` gives them."""
        calendar, self.rows_left = self.simulator.calendar, most_rows
        unit, codes, numbered, parts = np.zeros(0, np.int64), starts[:, :0], 0, []
        mass: Numbers = np.zeros(0)
        for tick in calendar:
            new = np.flatnonzero(tick.entering)
            unit, mass = np.append(unit, new), np.append(mass, np.ones(len(new)))
            if not len(unit):
                continue
            fork = _Fork(self, point, tick, unit, mass)
            reached = fork.take(plan, np.hstack([codes, starts[:, new]]))
            count, goes_on = len(fork.present), (tick.period < calendar.last)[fork.present]
            first, group = group_rows([fork.present[goes_on], *reached[:, goes_on]], goes_on.sum())
            target = np.full(count, -1)
            target[goes_on] = group + numbered + len(unit)
            record = {
                **self.simulator.recorder.record(fork.bindings),
                PERIOD: fork.bindings[PERIOD],
            }
            parts.append(
                {
                    "unit": fork.present,
                    "source": fork.source + numbered,
                    "target": target,
                    "chance": fork.chance,
                    "mass": fork.mass,
                    "record": {name: np.broadcast_to(x, count) for name, x in record.items()},
                }
            )
            numbered, self.rows_left = numbered + len(unit), self.rows_left - count
            unit, codes = fork.present[goes_on][first], reached[:, goes_on][:, first]
            mass = np.bincount(group, (fork.chance * fork.mass)[goes_on])
        return parts
