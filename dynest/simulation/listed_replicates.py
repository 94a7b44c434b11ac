"""Replicates of a panel from a model with no grids, whose latent types can be listed."""

from collections.abc import Mapping

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.formula.calculus import jumps_in
from dynest.formula.expr import apply, variables_of
from dynest.observation.initial_conditions import InitialConditions
from dynest.observation.latent_types import LatentTypes
from dynest.observation.observations import Observations
from dynest.runtime.streams import Draws
from dynest.simulation.calendar import Calendar
from dynest.simulation.continuous_arcs import ContinuousArcs
from dynest.simulation.distribution import AllArcs
from dynest.simulation.listed_arcs import ListedArcs
from dynest.simulation.recorder import Recorder
from dynest.simulation.replicates import ArcFunctions, ArcsAt, DynamicReplicates
from dynest.simulation.simulator import Simulator
from dynest.spec.names import Point, free_keys, keys_in
from dynest.structure.variables import Lottery


class ListedReplicates(DynamicReplicates):
    def _initial_conditions(self, observed: Observations) -> InitialConditions:
        nodes = self.solvers.integration.over_trait()
        self._types = LatentTypes(observed, nodes, free_keys(self.parameters))
        return self._types

    def _moving(self) -> frozenset[str]:
        return frozenset(
            own.name
            for own in self.structure.observable
            if keys_in([own.value], "normal") or own.value.variables & self.free
        )

    def _lotteries(self) -> list[Lottery]:
        structure = self.structure
        found = [*structure.offers, *structure.events, *(s.start for s in structure.states)]
        return found + [t.lottery for t in structure.traits if t.latent and t.lottery]

    def _draws_smoothly(self) -> bool:

        chances = variables_of(prob for each in self._lotteries() for prob in each.probs)
        is_steady = self.free.isdisjoint(chances) and not any(
            t.latent and t.parents for t in self.structure.traits
        )
        return len(self.structure.alternatives) == 1 and is_steady and self._has_no_jumps()

    def _is_worth_integrating(self) -> bool:
        is_listed = any(len(each.probs) > 1 for each in self._lotteries())
        is_latent = any(trait.latent for trait in self.structure.traits)
        return is_listed or is_latent or len(self.structure.alternatives) > 1

    def _has_no_jumps(self) -> bool:
        structure = self.structure
        formulas = [
            x
            for each in structure.alternatives
            for x in (each.payoff, apply("ne", each.available, 0))
        ]
        formulas += [
            x
            for each in structure.outcomes
            for x in (each.variable.value, apply("ne", each.when, 0))
        ]
        return jumps_in(formulas).isdisjoint([*self.free, *structure.normals])

    def _shared_units(
        self, blanks: Mapping[str, Flags], width: float | None
    ) -> tuple[Ints, Ints] | None:
        if width or self.structure.normals:
            return None
        rows, panel = self.panel.first_rows, self.panel
        marks = np.column_stack([panel.period, *blanks.values()])
        starts = self._types.coordinates(rows)[:, :, 0].T
        keys = [
            start.tobytes() + own.tobytes()
            for start, own in zip(starts, np.split(marks, rows[1:]), strict=True)
        ]
        numbers: dict[bytes, int] = {}
        unit_of_agent = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        return unit_of_agent, np.unique(unit_of_agent, return_index=True)[1]

    def _unlisted_arcs(
        self,
        starts: Floats,
        agents: Ints,
        calendar: Calendar,
        draws: Draws | None,
        width: float | None,
        names: frozenset[str],
    ) -> ArcsAt:
        weighed = frozenset(
            each.key
            for each in (*self.structure.offers, *self.structure.events)
            if not (draws and self.free.isdisjoint(variables_of(each.probs)))
        )
        unused = Draws(self.solvers.seed, "copies", len(agents))
        arcs = ContinuousArcs(
            Simulator(self.solvers.laws, calendar, draws or unused, names), width, weighed
        )

        def run(point: Point, most_rows: float) -> AllArcs:
            priors = self._types.priors(point)[agents]
            return arcs.run(self._policy(point), point, starts, priors, most_rows)

        return run

    def _arcs(
        self,
        agents: Ints,
        calendar: Calendar,
        draws: Draws | None,
        width: float | None,
        names: frozenset[str],
    ) -> ArcFunctions:
        free, structure = free_keys(self.parameters), self.structure
        if self._is_solved_exactly and "solver" not in vars(self):
            self.solver = self.solvers.solver(self.initial.entrants, free)
        solver, recorder = self.solver, Recorder(self.solvers.laws, names)
        starts = self._types.coordinates(self.panel.first_rows[agents])
        if solver.space is None:
            return self._unlisted_arcs(starts, agents, calendar, draws, width, names), None
        arcs = ListedArcs(solver.space, calendar, recorder, draws, width, free)

        def run(point: Point, most_rows: float) -> AllArcs:
            priors = self._types.priors(point)[agents]
            return arcs.run(solver.solve(point), point, starts, priors, most_rows)

        def differentiated(point: Point, most_rows: float) -> AllArcs:
            priors, moves = self._types.priors(point), self._types.prior_jacobian(point)
            solution = solver.solve(point)
            return arcs.run(solution, point, starts, priors[agents], most_rows, moves[agents])

        # Drawn tastes move with their scale, in a way that a family does not report.
        tastes_move = width and not variables_of(structure.family_settings).isdisjoint(free)
        is_exact = self._is_solved_exactly and [*solver.free] == [*free] and not tastes_move
        return run, differentiated if is_exact and free else None
