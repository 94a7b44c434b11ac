"""The front of a dynamic model: it puts a solver, a simulator and a likelihood together."""

from dataclasses import replace
from typing import Self

import numpy as np

from dynest.arrays import Floats, Output, Table
from dynest.faults import Faults, Place, refusal
from dynest.likelihood.build import Needs, bind_data, likelihood_of
from dynest.likelihood.filtered_entry import FilteredEntry, needs_filter
from dynest.likelihood.interface import Likelihood
from dynest.models.model import Model, with_finer_rule
from dynest.numerics.quadrature import DEFAULT_DRAWS, gauss_hermite
from dynest.panel.panel import Column, Panel, Wanted
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory
from dynest.shocks.correlated import triangles
from dynest.simulation.continuous_replicates import ContinuousReplicates
from dynest.simulation.exploration import explore
from dynest.simulation.listed_replicates import ListedReplicates
from dynest.simulation.misreporting import Reporter
from dynest.simulation.population import Population
from dynest.simulation.reform import DatedRegime
from dynest.simulation.regime import Regime
from dynest.simulation.replicates import DynamicReplicates
from dynest.simulation.report_pools import report_pools
from dynest.simulation.scenario import DynamicRegime
from dynest.simulation.simulator import Simulator
from dynest.simulation.table import panel_table
from dynest.solvers.factory import SolverFactory
from dynest.solvers.interface import Solution
from dynest.spec.dynamic import DynamicSection
from dynest.spec.estimator import MlSection, hidden_data_keys, takes_exact_values
from dynest.spec.names import CHOICE, PERIOD, Point, free_keys, kind_of, point_of
from dynest.spec.spec import Spec
from dynest.statespace.initial_states import InitialStates, possible_starts
from dynest.statespace.post_decision import USUAL_DRAWS, pool_of
from dynest.structure.changes import Changes
from dynest.structure.dynamic.compile import compile_structure
from dynest.structure.dynamic.label_switching import align_types
from dynest.structure.dynamic.roles import (
    coefficient_draws,
    gridded_states,
    has_random_coefficients,
)
from dynest.structure.dynamic.structure import StateVariable, Structure
from dynest.structure.features import Feature

LARGEST_TABLE = 1_000_000
_MOST_NODES, _MOST_TYPES = 800, 40_000

_FEWEST_DRAWS = 64
_STATES_FOR_A_ROW, _WORK_WORTH_COARSENING = 200, 3e8
"""A row's probability takes about as long as the Emax in so many states. States times draws."""


