"""What solvers share that keep a table of continuation values over all reachable states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.formula.evaluate import Bindings
from dynest.runtime.threads import blocks
from dynest.solvers.bellman import PeriodSolution
from dynest.solvers.inputs import SolverInputs
from dynest.solvers.interface import (
    Branch,
    ChoiceValues,
    Continuation,
    PayoffsOf,
    Policy,
    Query,
    Solver,
    States,
)
from dynest.statespace.primitives import BLOCK_CELLS
from dynest.statespace.reachable import Layer, StateSpace


@dataclass(frozen=True)
class ListedPolicy(Policy):
    """A position is a state's number in its layer."""

    space: StateSpace
    continuations: Mapping[int, Floats]
    """By layer, on (choice, state, offer)."""
    state_values: Mapping[int, Floats]
    """By layer, on (player, state)."""

    def ex_ante(self, states: States) -> Floats:
        return self.state_values[states.layer][:, self.enter(states.layer, states.codes)[0]]

    def continuation(self, number: int, layer: Layer) -> Floats:
        return self.continuations[number]

    def enter(self, layer: int, codes: Floats) -> Array:
        states, found = self.space.layers[layer].find(codes)
        assert found.all()
        return states[None]

    def codes(self, layer: int, positions: Array) -> Floats:
        return self.space.layers[layer].codes_of(positions[0])

    def values(
        self, layer: int, positions: Array, offers: Ints, bindings: Bindings, payoffs: PayoffsOf
    ) -> ChoiceValues:
        tables = (self.continuations[layer], self.space.layers[layer].options.available)
        continuation, available = (_at_offers(x, positions[0], offers) for x in tables)
        return ChoiceValues.of(payoffs, continuation, available)

    def move(self, layer: int, positions: Array, branch: Branch, bindings: Bindings) -> Array:
        if (successor := self.space.layers[layer].successor) is None:
            return positions
        choice, offer, event = branch
        _, states, offers, events = successor.shape
        cells = choice * states + positions[0]
        cells = cells if offers == 1 else cells * offers + offer
        return successor.take(cells if events == 1 else cells * events + event)[None]


class LocatedStates:
    """Where the rows of a query are in a state space."""

    def __init__(self, space: StateSpace, parts: Sequence[States]) -> None:
        self.space, self.parts = space, parts
        self.states: dict[int, Ints] = {}
        """By layer, the distinct states that are asked about."""
        self.rows: dict[int, Ints] = {}
        """By part, each row's position among those."""
        by_layer: dict[int, list[int]] = {}
        for number, part in enumerate(parts):
            by_layer.setdefault(part.layer, []).append(number)
        for layer, numbers in by_layer.items():
            codes = [parts[number].codes for number in numbers]
            states, _ = space.layers[layer].find(np.hstack(codes))
            self.states[layer], rows = np.unique(states, return_inverse=True)
            ends = np.cumsum([each.shape[1] for each in codes])
            self.rows.update(zip(numbers, np.split(rows, ends[:-1]), strict=True))

    def picked(self, table: Floats, number: int, rows: slice = slice(None)) -> Floats:
        """A part's rows of a table over the distinct states, (choice, state, offer, ...)."""
        own, offers = self.rows[number][rows], self.parts[number].offers
        if offers is None:
            return table.take(own, axis=1)
        return _at_offers(table, own, offers[rows])[:, :, None]


class ListedContinuation(Continuation):
    def __init__(self, located: LocatedStates) -> None:
        self.located = located
        self.tables, self.derivatives = dict[int, Floats](), dict[int, Floats]()
        """By layer, over the states that are asked about."""

    def keep(self, layer: int, continuation: Floats, derivatives: Floats | None) -> None:
        """What was asked for, of a whole layer's."""
        if (states := self.located.states.get(layer)) is not None:
            self.tables[layer] = continuation.take(states, axis=1)
            if derivatives is not None:
                self.derivatives[layer] = derivatives.take(states, axis=1)

    def keep_of(self, solved: PeriodSolution) -> None:
        if (states := self.located.states.get(solved.period)) is not None:
            self.tables[solved.period], derivatives = solved.ahead_of(states)
            if derivatives is not None:
                self.derivatives[solved.period] = derivatives

    def by_state(self, weights: Sequence[Floats]) -> dict[int, Floats]:
        """Weights on the rows of each part, summed on the cells of the `tables`."""
        located, found = self.located, {n: np.zeros_like(x) for n, x in self.tables.items()}
        for number, (part, own) in enumerate(zip(located.parts, weights, strict=True)):
            table, rows = found[part.layer], located.rows[number]
            offers = np.arange(table.shape[2]) if part.offers is None else part.offers[:, None]
            cells = (np.arange(len(table))[:, None, None], rows[:, None], offers % table.shape[2])
            np.add.at(table, cells, own)
        return found

    def available(self, number: int) -> Flags:
        located, layer = self.located, self.located.parts[number].layer
        table = located.space.layers[layer].options.available
        return located.picked(table.take(located.states[layer], axis=1), number)

    def values(self, number: int) -> Floats:
        return self.located.picked(self.tables[self.located.parts[number].layer], number)

    def value_derivatives(self, number: int) -> Floats:
        return self.located.picked(self.derivatives[self.located.parts[number].layer], number)

    def scores(self, number: int, weights: Floats) -> Floats:
        derivatives = self.derivatives[self.located.parts[number].layer]
        scores = np.empty((weights.shape[1], derivatives.shape[3]))
        for rows in blocks(len(scores), 4 * BLOCK_CELLS // max(derivatives[:, 0].size, 1)):
            picked = self.located.picked(derivatives, number, rows)
            scores[rows] = np.einsum("jrk,jrkp->rp", weights[:, rows], picked)
        return scores


class ListedSolver(Solver):
    space: StateSpace

    def __init__(self, inputs: SolverInputs, space: StateSpace, free: Sequence[str] = ()) -> None:
        super().__init__(inputs, free)
        self.space = space

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def bytes_needed(self) -> float:
        return self.space.memory

    def located(self, query: Query) -> LocatedStates:
        return self.prepared(query, partial(LocatedStates, self.space))


def _at_offers(table: Array, states: Ints, offers: Ints) -> Array:
    """(choice, row, ...) from (choice, state, offer, ...), where one offer may stand for all."""
    cells = states if table.shape[2] == 1 else states * table.shape[2] + offers
    return table.reshape(len(table), -1, *table.shape[3:]).take(cells, axis=1)
