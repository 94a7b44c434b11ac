"""Simulate many agents and keep only their choices, which is all that most fit tests count.

Blocks of agents go through all their periods on their own, and so on threads and within the cache.
Each agent has the same draws as in a simulation of all at once.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.runtime.streams import Distribution, Draws, stream
from dynest.runtime.threads import blocks, run_each
from dynest.simulation.calendar import Calendar
from dynest.simulation.simulator import Simulator
from dynest.solvers.interface import Policy
from dynest.spec.names import CHOICE, Point
from dynest.statespace.laws import LawsOfMotion

_MOST_AGENTS, _FEWEST_AGENTS = 40_000, 8000
"""In a block, if there are several."""


class ChoiceColumn(Mapping[str, Floats]):
    """The columns of copies that hold only the choice: its position in the `support`, or -1."""

    def __init__(self, codes: Ints, support: Floats) -> None:
        self.codes, self.support = codes, support

    def __iter__(self) -> Iterator[str]:
        return iter([CHOICE])

    def __len__(self) -> int:
        return 1

    def __getitem__(self, name: str) -> Floats:
        if name != CHOICE:
            raise KeyError(name)
        return np.append(self.support, np.nan)[self.codes]


class _DrawsOfBlock(Draws):
    def __init__(self, whole: Draws, agents: slice) -> None:
        super().__init__(whole.seed, whole.purpose, agents.stop - agents.start)
        self.skipped = agents.start

    def __call__(self, distribution: Distribution, *name: str | int) -> Floats:
        random = stream(self.seed, self.purpose, *name)
        if distribution == "normal":  # which takes a varying count of the generator's numbers
            return random.normal(size=self.skipped + self.count)[self.skipped :]
        assert isinstance(random.bit_generator, np.random.PCG64)
        random.bit_generator.advance(self.skipped)
        draws = random.random(self.count)
        if distribution == "gumbel":  # NumPy's own formula, which is quicker in passes
            np.subtract(1.0, draws, out=draws)
            for _ in range(2):
                np.negative(np.log(draws, out=draws), out=draws)
        return draws


def simulated_choices(
    laws: LawsOfMotion,
    calendar: Calendar,
    draws: Draws,
    point: Point,
    policy: Policy,
    starts: Floats,
    may_divide: bool,
) -> Ints:
    """Their codes, by the calendar's slot. One `may_divide` the agents only if threads can share
    the policy."""
    found = np.empty(calendar.n_slots, dtype=np.min_scalar_type(-laws.n_choices - 1))
    count = draws.count
    may_divide = may_divide and not laws.structure.normals
    parts = 2 * -(-count // (2 * _MOST_AGENTS)) if may_divide and count >= 2 * _FEWEST_AGENTS else 1
    start = np.full(count, calendar.first.min()) if calendar.finite else calendar.first

    def simulate(agents: slice) -> None:
        own = Calendar(
            calendar.first[agents], calendar.last[agents], calendar.finite, start[agents]
        )
        own_draws = draws if parts == 1 else _DrawsOfBlock(draws, agents)
        simulator, offset = Simulator(laws, own, own_draws, frozenset()), calendar.offset[agents]
        for step in simulator.steps(point, policy, starts[:, agents]):
            found[(offset + step.time.period)[step.agents]] = step.bindings[CHOICE]

    run_each(simulate, blocks(count, -(-count // parts)))
    return found
