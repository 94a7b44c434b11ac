"""What a dynamic model can do, put together from its parts."""

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from dynest.arrays import Floats, Table
from dynest.faults import Fault, not_yet
from dynest.models.ccp.obstacles import ccp_obstacles
from dynest.models.changes import Changes
from dynest.models.dynamic.align import align_types
from dynest.models.dynamic.design import DynamicDesign
from dynest.models.dynamic.likelihood.build import (
    bind_data,
    build_likelihood,
)
from dynest.models.dynamic.population import Population, regime
from dynest.models.dynamic.simulate import Simulator
from dynest.models.dynamic.space import Space
from dynest.models.dynamic.structure import CHOICE, PERIOD, Structure
from dynest.models.dynamic.tables import panel_table, solution_table
from dynest.models.dynamic.workshop import Workshop
from dynest.models.names import free_keys
from dynest.models.protocols import Capability, Likelihood, Output
from dynest.models.samples import Design, Lives
from dynest.models.taste.family import NoTastes
from dynest.panel.panel import Panel, Wanted
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory
from dynest.spec.spec import Spec

if TYPE_CHECKING:
    from dynest.models.ccp.decisions import Decisions

LARGEST_TABLE = 1_000_000


class DynamicModel:
    def __init__(self, spec: Spec, structure: Structure, journal: Journal) -> None:
        self.spec = spec
        self.structure = structure
        self.journal = journal
        self.parameters = spec.parameters.within(structure.bounds)
        self.shop = self.workshop(structure)

    def workshop(self, structure: Structure) -> Workshop:
        return Workshop(self.spec, structure, self.journal)

    @property
    def wanted(self) -> Wanted:
        structure = self.structure
        # By name, since a faulty model's variables may be incomplete.
        typed = structure.typed_order
        simulated = [name for kind, names in typed.items() if kind != CHOICE for name in names]
        simulated += [each.choice.name for each in structure.deciders] * structure.has_choices
        joint = structure.choice if structure.players else None
        observable = [each for each in structure.observable if each is not joint]
        return Wanted(
            tuple(each.name for each in observable),
            frozenset().union(*(each.labels or () for each in observable)),
            frozenset(["id", PERIOD, *simulated]),
        )

    def obstacles(self, capability: Capability) -> list[Fault]:
        structure, found = self.structure, []
        sharp = isinstance(structure.family, NoTastes) and len(structure.alternatives) > 1
        if capability == "likelihood" and sharp:
            message = not_yet("a likelihood for choices without taste shocks")
            hint = "Add 'taste_shocks: logit', or another family, or use 'method: smm'."
            found.append(Fault(message, self.spec.key_place("model", "choices"), hint))
        if capability in ("choice_probabilities", "known_types"):
            found += ccp_obstacles(self.spec, structure, capability == "known_types")
        for entry in self.parameters:
            if not entry.fixed and (site := structure.structural.get(entry.name)):
                message = (
                    f"'{entry.name}' cannot be estimated: through {site.title}, it decides which"
                    " states exist"
                )
                found.append(Fault(message, entry.place, "Add 'fixed: true' to it."))
        return found

    def space(self, panel: Panel | None) -> Space:
        return (
            DynamicDesign(self.shop, self.parameters, panel).space if panel else self.shop.space()
        )

    def describe(self, panel: Panel | None) -> dict[str, int | float | str]:
        structure, shop = self.structure, self.shop
        if panel is not None and self.spec.document.estimator.method == "ml":
            space = bind_data(shop, panel, free_keys(self.parameters)).space
        else:
            space = self.space(panel)
        self.continuations(space, 0)
        return {
            "horizon": structure.horizon or "infinite",
            "n_states": space.size,
            "n_choices": len(structure.typed_order[CHOICE]),
            "memory_bytes": round(space.memory),
        }

    def solve(self, panel: Panel | None, whole_table: bool) -> Output:
        shop, structure = self.shop, self.structure
        with self.journal.timing("build"):
            solver = shop.solver(self.space(panel))
        if any(t.lottery is None and (t.latent or not panel) for t in structure.traits):
            self.journal.warn("The solution is given at the quadrature nodes of each normal trait.")
        with self.journal.timing("solve"):
            deque(shop.sweep(solver), maxlen=0)
        size = solver.space.size
        if not self.wants_table(size, whole_table):
            return Output({}, {"n_states": size})
        return Output(
            {"solution": solution_table(structure, shop.sweep(solver))}, {"n_states": size}
        )

    def wants_table(self, size: int, whole_table: bool) -> bool:
        if size > LARGEST_TABLE and not whole_table:
            self.journal.warn(
                f"solution.csv was skipped: it has {size:,} rows. --full asks for it."
            )
            return False
        structure = self.structure
        needed = 32.0 * size * (len(structure.coordinates) + self.shop.laws.n_choices + 2)
        require_memory(needed, f"a table of {size:,} states", structure.place, "Leave out --full.")
        return True

    def simulate(self, panel: Panel | None) -> Output:
        shop, point = self.shop, self.structure.point
        with self.journal.timing("build"):
            population = Population(shop, panel)
            cohort, calendar = population.cohort(point), population.calendar
            space = shop.space(cohort)
        with self.journal.timing("solve"):
            continuation = self.continuations(space, calendar.last.max() if calendar.finite else 0)
        simulator = Simulator(space, calendar, population.draws)
        with (
            self.journal.timing("simulate"),
            self.journal.progress.task("Simulating", len(calendar)) as report,
        ):
            table = panel_table(
                self.structure,
                population.recorded(simulator.run(point, continuation, cohort.codes, report)),
                population.ids,
            )
        counts = {
            "n_agents": len(population.ids),
            "n_observations": len(table[PERIOD]),
            "n_states": space.size,
        }
        return Output({"panel": table}, counts)

    def continuations(self, space: Space, last: int) -> dict[int, Floats]:
        """At the spec's values, showing progress."""
        solved = self.shop.sweep(self.shop.solver(space))
        return {each.period: each.continuation for each in solved if each.period <= last}

    def sample(self, panel: Panel | None) -> Table:
        return self.simulate(panel).tables["panel"]

    def aligned(self, values: Floats) -> tuple[Floats, Floats]:
        return align_types(self.structure, self.parameters, values)

    def likelihood(self, panel: Panel) -> Likelihood:
        return build_likelihood(self.shop, self.parameters, panel)

    def decisions(self, panel: Panel) -> "Decisions":
        from dynest.models.ccp.decisions import Decisions  # ml need not wait for it

        return Decisions(self.shop, self.parameters, panel)

    def design(self, panel: Panel) -> Design:
        return DynamicDesign(self.shop, self.parameters, panel)

    def returns(self, panel: Panel | None) -> None:
        return None

    def regime(self, panel: Panel | None, changes: Changes) -> Callable[[Floats], Lives]:
        return regime(self.shop, panel, changes)
