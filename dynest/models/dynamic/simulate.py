"""Simulate lives from a solved model.

Each variable has its own random stream in each period, and an agent's place in it is fixed. So
a change to the model or to the number of agents leaves the other draws as they were.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from dynest.arrays import Floats, Ints, Table
from dynest.formula.operations import Numbers
from dynest.models.dynamic.recorder import Calendar, Recorder, Tick
from dynest.models.dynamic.space import Layer, Space
from dynest.models.dynamic.structure import CHOICE, PERIOD
from dynest.models.names import Point
from dynest.models.variables import Lottery
from dynest.runtime.journal import Report, report_nothing
from dynest.runtime.streams import Draws

AGENT = "id"


class Simulator:
    def __init__(
        self, space: Space, calendar: Calendar, draws: Draws, names: frozenset[str] | None = None
    ) -> None:
        self.space, self.calendar, self.draws = space, calendar, draws
        self.structure = space.laws.structure
        self.recorder = Recorder(space.laws, names)

    def run(
        self,
        point: Point,
        continuation: Mapping[int, Floats],
        starts: Floats,
        report: Report = report_nothing,
    ) -> Table:
        """Values by name, with a row for each agent and period, sorted by both."""
        calendar, parts = self.calendar, []
        states, order = (
            np.zeros(self.draws.count, dtype=np.int64),
            np.empty(calendar.n_slots, dtype=np.int64),
        )
        done = 0
        for number, tick in enumerate(calendar, start=1):
            layer = self.space.layers[tick.layer]
            if tick.entering.any():
                states[tick.entering], found = layer.find(starts[:, tick.entering])
                assert found.all()
            present = np.flatnonzero(tick.present)
            agents = slice(None) if len(present) == len(states) else present
            step = _Step(self, point, tick, agents)
            record, states[agents] = step.take(layer, states[agents], continuation[tick.layer])
            record = {
                name: np.broadcast_to(column, len(present)) for name, column in record.items()
            }
            parts.append({**record, AGENT: present, PERIOD: tick.period[agents]})
            order[(calendar.offset + tick.period)[agents]] = np.arange(done, done + len(present))
            done += len(present)
            report(number, "")
        return {
            name: np.concatenate([part[name] for part in parts]).take(order) for name in parts[0]
        }


class _Step:
    """One period for the agents who are present."""

    def __init__(
        self, simulator: Simulator, point: Point, tick: Tick, agents: Ints | slice
    ) -> None:
        self.structure, self.recorder, self.draws = (
            simulator.structure,
            simulator.recorder,
            simulator.draws,
        )
        self.tick, self.agents = tick, agents
        self.bindings: dict[str, Numbers] = {
            **point,
            PERIOD: tick.period[agents].astype(np.float64),
        }

    def take(
        self, layer: Layer, states: Ints, continuation: Floats
    ) -> tuple[dict[str, Numbers], Ints]:
        """What is recorded, and the next states."""
        keys = [each.key for each in self.structure.coordinates]
        self.bindings.update(zip(keys, layer.codes.take(states, axis=1), strict=True))
        offer = self.draw(self.structure.offers)
        self.bindings.update(self.recorder.normal_draws(self.draws, self.tick, self.agents))
        choice = self.choose(
            *(_at(table, states, offer) for table in (continuation, layer.options.available))
        )
        self.bindings[CHOICE] = choice.astype(np.float64)
        event = self.draw(self.structure.events)
        if (successor := layer.successor) is not None:
            states = successor[choice, states, offer % successor.shape[2], event]
        return self.recorder.record(self.bindings), states

    def draw(self, lotteries: Iterable[Lottery]) -> Ints | int:
        """Draw each in turn, and give the position of the combination."""
        position: Ints | int = 0
        for lottery in lotteries:
            uniforms = self.draws("uniform", self.tick.number, lottery.key)[self.agents]
            codes = self.bindings[lottery.key] = lottery.draw(self.bindings, uniforms)
            position = position * len(lottery.probs) + codes.astype(np.int64)
        return position

    def choose(self, following: Floats, available: Floats) -> Ints:
        gridded = {k: x[:, None, None] if x.ndim else x for k, x in self.bindings.items()}
        table = self.recorder.payoffs.table(gridded, available[..., None], 1)
        values = table.payoffs[:, :, 0, 0] + following
        values += self.recorder.tastes(table.settings, self.draws, self.tick, self.agents)
        return values.argmax(axis=0)


def _at(table: Floats, states: Ints, offer: Ints | int) -> Floats:
    """(choice, agent) from (choice, state, offer), whose last axis may be a single entry."""
    cells = states if table.shape[2] == 1 else states * table.shape[2] + offer
    return table.reshape(len(table), -1).take(cells, axis=1)
