"""What every solver gives, and all that the packages above know of one.

A `Solver` is prepared once for a model and its entrants. At any parameter values it gives a
`Solution`, which answers with continuation values and their derivatives in whatever states are
asked about, with a `Policy` for simulated agents, and with its own accuracy.

The conditional value of a choice is its flow payoff plus its continuation value:

    v_j(s, k) = u_j(s, k, e) + beta (F_j V)(s, k)

A game's choice is a combination of the players', whose payoff is 0 and whose continuation value is
the sum of their conditional values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints, Output, Table
from dynest.formula.evaluate import Bindings
from dynest.formula.operations import Numbers
from dynest.runtime.journal import Progress
from dynest.runtime.streams import Draws
from dynest.solvers.inputs import SolverInputs
from dynest.spec.names import Point
from dynest.statespace.initial_states import InitialStates
from dynest.statespace.laws import LawsOfMotion
from dynest.statespace.payoffs import PayoffTable
from dynest.statespace.primitives import Primitives
from dynest.statespace.reachable import Layer, StateSpace

Need = Literal["values", "scores", "gradient"]
"""The most that will be asked of a `Continuation`. A gradient alone may be found in reverse."""
Branch = tuple[Ints, Ints, Ints]
"""Each agent's choice, offer and event."""
PayoffsOf = Callable[[Flags], PayoffTable]
"""Agents' payoffs at their own shocks, from what is available to them, (choice, agent)."""
Prepared = TypeVar("Prepared")


@dataclass(frozen=True)
class States:
    """Rows of one layer; `codes` is (coordinate, row). With `offers`, each row has its own."""

    layer: int
    codes: Floats
    offers: Ints | None = None


@dataclass(frozen=True, eq=False)
class Query:
    """States to ask about. Keep it between parameter values: a solver looks them up only once."""

    parts: Sequence[States]


class Continuation(ABC):
    """Arrays are (choice, row, offer), for the part of a query with this number. Where offers make
    no difference, one may stand for all."""

    @abstractmethod
    def available(self, number: int) -> Flags: ...

    @abstractmethod
    def values(self, number: int) -> Floats:
        """Up to a term that all choices share."""

    @abstractmethod
    def scores(self, number: int, weights: Floats) -> Floats:
        """(row, parameter): the derivatives of the weighted values. A row's weights sum to 0."""

    def value_derivatives(self, number: int) -> Floats:
        """(choice, row, offer, parameter), where states are listed and scores were asked for."""
        raise NotImplementedError

    def gradient(self, weights: Sequence[Floats]) -> Floats:
        """The scores summed over all rows of all parts."""
        return np.sum([self.scores(*pair).sum(axis=0) for pair in enumerate(weights)], axis=0)


@dataclass(frozen=True)
class ChoiceValues:
    """The conditional values of simulated agents, before taste shocks, on (choice, agent)."""

    values: Floats
    available: Flags
    settings: list[Numbers]
    """Those of the family of taste shocks."""
    controls: Floats | None = None
    """The best under each choice."""

    @classmethod
    def of(cls, payoffs: PayoffsOf, continuation: Floats, available: Flags) -> "ChoiceValues":
        table = payoffs(available)
        return cls(table.payoffs[:, :, 0, 0] + continuation, available, table.settings)


class Policy(ABC):
    """A solution as simulated agents meet it. Positions say where they are, with agents on the last
    axis. They are the states' codes, unless the policy has a quicker way."""

    def enter(self, layer: int, codes: Floats) -> Array:
        return codes

    def codes(self, layer: int, positions: Array) -> Floats:
        return positions

    @abstractmethod
    def values(
        self, layer: int, positions: Array, offers: Ints, bindings: Bindings, payoffs: PayoffsOf
    ) -> ChoiceValues:
        """`bindings` hold, by agent, all that has happened in the period so far."""

    @abstractmethod
    def move(self, layer: int, positions: Array, branch: Branch, bindings: Bindings) -> Array:
        """Next period's positions."""

    @abstractmethod
    def ex_ante(self, states: States) -> Floats:
        """V, on (player, row), if the policy was asked for `with_values`."""

    def continuation(self, number: int, layer: Layer) -> Floats:
        """(choice, state, offer), in a model whose states can be listed."""
        raise NotImplementedError

    def probabilities(self, number: int) -> Floats | None:
        """(choice, state, offer) in a layer, where they do not follow from payoffs and those."""
        return None


class Solution(ABC):
    """It solves when it is asked, and keeps only what was asked for. Each method raises
    `InfeasibleError` where the model is undefined."""

    @abstractmethod
    def continuation(self, query: Query, need: Need = "values") -> Continuation: ...

    @abstractmethod
    def policy(self, last_period: int, with_values: bool = False) -> Policy: ...

    @abstractmethod
    def compute(self, progress: Progress | None = None) -> Output:
        """Solve in every state, with no warm start. The summary has `n_states`."""

    @abstractmethod
    def table(self) -> Table:
        """`solution.csv`."""

    def best_controls(self, query: Query) -> list[tuple[Floats, Floats]]:
        """In a model with a control, for each part: the conditional values, which are minus
        infinity where a choice cannot be taken, and the controls. Both are (choice, row, offer)."""
        raise NotImplementedError

    def accuracy(self) -> Output:
        """What results say of the error of approximation. It warns if that is large."""
        return Output({})


class Solver(ABC):
    """`free` has the keys of the parameters to differentiate in."""

    space: StateSpace | None = None
    """All reachable states, if it lists them."""

    @property
    def has_adjoint(self) -> bool:
        """Whether a gradient costs a few solutions, whatever the number of parameters."""
        return False

    def __init__(self, inputs: SolverInputs, free: Sequence[str] = ()) -> None:
        self.inputs, self.free = inputs, free
        self.structure, self.journal = inputs.structure, inputs.journal
        self._prepared: WeakKeyDictionary[Query, Any] = WeakKeyDictionary()

    @cached_property
    def primitives(self) -> Primitives:
        return self.inputs.primitives(self.free)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of states in which it solves."""

    @property
    @abstractmethod
    def bytes_needed(self) -> float: ...

    @abstractmethod
    def solve(self, point: Point) -> Solution: ...

    def forget(self) -> None:
        """Drop any warm start, so that the next solution depends on its parameters alone."""
        return

    def prepared(self, query: Query, prepare: Callable[[Sequence[States]], Prepared]) -> Prepared:
        """What no parameter changes of a query, for as long as the query is kept."""
        if query not in self._prepared:
            self._prepared[query] = prepare(query.parts)
        return self._prepared[query]


@dataclass(frozen=True)
class Exploration:
    """Agents who follow a policy until period `last`, but in each period choose at random with
    probability `rates`, in proportion to lasting `tastes`, (choice, agent)."""

    laws: LawsOfMotion
    policy: Policy
    point: Point
    starts: InitialStates
    last: int
    draws: Draws
    rates: Floats
    tastes: Floats


Explorer = Callable[[Exploration], Iterator[tuple[int, Floats, Floats]]]
"""Simulates them. It gives each period, the codes of the agents present, and their next codes."""
