"""When each simulated agent is present."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Ints

_MOST_KEPT = 2_000_000
"""Steps times agents."""


@dataclass(frozen=True)
class TimeStep:
    """One step of a simulation. `number` names its draws; the arrays are by agent."""

    number: int
    layer: int
    period: Ints
    present: Flags
    entering: Flags

    @cached_property
    def agents(self) -> Ints:
        """Those who are present."""
        return np.flatnonzero(self.present)


class Calendar:
    def __init__(self, first: Ints, last: Ints, finite: bool, start: Ints | None = None) -> None:
        self.first, self.last, self.finite = first, last, finite
        # With an infinite horizon all periods are alike, so everyone can start at once.
        usual = np.full_like(first, first.min()) if finite else first
        self._start = usual if start is None else start
        lengths = last - first + 1
        self.n_slots = int(lengths.sum())
        self.offset = np.cumsum(lengths) - lengths - first
        """Plus a period, an agent's slot among all agents' periods."""

    def within(self, first: Ints, last: Ints) -> "Calendar":
        """For parts of the same lives, which keep their draws. A part may be empty."""
        return Calendar(first, np.maximum(last, first - 1), self.finite, self._start)

    def periods(self) -> Ints:
        """By slot."""
        return np.arange(self.n_slots) - np.repeat(self.offset, self.last - self.first + 1)

    @cached_property
    def in_time(self) -> Ints:
        """By slot, its position among the slots of all steps, one step after another."""
        found, end = np.empty(self.n_slots, np.int64), 0
        for time in self:
            slots = (self.offset + time.period)[time.present]
            found[slots] = np.arange(end, end := end + len(slots))
        return found

    def __len__(self) -> int:
        return int((self.last - self._start)[self.last >= self.first].max()) + 1

    def __iter__(self) -> Iterator[TimeStep]:
        return iter(self._kept) if self._kept is not None else self._steps()

    @cached_property
    def _kept(self) -> list[TimeStep] | None:
        """An estimator's copies go through the same steps hundreds of times."""
        return list(self._steps()) if len(self) * len(self.first) <= _MOST_KEPT else None

    def _steps(self) -> Iterator[TimeStep]:
        for age in range(len(self)):
            period = self._start + age
            number = int(period[0]) if self.finite else age
            present = (self.first <= period) & (period <= self.last)
            entering = present & (period == self.first)
            yield TimeStep(number, number * self.finite, period, present, entering)
