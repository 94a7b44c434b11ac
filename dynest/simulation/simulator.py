"""Simulate agents under a policy: each draws its shocks, and takes d = argmax_j (v_j + eps_j).

Each variable has its own random stream in each period, and an agent's place in it is fixed. So
a change to the model or to the number of agents leaves the other draws as they were.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol, cast, runtime_checkable

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints, Table
from dynest.formula.evaluate import Bindings
from dynest.formula.operations import Numbers
from dynest.runtime.journal import Report, report_nothing
from dynest.runtime.streams import Draws
from dynest.runtime.threads import run_each
from dynest.shocks.family import Draw
from dynest.simulation.calendar import Calendar, TimeStep
from dynest.simulation.misreporting import Reporter
from dynest.simulation.recorder import Recorder, taste_draws
from dynest.solvers.interface import ChoiceValues, Policy
from dynest.spec.names import CHOICE, CONTROL, PERIOD, Point
from dynest.statespace.laws import LawsOfMotion
from dynest.statespace.payoffs import PayoffTable
from dynest.structure.variables import Lottery

AGENT = "id"
_FEW_CHOICES = 6
WORTH_COMPILING = 60_000
"""Rows of all agents together."""


@runtime_checkable
class TakesPeriods(Protocol):
    """A policy that can simulate a whole period in compiled loops."""

    def take_period(
        self,
        layer: int,
        codes: Floats,
        bindings: Bindings,
        uniforms: Mapping[str, Floats],
        tastes: Draw,
    ) -> tuple[Floats, dict[str, Numbers], dict[str, Numbers]] | None:
        """The next codes, what happened by key, and all that can be recorded by name. None if it
        cannot, or if anything is undefined. `bindings` hold the states and the normal draws."""
        ...


class Simulator:
    """Records the variables in `names`, or all. With a `reporter`, as agents report them."""

    def __init__(
        self,
        laws: LawsOfMotion,
        calendar: Calendar,
        draws: Draws,
        names: frozenset[str] | None = None,
        reporter: Reporter | None = None,
    ) -> None:
        self.structure, self.calendar, self.draws = laws.structure, calendar, draws
        self.reporter = reporter if self.structure.reports else None
        self.recorder = Recorder(laws, None if self.reporter else names)

    def steps(
        self,
        point: Point,
        policy: Policy,
        starts: Floats,
        kind: Callable[["Simulator", Point, TimeStep], "AgentStep"] | None = None,
    ) -> Iterator["AgentStep"]:
        """Each period, once it has been simulated."""
        positions: Array | None = None
        is_whole = self.calendar.n_slots >= WORTH_COMPILING and isinstance(policy, TakesPeriods)
        kind = kind or (_WholeStep if is_whole else AgentStep)
        for time in self.calendar:
            if time.entering.any():
                entered = policy.enter(time.layer, starts[:, time.entering])
                if positions is None:
                    positions = np.zeros((len(entered), self.draws.count), dtype=entered.dtype)
                positions[:, time.entering] = entered
            if positions is None:
                continue
            step = kind(self, point, time)
            positions[:, step.agents] = step.take(policy, positions[:, step.agents])
            yield step

    def run(
        self, point: Point, policy: Policy, starts: Floats, report: Report = report_nothing
    ) -> Table:
        """Values by name, with a row for each agent and period, sorted by both."""
        calendar, found = self.calendar, self.variables(point, policy, starts, report)
        lengths = calendar.last - calendar.first + 1
        agent = np.repeat(np.arange(len(lengths)), lengths)
        return {**found, AGENT: agent, PERIOD: calendar.periods()}

    def variables(
        self, point: Point, policy: Policy, starts: Floats, report: Report = report_nothing
    ) -> Table:
        """As `run`, without the columns of agents and periods."""
        found, end = dict[str, Array](), 0
        for number, step in enumerate(self.steps(point, policy, starts), start=1):
            record = step.record()
            if self.reporter:
                record = self.reporter(record, step.bindings, step.time, step.present)
            found = found or {name: np.empty(self.calendar.n_slots) for name in record}
            rows = slice(end, end := end + len(step.present))
            for name, values in record.items():
                found[name][rows] = values
            report(number, "")
        order = self.calendar.in_time

        def by_agent(name: str) -> None:
            found[name] = found[name].take(order, mode="clip")

        run_each(by_agent, list(found), len(order) >= WORTH_COMPILING)
        return found


class AgentStep:
    """One period for the agents who are present. Its `bindings` come to hold all that happened."""

    def __init__(self, simulator: Simulator, point: Point, time: TimeStep) -> None:
        self.structure, self.recorder = simulator.structure, simulator.recorder
        self.draws, self.time = simulator.draws, time
        self.present = time.agents
        self.agents = slice(None) if len(self.present) == len(time.present) else self.present
        period = time.period[self.agents].astype(np.float64)
        self.bindings: dict[str, Numbers] = {**point, PERIOD: period}

    def take(self, policy: Policy, positions: Array) -> Array:
        """Gives the next positions."""
        layer, keys = self.time.layer, [each.key for each in self.structure.coordinates]
        self.codes = policy.codes(layer, positions).copy()
        self.bindings.update(zip(keys, self.codes, strict=True))
        self.offer = self.draw_all(self.structure.offers)
        self.bindings.update(self.normal_draws())
        if self.structure.is_continuous:  # where the shocks may move the states too
            self.bindings.update(self.recorder.shocks(self.bindings))
        choice = self.decide(policy, positions)
        self.bindings[CHOICE] = choice.astype(np.float64)
        self.bindings.update(
            {own.key: self.innovation(own.key) for own in self.structure.normal_events}
        )
        event = self.draw_all(self.structure.events)
        for key in self.structure.innovations:
            self.bindings[key] = self.innovation(key)
        self.reached = self.leave(policy, positions, choice, event)
        return self.reached

    def record(self) -> dict[str, Numbers]:
        return self.recorder.record(self.bindings)

    def values(self, policy: Policy, positions: Array) -> ChoiceValues:
        return policy.values(self.time.layer, positions, self.offer, self.bindings, self.payoffs)

    def decide(self, policy: Policy, positions: Array) -> Ints:
        choice = self.choose(found := self.values(policy, positions))
        if found.controls is not None:
            self.bindings[CONTROL] = found.controls[choice, np.arange(len(choice))]
        return choice

    def leave(self, policy: Policy, positions: Array, choice: Ints, event: Ints) -> Array:
        return policy.move(self.time.layer, positions, (choice, self.offer, event), self.bindings)

    def uniforms(self, *name: str) -> Floats:
        return self.draws("uniform", self.time.number, *name)[self.agents]

    def normal_draws(self) -> dict[str, Floats]:
        return self.recorder.normal_draws(self.draws, self.time, self.agents)

    def innovation(self, key: str) -> Floats:
        return self.draws("normal", self.time.number, key)[self.agents]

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

    def choose(self, found: ChoiceValues) -> Ints:
        tastes = self.recorder.tastes(found.settings, self.draws, self.time, self.agents)
        totals = found.values + tastes
        if len(totals) > _FEW_CHOICES or np.isnan(totals).any():
            return totals.argmax(axis=0)
        # Along so short an axis, argmax is several times slower.
        choice, best = np.zeros(totals.shape[1], dtype=np.int64), totals[0]
        for position, own in enumerate(totals[1:], 1):
            np.maximum(choice, (own > best) * position, out=choice)
            np.maximum(best, own, out=best)
        return choice


class _WholeStep(AgentStep):
    """It hands the period's draws to the policy. Where that gives up, it takes the usual way, which
    names any fault."""

    _record: dict[str, Numbers] | None = None

    def take(self, policy: Policy, positions: Array) -> Array:
        structure, codes = self.structure, np.array(positions, order="C")
        known = dict(zip((each.key for each in structure.coordinates), codes, strict=True))
        known |= self.bindings | self.normal_draws()
        for key in (*(own.key for own in structure.normal_events), *structure.innovations):
            known[key] = self.innovation(key)
        uniforms = {x.key: self.uniforms(x.key) for x in (*structure.offers, *structure.events)}
        tastes = taste_draws(self.draws, self.time, self.agents, None)
        whole = cast(TakesPeriods, policy)
        if (found := whole.take_period(self.time.layer, codes, known, uniforms, tastes)) is None:
            return super().take(policy, positions)
        self.reached, happened, self._record = found
        self.codes, self.bindings = codes, known | happened
        return self.reached

    def record(self) -> dict[str, Numbers]:
        if self._record is None:
            return super().record()
        return {name: self._record[name] for name in self.recorder.names}
