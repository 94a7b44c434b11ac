"""A model ready to be solved, exactly or by interpolation, as all but the solver see it."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from dynest.arrays import Floats
from dynest.models.dynamic.bellman import Bellman
from dynest.models.dynamic.outlook import ListedOutlook, Outlook, Sight
from dynest.models.dynamic.solver import Solved, Solver
from dynest.models.dynamic.space import Space
from dynest.models.dynamic.terrain import Course, ListedTerrain, Terrain
from dynest.models.names import Point
from dynest.models.protocols import Output


class Planner(Protocol):
    """What a simulation needs of an exact solution."""

    space: Space

    def continuations(self, point: Point, last_period: int) -> dict[int, Floats]:
        """By layer: what is added to payoffs, on (choice, state, offer)."""
        ...


class Ground(Protocol):
    """What a simulation needs of a model that is ready to be solved."""

    @property
    def size(self) -> int:
        """The number of states in which it is solved."""
        ...

    def terrain(self, point: Point, last_period: int) -> Course: ...

    def accuracy(self, point: Point) -> Output:
        """What results say of the error of interpolation. It warns if that is large."""
        ...


class Guide(Ground, Protocol):
    @property
    def bellman(self) -> Bellman: ...

    @property
    def memory(self) -> float: ...

    def sweep(self, point: Point) -> Iterator[Solved]:
        """From nothing, and from the last period to the first."""
        ...

    def terrain(self, point: Point, last_period: int) -> Terrain: ...

    def outlook(self, sights: Sequence[Sight]) -> Outlook: ...


class ExactGuide:
    def __init__(self, planner: Planner) -> None:
        self.planner, self.space = planner, planner.space
        self.size, self.memory = self.space.size, self.space.memory

    @property
    def _solver(self) -> Solver:
        assert isinstance(self.planner, Solver)
        return self.planner

    @property
    def bellman(self) -> Bellman:
        return self._solver.bellman

    def forget(self) -> None:
        self._solver.forget()

    def sweep(self, point: Point) -> Iterator[Solved]:
        self.forget()
        return self._solver.sweep(point)

    def terrain(self, point: Point, last_period: int) -> Terrain:
        return ListedTerrain(self.space, self.planner.continuations(point, last_period))

    def outlook(self, sights: Sequence[Sight]) -> Outlook:
        return ListedOutlook(self._solver, sights)

    def accuracy(self, point: Point) -> Output:
        return Output({})