class DynamicModel(Model):
    def __init__(
        self, spec: Spec, structure: Structure, journal: Journal, is_finer: bool = False
    ) -> None:
        self.spec = spec
        self.structure = structure
        self.journal = journal
        self.parameters = replace(
            spec.parameters.within(structure.bounds), triangles=triangles(structure.correlations)
        )
        self._solvers = SolverFactory(spec, structure, journal, explore, is_finer)
        self.uses = self._solvers.uses

    @property
    def solvers(self) -> SolverFactory:
        return self._solvers

    @property
    def wanted(self) -> Wanted:
        structure = self.structure
        # By name, since a faulty model's variables may be incomplete.
        typed = structure.typed_order
        simulated = [name for kind, names in typed.items() if kind != CHOICE for name in names]
        simulated += [own.name for own in structure.choice_parts]
        observable = structure.recordable
        return Wanted(
            tuple(each.name for each in observable),
            frozenset().union(*(each.labels or () for each in observable)),
            frozenset(["id", PERIOD, *simulated]),
            conditioned_on=frozenset(typed["trait"]).union(
                typed.get("covariate", ()),
                (state.variable.name for state in structure.own_states if not _is_random(state)),
            ),
        )

    def entrants(self, panel: Panel | None) -> InitialStates | None:
        if panel is None and (known := self.structure.first_rows):
            rule, at_means = (
                self.solvers.integration.over_trait(),
                has_random_coefficients(self.structure),
            )
            return possible_starts(self.structure, gauss_hermite(1, 1) if at_means else rule, known)
        return self.replicates(panel).initial.entrants if panel else None

    @property
    def outline(self) -> dict[str, int | float | str]:
        structure = self.structure
        return {
            "horizon": structure.horizon or "infinite",
            "n_choices": len(structure.typed_order[CHOICE]),
        }

    def describe(self, panel: Panel | None) -> dict[str, int | float | str]:
        structure, method = self.structure, self.spec.document.estimator.method
        entrants: InitialStates | None
        if panel is not None and (
            method in ("npl", "epl") or (method == "ml" and self.has_likelihood)
        ):
            needs = Needs(at_means=has_random_coefficients(structure))
            entrants = bind_data(
                self.solvers_for(panel), panel, free_keys(self.parameters), needs
            ).entrants
        else:  # sml's agents need not show where they start
            entrants = self.entrants(None if method == "sml" else panel)
        solver = self.solvers.solver(entrants)
        solver.solve(structure.point).policy(0)
        return {
            "horizon": structure.horizon or "infinite",
            **({"n_states": solver.size} if solver.size else {}),
            "n_choices": len(structure.typed_order[CHOICE]),
            "memory_bytes": round(solver.bytes_needed),
        }

    def solve(self, panel: Panel | None, whole_table: bool) -> Output:
        with self.journal.timing("build"):
            solver = self.solvers.solver(self.entrants(panel))
        traits, is_listed = self.structure.traits, solver.space and not self.structure.players
        if has_random_coefficients(self.structure):
            self.journal.warn("The solution is given with each latent normal trait at its mean.")
        elif (is_listed or self.structure.covariates) and any(
            t.lottery is None and (t.latent or not panel) for t in traits
        ):
            self.journal.warn("The solution is given at the quadrature nodes of each normal trait.")
        with self.journal.timing("solve"):
            solution = solver.solve(self.structure.point)
            solved = solution.compute(self.journal.progress)
        found = self.accuracy_of(solution, panel)
        tables = {**solved.tables, **found.tables}
        if self.wants_table(solved.summary["n_states"], whole_table):
            tables["solution"] = solution.table()
        return Output(tables, {**solved.summary, **found.summary})

    def accuracy_of(self, solution: Solution, panel: Panel | None) -> Output:
        return solution.accuracy()

    def wants_table(self, size: int, whole_table: bool) -> bool:
        if size > LARGEST_TABLE and not whole_table:
            self.journal.warn(
                f"solution.csv was skipped: it has {size:,} rows. --full asks for it."
            )
            return False
        structure = self.structure
        needed = 32.0 * size * (len(structure.coordinates) + self.solvers.laws.n_choices + 2)
        require_memory(needed, f"a table of {size:,} states", structure.place, "Leave out --full.")
        return True

    def simulate(self, panel: Panel | None) -> Output:
        table, size, solution = self._simulated(panel, builds=False)
        found = solution.accuracy()
        counts = {
            "n_agents": len(np.unique(table["id"])),
            "n_observations": len(table[PERIOD]),
            **({"n_states": size} if size else {}),
        }
        return Output({"panel": table, **found.tables}, {**counts, **found.summary})

    def sample(self, panel: Panel | None) -> Table:
        return self._simulated(panel, builds=True)[0]

    def _simulated(self, panel: Panel | None, builds: bool) -> tuple[Table, int, Solution]:
        """The panel, the number of states solved for, and the solution."""
        solvers, structure, point = self.solvers, self.structure, self.structure.point
        with self.journal.timing("build"):
            population = Population(solvers, panel, initial=self._filtered_entry(panel, builds))
            starts, calendar = population.starts(point), population.calendar
            solver = solvers.solver(starts)
        with self.journal.timing("solve"), self.journal.progress.task("Solving", None):
            solution = solver.solve(point)
            policy = solution.policy(calendar.last.max() if calendar.finite else 0)
        pools = report_pools(solvers, point, population.initial, population.agents, calendar)
        reporter = Reporter(structure, population.draws, blanks=True, builds=builds, pools=pools)
        simulator = Simulator(solvers.laws, calendar, population.draws, reporter=reporter)
        with (
            self.journal.timing("simulate"),
            self.journal.progress.task("Simulating", len(calendar)) as report,
        ):
            realized = population.recorded(simulator.run(point, policy, starts.codes, report))
            return panel_table(structure, realized, population.ids), solver.size, solution

    def aligned(self, values: Floats) -> tuple[Floats, Floats]:
        return align_types(self.structure, self.parameters, values)

    def with_choices(self, panel: Panel) -> Panel:
        blanks = {x.name: Column(np.full(len(panel), np.nan)) for x in self.structure.choice_parts}
        return replace(panel, columns={**blanks, **panel.columns})

    def likelihood(self, panel: Panel, every_row: bool = False) -> Likelihood:
        return likelihood_of(self.solvers_for(panel), self.parameters, panel, every_row)

    def _under(
        self, spec: Spec, journal: Journal, point: Point | None = None, is_finer: bool = False
    ) -> Self:
        """With other numerical settings. At a `point`, an interpolation's states are drawn anew."""
        other = type(self)(
            spec,
            replace(self.structure, point=point) if point else self.structure,
            journal,
            is_finer,
        )
        other.solvers.borrow(self.solvers, samples=point is None)
        return other

    @property
    def _n_normal_traits(self) -> int:
        listed = not self.structure.is_simulated_on_grids or takes_exact_values(self.spec.settings)
        settings = self.spec.document.solution
        listed = listed and not coefficient_draws(
            self.structure, settings.draws, settings.quadrature
        )
        return listed * sum(trait.latent and not trait.lottery for trait in self.structure.traits)

    @property
    def _fine_refinement(self) -> int:
        """Of a rule that is good for most panels, where there is no likelihood to judge it by."""
        return max({0: 0, 1: 5}.get(self._n_normal_traits, 2), self.spec.refinement)

    @property
    def n_nodes(self) -> int:
        return len(self.solvers.integration.over_trait().weights) if self._n_normal_traits else 0

    def refined(self, journal: Journal) -> Self | None:
        if not self._n_normal_traits or (spec := with_finer_rule(self.spec)) is None:
            return None
        other = self._under(spec, journal)
        fits = other.n_nodes <= _MOST_NODES and other.n_nodes**self._n_normal_traits <= _MOST_TYPES
        return other if fits else None

    def with_fine_rule(self) -> Self:
        if self.spec.document.solution.quadrature or self._fine_refinement == self.spec.refinement:
            return self
        return self._under(replace(self.spec, refinement=self._fine_refinement), Journal())

    def finer(self, values: Floats, panel: Panel) -> dict[str, Model]:
        found, settings = super().finer(values, panel), self.spec.document.solution
        if self.structure.is_simulated_on_grids and not takes_exact_values(self.spec.settings):
            return found
        if gridded_states(self.structure) and takes_exact_values(self.spec.settings):
            found["grid"] = self._under(self.spec, Journal(), is_finer=True)
        if not pool_of(self.structure, settings.draws)[2]:
            found["draws"] = self._under(
                self.spec.with_solution(draws=2 * (settings.draws or USUAL_DRAWS)), Journal()
            )
        if count := coefficient_draws(self.structure, settings.draws, settings.quadrature):
            found["draws"] = self._under(self.spec.with_solution(draws=2 * count), Journal())
        if settings.quadrature and self._n_normal_traits:  # a few more nodes would be as poor
            spec = replace(
                self.spec.with_solution(quadrature=None), refinement=self._fine_refinement
            )
            found["quadrature"] = self._under(spec, Journal())
        if any(use.feature is Feature.NORMAL_SHOCKS for use in self.uses):
            if settings.draws or not settings.quadrature:
                spec = self.spec.with_solution(draws=2 * (settings.draws or DEFAULT_DRAWS))
                found["draws"] = self._under(spec, Journal())
            elif finer := with_finer_rule(self.spec):
                found["quadrature"] = self._under(finer, Journal())
        if (own := settings.interpolation) is not None:
            more = {"states": 2 * own.states, "degree": own.degree and own.degree + 2}
            spec = self.spec.with_solution(interpolation=own.model_copy(update=more))
            point = point_of(self.parameters, values)
            found["interpolation"] = self._under(spec, Journal(), point, is_finer=True)
        return found

    def coarser(self, panel: Panel, journal: Journal) -> Model | None:
        settings, estimator = self.spec.document.solution, self.spec.settings
        draws = settings.draws or (0 if settings.quadrature else DEFAULT_DRAWS)
        is_drawn = any(use.feature is Feature.NORMAL_SHOCKS for use in self.uses)
        # Elsewhere draws also stand for covariates or coefficients, or choose the sampled states.
        is_listed = not (self.solvers.takes_any_state or settings.interpolation or self.n_nodes)
        if not (is_drawn and is_listed and isinstance(estimator, MlSection)):
            return None
        work = draws * (self.solvers.n_listed + _STATES_FOR_A_ROW * len(panel))
        if draws < 4 * _FEWEST_DRAWS or work < _WORK_WORTH_COARSENING:
            return None
        spec = self.spec.with_solution(draws=max(draws // 8, _FEWEST_DRAWS))
        own = estimator.draws and min(max(estimator.draws // 8, _FEWEST_DRAWS), estimator.draws)
        return self._under(
            spec.with_estimator(estimator.model_copy(update={"draws": own})), journal
        )

    def _filtered_entry(self, panel: Panel | None, is_sample: bool = False) -> FilteredEntry | None:
        """Where the data's agents start, if it takes the likelihood's filter to say. A sample must
        have first states of its own if they are to be scored."""
        is_scored = hidden_data_keys(self.spec.settings).initial_conditions == "model"
        anew = is_sample and is_scored and bool(self.structure.own_states)
        if (
            panel is None
            or self.structure.is_simulated_on_grids
            or not (anew or needs_filter(self.solvers, panel))
        ):
            return None
        if not self.has_likelihood:
            message = "what the agents' first rows hide cannot be drawn in a game"
            raise refusal(message, Place(panel.file), "To simulate, set simulation.agents.")
        own = self._under(replace(self.spec, refinement=self._fine_refinement), Journal())
        return FilteredEntry(own.solvers, self.parameters, panel, with_states=not anew)

    def sample_replicates(self, panel: Panel) -> DynamicReplicates:
        entry = self._filtered_entry(panel, is_sample=True)
        return (
            ListedReplicates(self.solvers, self.parameters, panel, entry)
            if entry
            else self.replicates(panel)
        )

    def replicates(self, panel: Panel) -> DynamicReplicates:
        entry = self._filtered_entry(panel)
        kind = ContinuousReplicates if has_random_coefficients(self.structure) else ListedReplicates
        return kind(self.solvers, self.parameters, panel, entry)

    def population(self, panel: Panel | None, changes: Changes) -> Regime:
        entry = self._filtered_entry(panel)
        if entry and changes.keys:  # what came before the first row happened under the baseline
            section, faults = changes.spec.document.model, Faults()
            assert isinstance(section, DynamicSection)
            structure = compile_structure(
                changes.spec, section, faults, Journal(), self.structure.given
            )
            entry = DynamicModel(changes.spec, structure, Journal())._filtered_entry(panel)
            entry = entry and entry.in_scenario(self.structure, changes.baseline)
        kind = DatedRegime if changes.has_dates else DynamicRegime
        return kind(self.solvers, panel, changes, entry)


def _is_random(state: StateVariable) -> bool:
    settled = ("state", "trait", "parameter", CHOICE, PERIOD)
    return any(kind_of(key) not in settled for key in state.law.variables)
