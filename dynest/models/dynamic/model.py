"""What a dynamic model can do, put together from its parts."""

from collections import deque

import numpy as np

from dynest.arrays import Array, Ints
from dynest.faults import Fault, refusal
from dynest.models.dynamic.entry import Cohort, draw_starts
from dynest.models.dynamic.latent import Types
from dynest.models.dynamic.likelihood.build import (
    bind_data,
    build_likelihood,
    free_keys,
    likelihood_obstacles,
)
from dynest.models.dynamic.observed import observe
from dynest.models.dynamic.simulate import Simulator
from dynest.models.dynamic.structure import CHOICE, PERIOD, Structure
from dynest.models.dynamic.tables import panel_table, panel_variables, solution_table
from dynest.models.dynamic.workshop import Workshop
from dynest.models.protocols import Capability, Likelihood, Output
from dynest.panel.panel import Panel, Wanted
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory
from dynest.spec.spec import Spec

DEFAULT_AGENTS = 1000
LARGEST_TABLE = 1_000_000


class DynamicModel:
    def __init__(self, spec: Spec, structure: Structure, journal: Journal) -> None:
        self.spec = spec
        self.structure = structure
        self.journal = journal
        self.parameters = spec.parameters.within(structure.bounds)
        self.seed = spec.document.seed
        self.shop = Workshop(spec, structure, journal)

    @property
    def wanted(self) -> Wanted:
        observable, typed = self.structure.observable, self.structure.typed_order
        simulated = [name for kind, names in typed.items() if kind != CHOICE for name in names]
        simulated += [CHOICE] * self.structure.has_choices
        return Wanted(
            tuple(each.name for each in observable),
            frozenset().union(*(each.labels or () for each in observable)),
            frozenset(["id", PERIOD, *simulated]),
        )

    def obstacles(self, capability: Capability) -> list[Fault]:
        return likelihood_obstacles(self.spec, self.structure)

    def _types(self, panel: Panel) -> Types:
        return Types(
            observe(self.structure, panel, self.journal), self.shop.integration.over_trait()
        )

    def describe(self, panel: Panel | None) -> dict[str, int | float | str]:
        structure = self.structure
        space = (
            self.shop.space(None)
            if panel is None
            else bind_data(self.shop, panel, free_keys(self.parameters)).space
        )
        deque(self.shop.sweep(self.shop.solver(space)), maxlen=0)
        return {
            "horizon": structure.horizon or "infinite",
            "n_states": space.size,
            "n_choices": len(structure.alternatives) * structure.has_choices,
            "memory_bytes": round(space.memory),
        }

    def solve(self, panel: Panel | None, whole_table: bool) -> Output:
        with self.journal.timing("build"):
            types = self._types(panel) if panel else None
            space = self.shop.space(
                types.cohort(types.observed.panel.first_rows) if types else None
            )
            solver = self.shop.solver(space)
        if any(t.lottery is None and (t.latent or not panel) for t in self.structure.traits):
            self.journal.warn("The solution is given at the quadrature nodes of each normal trait.")
        with self.journal.timing("solve"):
            deque(self.shop.sweep(solver), maxlen=0)
        if space.size > LARGEST_TABLE and not whole_table:
            self.journal.warn(
                f"solution.csv would have {space.size:,} rows, so it was skipped. --full asks"
                " for it."
            )
            return Output({}, {"n_states": space.size})
        width = len(self.structure.coordinates) + self.shop.laws.n_choices + 2
        subject = f"a table of {space.size:,} states"
        require_memory(
            space.size * width * 32.0, subject, self.structure.place, "Leave out --full."
        )
        table = solution_table(self.structure, self.shop.sweep(solver))
        return Output({"solution": table}, {"n_states": space.size})

    def simulate(self, panel: Panel | None) -> Output:
        with self.journal.timing("build"):
            cohort, last_period, ids = self._population(panel)
            solver = self.shop.solver(self.shop.space(cohort))
        with self.journal.timing("solve"):
            needed = last_period.max() if self.structure.horizon else 0
            continuation = {
                s.period: s.continuation for s in self.shop.sweep(solver) if s.period <= needed
            }
        simulator = Simulator(solver.space, cohort, last_period, self.seed)
        with (
            self.journal.timing("simulate"),
            self.journal.progress.task("Simulating", simulator.n_steps) as report,
        ):
            table = panel_table(
                self.structure, simulator.run(self.structure.point, continuation, report), ids
            )
        counts = {
            "n_agents": len(ids),
            "n_observations": len(table[PERIOD]),
            "n_states": solver.space.size,
        }
        return Output({"panel": table}, counts)

    def _population(self, panel: Panel | None) -> tuple[Cohort, Ints, Array]:
        """Who is simulated: how they enter, their last periods, and their ids."""
        horizon, settings = self.structure.horizon, self.spec.document.simulation
        place, periods = self.spec.place("simulation", "periods"), settings.periods
        if horizon and periods and periods > horizon:
            raise refusal(
                f"simulation.periods is {periods}, beyond the horizon of {horizon}", place
            )
        if not (horizon or periods or panel):
            hint = "For example: --set simulation.periods=100"
            raise refusal(
                "an infinite horizon needs simulation.periods",
                self.spec.place("model", "horizon"),
                hint,
            )
        count = len(panel.ids) if panel else settings.agents or DEFAULT_AGENTS
        rows = count * (periods or horizon or 1)
        needed = rows * 30.0 * (len(panel_variables(self.structure)) + 3)
        require_memory(
            needed,
            f"{rows:,} simulated rows",
            self.spec.place("simulation"),
            "Simulate fewer agents.",
        )
        if panel is None:
            cohort = draw_starts(self.structure, {}, np.zeros(count, dtype=np.int64), self.seed)
            return cohort, cohort.period + (periods or horizon or 1) - 1, np.arange(1, count + 1)
        types = self._types(panel)
        panel = types.observed.panel
        cohort = types.draw(self.seed)
        if periods is None and horizon is None:
            return cohort, np.maximum.reduceat(panel.period, panel.first_rows), panel.ids
        last = cohort.period + (periods or horizon or 1) - 1
        return cohort, np.minimum(last, horizon - 1) if horizon else last, panel.ids

    def likelihood(self, panel: Panel) -> Likelihood:
        return build_likelihood(self.shop, self.parameters, panel)
