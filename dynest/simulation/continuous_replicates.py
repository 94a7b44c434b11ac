"""Copies of a panel from a model with continuous states."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Ints
from dynest.formula.calculus import jumps_in
from dynest.formula.expr import Expr, apply, variables_of
from dynest.observation.initial_conditions import InitialConditions
from dynest.observation.latent_types import initial_conditions
from dynest.observation.observations import Observations
from dynest.runtime.streams import Draws
from dynest.simulation.calendar import Calendar
from dynest.simulation.continuous_arcs import ContinuousArcs
from dynest.simulation.distribution import AllArcs
from dynest.simulation.replicates import ArcFunctions, DynamicReplicates
from dynest.simulation.samples import Copies
from dynest.simulation.simulator import WORTH_COMPILING, Simulator
from dynest.solvers.interface import Policy, Solver
from dynest.spec.estimator import Smoothing
from dynest.spec.names import CHOICE, CONTROL, Point

_MOST_ROWS_A_THREAD = 1_000_000


class ContinuousReplicates(DynamicReplicates):
    compiler: Callable[[Solver, Policy], Policy] | None = None
    """It makes policies quicker, but then they do not watch their agents for the accuracy."""

    def _policy(self, point: Point) -> Policy:
        self.latest = solution = self.solver.solve(point)
        policy = solution.policy(self.last.max())
        return self.compiler(self.solver, policy) if self.compiler else policy

    def copies(self, count: int, smoothing: Smoothing, names: frozenset[str], reach: int) -> Copies:
        found = super().copies(count, smoothing, names, reach)
        # Few rows would only wait for the interpreter, and very many would fill the memory.
        is_middling = WORTH_COMPILING <= count * self.calendar.n_slots <= _MOST_ROWS_A_THREAD
        is_plain = found.smoothing == "none" and not self.structure.reports
        return replace(found, is_stateless=bool(self.compiler) and is_plain and is_middling)

    @cached_property
    def _moved(self) -> frozenset[str]:
        """The keys whose values move with the free parameters, at given draws and choices."""
        structure, keys = self.structure, {*self.free, CONTROL}
        uses: dict[str, list[Expr]] = {
            key: [sd, *structure.correlations.values()] for key, sd in structure.normals.items()
        }
        uses |= {s.variable.key: [s.law, s.start.variable.value] for s in structure.states}
        while more := {key for key, exprs in uses.items() if keys & variables_of(exprs)} - keys:
            keys |= more
        return frozenset(keys)

    @cached_property
    def _weighed(self) -> frozenset[str]:
        lotteries = (*self.structure.offers, *self.structure.events)
        return frozenset(each.key for each in lotteries if self._moved & variables_of(each.probs))

    def _moving(self) -> frozenset[str]:
        return frozenset(
            x.name for x in self.structure.observable if self._moved & x.value.variables
        )

    def _has_no_jumps(self) -> bool:
        structure = self.structure
        formulas = [
            x for state in structure.states for x in (state.law, state.start.variable.value)
        ]
        formulas += [apply("ne", each.available, 0) for each in structure.alternatives]
        formulas += [each.payoff for each in structure.alternatives]
        formulas += [
            x for o in structure.outcomes for x in (o.variable.value, apply("ne", o.when, 0))
        ]
        starts = [
            *(s.start for s in structure.states),
            *(t.lottery for t in structure.traits if t.latent),
        ]
        drawn = variables_of(prob for each in starts if each for prob in each.probs)
        return self._moved.isdisjoint(jumps_in(formulas) | drawn)

    def _draws_smoothly(self) -> bool:
        return len(self.structure.alternatives) == 1 and not self._weighed and self._has_no_jumps()

    def _is_worth_integrating(self) -> bool:
        """Only if paths that part can join again."""
        parting = {CHOICE, CONTROL, *self._weighed}
        lasting = [s.law for s in self.structure.states if s.variable.support is None]
        return not self._draws_smoothly() and parting.isdisjoint(variables_of(lasting))

    def _initial_conditions(self, observed: Observations) -> InitialConditions:
        return initial_conditions(
            observed, self.solvers.integration.over_trait(), self.solvers.journal
        )

    def _shared_units(self, blanks: Mapping[str, Flags], width: float | None) -> None:
        return None

    def _arcs(
        self,
        agents: Ints,
        calendar: Calendar,
        draws: Draws | None,
        width: float | None,
        names: frozenset[str],
    ) -> ArcFunctions:
        assert draws is not None
        simulator = Simulator(self.solvers.laws, calendar, draws, names)
        arcs = ContinuousArcs(simulator, width, self._weighed)

        def run(point: Point, most_rows: float) -> AllArcs:
            policy, starts = self._policy(point), self.initial.pick(point, agents, draws)
            return arcs.run(policy, point, starts[..., None], np.ones((len(agents), 1)), most_rows)

        return run, None
