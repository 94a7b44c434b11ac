"""Simulate lives from a solved model.

Each variable has its own random stream in each period, and an agent's place in it is fixed. So
a change to the model or to the number of agents leaves the other draws as they were.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import cast

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints, Table
from dynest.formula.operations import Numbers
from dynest.models.dynamic.laws import Laws
from dynest.models.dynamic.payoffs import PayoffTable
from dynest.models.dynamic.recorder import Calendar, Recorder, Tick
from dynest.models.dynamic.reporter import Reporter
from dynest.models.dynamic.structure import CHOICE, PERIOD
from dynest.models.dynamic.terrain import Course, Terrain
from dynest.models.names import Point
from dynest.models.variables import Lottery
from dynest.runtime.journal import Report, report_nothing
from dynest.runtime.streams import Draws

AGENT = "id"


class Simulator:
    """Records the variables in `names`, or all. With a `reporter`, as agents report them."""

    def __init__(
        self,
        laws: Laws,
        calendar: Calendar,
        draws: Draws,
        names: frozenset[str] | None = None,
        reporter: Reporter | None = None,
    ) -> None:
        self.structure, self.calendar, self.draws = laws.structure, calendar, draws
        self.reporter = reporter if self.structure.reports else None
        self.recorder = Recorder(laws, None if self.reporter else names)

    def step(self, point: Point, tick: Tick) -> "Step":
        return Step(self, point, tick)

    def steps(
        self,
        point: Point,
        terrain: Course,
        starts: Floats,
        kind: Callable[["Simulator", Point, Tick], "Step"] | None = None,
    ) -> Iterator["Step"]:
        """Each period, once it has been lived."""
        positions: Array | None = None
        for tick in self.calendar:
            if tick.entering.any():
                entered = terrain.enter(tick.layer, starts[:, tick.entering])
                if positions is None:
                    positions = np.zeros((len(entered), self.draws.count), dtype=entered.dtype)
                positions[:, tick.entering] = entered
            assert positions is not None
            step = kind(self, point, tick) if kind else self.step(point, tick)
            positions[:, step.agents] = step.take(terrain, positions[:, step.agents])
            yield step

    def run(
        self, point: Point, terrain: Course, starts: Floats, report: Report = report_nothing
    ) -> Table:
        """Values by name, with a row for each agent and period, sorted by both."""
        calendar, parts, done = self.calendar, [], 0
        order = np.empty(calendar.n_slots, dtype=np.int64)
        for number, step in enumerate(self.steps(point, terrain, starts), start=1):
            tick, present = step.tick, step.present
            record = self.recorder.record(step.bindings)
            if self.reporter:
                record = self.reporter(record, step.bindings, tick, present)
            record = {name: np.broadcast_to(x, len(present)) for name, x in record.items()}
            parts.append({**record, AGENT: present, PERIOD: tick.period[step.agents]})
            order[(calendar.offset + tick.period)[step.agents]] = np.arange(
                done, done + len(present)
            )
            done += len(present)
            report(number, "")
        return {
            name: np.concatenate([part[name] for part in parts]).take(order) for name in parts[0]
        }


class Step:
    """One period for the agents who are present. Its `bindings` come to hold all that happened."""

    def __init__(self, simulator: Simulator, point: Point, tick: Tick) -> None:
        self.structure, self.recorder = simulator.structure, simulator.recorder
        self.draws, self.tick = simulator.draws, tick
        self.present = np.flatnonzero(tick.present)
        self.agents = slice(None) if len(self.present) == len(tick.present) else self.present
        period = tick.period[self.agents].astype(np.float64)
        self.bindings: dict[str, Numbers] = {**point, PERIOD: period}

    def take(self, terrain: Course, positions: Array) -> Array:
        """Gives the next positions."""
        layer, keys = self.tick.layer, [each.key for each in self.structure.coordinates]
        self.codes = terrain.codes(layer, positions).copy()
        self.bindings.update(zip(keys, self.codes, strict=True))
        self.offer = self.draw_all(self.structure.offers)
        self.bindings.update(self.normal_draws())
        choice = self.decide(terrain, positions)
        self.bindings[CHOICE] = choice.astype(np.float64)
        self.bindings.update(
            {own.key: self.innovation(own.key) for own in self.structure.normal_events}
        )
        event = self.draw_all(self.structure.events)
        for key in self.structure.innovations:
            self.bindings[key] = self.innovation(key)
        return self.leave(terrain, positions, choice, event)

    def decide(self, course: Course, positions: Array) -> Ints:
        return self.choose(*cast(Terrain, course).look(self.tick.layer, positions, self.offer))

    def leave(self, course: Course, positions: Array, choice: Ints, event: Ints) -> Array:
        return course.move(self.tick.layer, positions, (choice, self.offer, event), self.bindings)

    def uniforms(self, *name: str) -> Floats:
        return self.draws("uniform", self.tick.number, *name)[self.agents]

    def normal_draws(self) -> dict[str, Floats]:
        return self.recorder.normal_draws(self.draws, self.tick, self.agents)

    def innovation(self, key: str) -> Floats:
        return self.draws("normal", self.tick.number, key)[self.agents]

    def draw(self, lottery: Lottery) -> Floats:
        return lottery.draw(self.bindings, self.uniforms(lottery.key))

    def draw_all(self, lotteries: Iterable[Lottery]) -> Ints:
        """Draw each in turn, and give the position of the combination."""
        position = np.zeros(len(self.present), dtype=np.int64)
        for lottery in lotteries:
            codes = self.bindings[lottery.key] = self.draw(lottery)
            position = position * len(lottery.probs) + codes.astype(np.int64)
        return position

    def payoffs(self, available: Flags) -> PayoffTable:
        gridded = {k: x[:, None, None] if x.ndim else x for k, x in self.bindings.items()}
        return self.recorder.payoffs.table(gridded, available[..., None], 1)

    def choose(self, following: Floats, available: Flags) -> Ints:
        table = self.payoffs(available)
        values = table.payoffs[:, :, 0, 0] + following
        values += self.recorder.tastes(table.settings, self.draws, self.tick, self.agents)
        return values.argmax(axis=0)
