"""Simulate lives from a solved model.

Each variable has its own random stream in each period, and an agent's place in it is fixed. So
a change to the model or to the number of agents leaves the other draws as they were.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.faults import refusal
from dynest.formula.evaluate import Bindings, Program, cause_of_undefined
from dynest.formula.operations import Numbers
from dynest.models.dynamic.entry import Cohort
from dynest.models.dynamic.normals import draw_key, from_draws
from dynest.models.dynamic.payoffs import Payoffs
from dynest.models.dynamic.space import Layer, Space
from dynest.models.dynamic.structure import CHOICE, PERIOD, Outcome
from dynest.models.names import Point, kind_of
from dynest.models.variables import Lottery, Variable, first_point
from dynest.runtime.journal import Report
from dynest.runtime.streams import stream

AGENT = "agent"


class Simulator:
    def __init__(self, space: Space, cohort: Cohort, last_period: Ints, seed: int) -> None:
        self.space = space
        self.structure = structure = space.laws.structure
        self.cohort = cohort
        self.last_period = last_period
        self.seed = seed
        # With an infinite horizon all periods are alike, so everyone can start at once.
        first = cohort.period
        self._start = first if structure.horizon is None else np.full_like(first, first.min())
        self.n_steps = int((last_period - self._start).max()) + 1
        self.shocks = from_draws(list(structure.normals), structure.normals, structure.correlations)
        self.shock_values = Program(self.shocks.values())
        self.payoffs = Payoffs(self.space.laws, self.shocks)
        events = [event.variable for event in structure.events if kind_of(event.key) == "event"]
        choice = [structure.choice] if structure.has_choices else []
        self.recorded: list[Variable] = [*structure.coordinates, *choice, *events]
        self._recorded = Program(each.value for each in self.recorded)
        self._outcomes = [Program([each.variable.value, each.when]) for each in structure.outcomes]

    def run(
        self, point: Point, continuation: Mapping[int, Floats], report: Report
    ) -> dict[str, Array]:
        """Values by key, with a row for each agent and period, sorted by both."""
        lengths = self.last_period - self.cohort.period + 1
        first_row = np.cumsum(lengths) - lengths
        columns: dict[str, Array] = {}
        states = np.zeros(len(lengths), dtype=np.int64)
        for age, (period, active, entering) in enumerate(self._calendar()):
            position = 0 if self.structure.horizon is None else age + int(self.cohort.period.min())
            layer = self.space.layers[position]
            if entering.any():
                states[entering], found = layer.find(self.cohort.codes[:, entering])
                assert found.all()
            agents = np.flatnonzero(active)
            step = _Step(
                self, point, period[agents], agents, position if self.structure.horizon else age
            )
            record, states[agents] = step.take(layer, states[agents], continuation[position])
            rows = first_row[agents] + period[agents] - self.cohort.period[agents]
            for key, column in {**record, AGENT: agents, PERIOD: period[agents]}.items():
                if key not in columns:
                    columns[key] = np.empty(lengths.sum(), dtype=np.asarray(column).dtype)
                columns[key][rows] = column
            report(age + 1, "")
        return columns

    def _calendar(self) -> Iterator[tuple[Ints, Flags, Flags]]:
        """At each step every agent's period, who is present, and who enters."""
        first, last = self.cohort.period, self.last_period
        for age in range(self.n_steps):
            period = self._start + age
            yield period, (first <= period) & (period <= last), period == first

    def record(self, bindings: Bindings) -> dict[str, Numbers]:
        values = zip(self.recorded, self._recorded(bindings), strict=True)
        record = {each.key: value for each, value in values}
        for outcome, program in zip(self.structure.outcomes, self._outcomes, strict=True):
            value, when = program(bindings)
            if (undefined := (when != 0) & ~np.isfinite(value + when)).any():
                raise self._undefined(outcome, first_point(bindings, undefined))
            record[outcome.variable.key] = np.where(when != 0, value, np.nan)
        return record

    def _undefined(self, outcome: Outcome, point: Mapping[str, Numbers]) -> Exception:
        cause = cause_of_undefined(outcome.variable.value + outcome.when, point)
        where = self.structure.describe(point, frozenset([CHOICE]))
        message = f"the outcome '{outcome.variable.name}' is undefined{where}, because of {cause}"
        return refusal(message, outcome.place, "Say with 'when' where it is recorded.")


class _Step:
    """One period for the agents who are present."""

    def __init__(
        self, simulator: Simulator, point: Point, period: Ints, agents: Ints, tick: int
    ) -> None:
        self.simulator = simulator
        self.structure = simulator.structure
        self.agents = agents
        self.population = len(simulator.last_period)
        self.streams = partial(stream, simulator.seed, tick)
        self.bindings: dict[str, Numbers] = {**point, PERIOD: period.astype(np.float64)}

    def take(
        self, layer: Layer, states: Ints, continuation: Floats
    ) -> tuple[dict[str, Numbers], Ints]:
        """What is recorded, and the next states."""
        keys = [each.key for each in self.structure.coordinates]
        self.bindings.update(zip(keys, layer.codes[:, states], strict=True))
        offer = self.draw(self.structure.offers)
        for position, key in enumerate(self.structure.normals):
            normals = self.streams(key).standard_normal(self.population)
            self.bindings[draw_key(position)] = normals[self.agents]
        following = continuation[:, states, offer % continuation.shape[2]]
        choice = self.choose(following, layer.options.available[:, states, offer])
        self.bindings[CHOICE] = choice.astype(np.float64)
        self.bindings.update(
            zip(self.simulator.shocks, self.simulator.shock_values(self.bindings), strict=True)
        )
        event = self.draw(self.structure.events)
        if (successor := layer.successor) is not None:
            states = successor[choice, states, offer % successor.shape[2], event]
        return self.simulator.record(self.bindings), states

    def draw(self, lotteries: Iterable[Lottery]) -> Ints:
        """Draw each in turn, and give the position of the combination."""
        position = np.zeros(len(self.agents), dtype=np.int64)
        for lottery in lotteries:
            uniforms = self.streams(lottery.key).random(self.population)[self.agents]
            codes = self.bindings[lottery.key] = lottery.draw(self.bindings, uniforms)
            position = position * len(lottery.probs) + codes.astype(np.int64)
        return position

    def choose(self, following: Floats, available: Flags) -> Ints:
        gridded = {k: x[:, None, None] if np.ndim(x) else x for k, x in self.bindings.items()}
        table = self.simulator.payoffs.table(gridded, available[..., None], 1)
        values, settings = table.plus(following[..., None]), table.settings
        # Tastes are drawn for everyone, so that an agent's do not depend on who else is present.
        everyone = np.zeros((len(values), self.population))
        everyone[:, self.agents] = values[:, :, 0, 0]
        spread = np.ones((len(settings), self.population))
        for row, setting in zip(spread, settings, strict=True):
            row[self.agents] = np.ravel(setting)
        names = [each.name for each in self.structure.alternatives]
        chosen = self.structure.family.draw(
            everyone, list(spread), names, partial(self.streams, "taste")
        )
        return chosen[self.agents]
