"""A solution as simulated agents meet it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.formula.evaluate import Bindings
from dynest.models.dynamic.space import Space

Branch = tuple[Ints, Ints, Ints]
"""Each agent's choice, offer and event."""


class Course(Protocol):
    """Positions say where agents are, in any way that suits it, with agents on the last axis."""

    def enter(self, layer: int, codes: Floats) -> Array: ...

    def codes(self, layer: int, positions: Array) -> Floats: ...

    def move(self, layer: int, positions: Array, branch: Branch, bindings: Bindings) -> Array: ...


class Terrain(Course, Protocol):
    def look(self, layer: int, positions: Array, offers: Ints) -> tuple[Floats, Flags]:
        """Continuation values, and what is available, on (choice, agent)."""
        ...


@dataclass(frozen=True)
class ListedTerrain:
    """A position is a state's number in its layer."""

    space: Space
    continuations: Mapping[int, Floats]

    def enter(self, layer: int, codes: Floats) -> Array:
        states, found = self.space.layers[layer].find(codes)
        assert found.all()
        return states[None]

    def codes(self, layer: int, positions: Array) -> Floats:
        return self.space.layers[layer].codes_of(positions[0])

    def look(self, layer: int, positions: Array, offers: Ints) -> tuple[Floats, Flags]:
        available = self.space.layers[layer].options.available
        return (
            at_offers(self.continuations[layer], positions[0], offers),
            at_offers(available, positions[0], offers),
        )

    def move(self, layer: int, positions: Array, branch: Branch, bindings: Bindings) -> Array:
        if (successor := self.space.layers[layer].successor) is None:
            return positions
        choice, offer, event = branch
        return successor[choice, positions[0], offer % successor.shape[2], event][None]


def at_offers(table: Array, states: Ints, offers: Ints) -> Array:
    """(choice, row, ...) from (choice, state, offer, ...), where one offer may stand for all."""
    cells = states if table.shape[2] == 1 else states * table.shape[2] + offers
    return table.reshape(len(table), -1, *table.shape[3:]).take(cells, axis=1)
