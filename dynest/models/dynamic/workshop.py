"""Builds state spaces and solvers for one model, under its spec's numerical settings."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Protocol

from dynest.arrays import Floats
from dynest.models.dynamic.bellman import Bellman
from dynest.models.dynamic.entry import Cohort, joined, possible_starts
from dynest.models.dynamic.laws import Laws
from dynest.models.dynamic.solver import Solved, Solver
from dynest.models.dynamic.space import Space, build_space
from dynest.models.dynamic.structure import Structure
from dynest.models.names import Point
from dynest.models.nodes import Integration
from dynest.runtime.journal import Journal
from dynest.spec.spec import Spec


class Planner(Protocol):
    """What a simulation needs of a solution."""

    space: Space

    def continuations(self, point: Point, last_period: int) -> dict[int, Floats]:
        """By layer: what is added to payoffs, on (choice, state, offer)."""
        ...


class Workshop:
    def __init__(self, spec: Spec, structure: Structure, journal: Journal) -> None:
        self.spec = spec
        self.seed = spec.document.seed
        self.structure = structure
        self.journal = journal
        self.settings = settings = spec.document.solution
        place = spec.place("solution")
        self.integration = Integration(
            settings.draws, settings.quadrature, spec.document.seed, place
        )
        self.has_normal_trait = any(trait.lottery is None for trait in structure.traits)
        by_rule = self.has_normal_trait or (structure.normals and settings.draws is None)
        iterates = structure.horizon is None or structure.players
        for key, used, reason in (
            ("draws", structure.normals, "the model has no normal shocks"),
            ("quadrature", by_rule, "nothing is integrated by quadrature"),
            ("tolerance", iterates, "a finite horizon is solved exactly"),
            ("equilibrium", structure.players, "the model is not a game"),
        ):
            if getattr(settings, key) is not None and not used:
                journal.warn(f"solution.{key} has no effect: {reason}.")

    @cached_property
    def laws(self) -> Laws:
        return Laws(self.structure)

    def space(self, entrants: Cohort | None = None, quietly: bool = False) -> Space:
        """Normal traits have no list of values, so with them only the entrants' states count."""
        entries = entrants.entries(self.structure) if entrants else {}
        if entrants is None or not self.has_normal_trait:
            starts = possible_starts(self.structure, self.integration.over_trait())
            entries = joined(starts.entries(self.structure), entries)
        return build_space(self.laws, entries, Journal() if quietly else self.journal)

    def solver(self, space: Space, free: Sequence[str] = ()) -> Solver:
        bellman = Bellman(self.laws, self.integration, self.journal, free)
        self.journal.warm.track(solver := Solver(bellman, space, self.settings.tolerance))
        return solver

    def planner(self, space: Space) -> Planner:
        return self.solver(space)

    def sweep(self, solver: Solver) -> Iterator[Solved]:
        """Solve at the spec's values, showing progress."""
        with self.journal.progress.task("Solving", len(solver.space.layers)) as report:
            for done, solved in enumerate(solver.sweep(self.structure.point), start=1):
                report(done, "")
                yield solved
