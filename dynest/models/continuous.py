"""The front of a dynamic model with continuous states or a control."""

import numpy as np

from dynest.arrays import Floats, Output
from dynest.faults import refusal
from dynest.models.dynamic import DynamicModel
from dynest.observation.initial_conditions import InitialConditions
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.runtime.streams import Draws
from dynest.simulation.calendar import Calendar
from dynest.simulation.continuous_replicates import ContinuousReplicates
from dynest.simulation.exploration import explore
from dynest.simulation.simulator import Simulator
from dynest.solvers.factory import SolverFactory
from dynest.solvers.interface import Solution
from dynest.spec.estimator import MomentKeys, takes_exact_values
from dynest.spec.names import PERIOD
from dynest.spec.spec import Spec
from dynest.structure.dynamic.roles import roles_of
from dynest.structure.dynamic.structure import Structure

_TRIAL_AGENTS, _TRIAL_PERIODS = 500, 50


def front_of(spec: Spec, structure: Structure, journal: Journal) -> DynamicModel:
    return (ContinuousModel if structure.is_continuous else DynamicModel)(spec, structure, journal)


class ContinuousModel(DynamicModel):
    def replicates(self, panel: Panel) -> ContinuousReplicates:
        return self._replicates(self.solvers, panel)

    def _replicates(self, solvers: SolverFactory, panel: Panel) -> ContinuousReplicates:
        found = ContinuousReplicates(solvers, self.parameters, panel)
        # Other estimators simulate too few times to repay the compiling.
        if isinstance(self.spec.settings, MomentKeys) and self.structure.control:
            from dynest.solvers.grids.compiled_policy import PolicyCompiler

            found.compiler = PolicyCompiler()
        return found

    def finer_replicates(self, panel: Panel) -> ContinuousReplicates | None:
        if not roles_of(self.structure).looks_ahead:
            return None
        solvers = SolverFactory(self.spec, self.structure, Journal(), explore, is_finer=True)
        return self._replicates(solvers, panel)

    def accuracy_of(self, solution: Solution, panel: Panel | None) -> Output:
        """That of grids is measured where agents go, so some are simulated."""
        structure, point, count = self.structure, self.structure.point, _TRIAL_AGENTS
        if not structure.is_simulated_on_grids:
            return solution.accuracy()
        initial, agents = (
            InitialConditions(structure, {}, np.zeros(count, np.int64)),
            np.arange(count),
        )
        if panel is not None:
            initial, agents = self.replicates(panel).initial, agents * len(panel.ids) // count
        starts = initial.draw(point, agents, draws := Draws(self.solvers.seed, "accuracy", count))
        horizon = structure.horizon
        last = np.full(count, horizon - 1) if horizon else starts.period + _TRIAL_PERIODS
        calendar = Calendar(starts.period, last, horizon is not None)
        Simulator(self.solvers.laws, calendar, draws).run(
            point, solution.policy(last.max()), starts.codes
        )
        return solution.accuracy()

    def describe(self, panel: Panel | None) -> dict[str, int | float | str]:
        structure, solver = self.structure, self.solvers.solver(self.entrants(panel))
        solution = solver.solve(structure.point)
        if solver.size:
            solution.compute()
        found = self.accuracy_of(solution, panel).summary.get("grids", {})
        size = self.outline
        if solver.size:
            size |= {"n_states": solver.size, "memory_bytes": round(solver.bytes_needed)}
        return {**size, **({"control": found["method"]} if "method" in found else {})}

    def solve(self, panel: Panel | None, whole_table: bool) -> Output:
        if not (self.structure.control or len(self.structure.alternatives) > 1):
            message = "there is nothing to solve: the model has no choice"
            raise refusal(message, self.spec.key_place("model"))
        return super().solve(panel, whole_table)

    def accuracy(self, panel: Panel, values: Floats) -> Output:
        if takes_exact_values(self.spec.settings) and not self.structure.control:
            return Output({})  # the likelihood has a solver of its own, and judges that
        with self.journal.timing("accuracy"):
            replicates = ContinuousReplicates(self.solvers, self.parameters, panel)
            replicates.replicate(values, 1, frozenset([PERIOD]))
            assert replicates.latest is not None
            return replicates.latest.accuracy()
