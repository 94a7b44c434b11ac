"""The front of a dynamic model that is whole only with its data.

Covariates take their values from the data. An `ar1` state is the continuous process if the data
show it off the points of its chain, and its grid is then laid over them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dynest.arrays import Floats, Output, Table
from dynest.faults import Faults
from dynest.likelihood.interface import Likelihood
from dynest.models.continuous import front_of
from dynest.models.dynamic import DynamicModel
from dynest.models.model import Model
from dynest.observation.ar1_grid import continuous_ranges, warn_of_outliers
from dynest.observation.covariates import changed_paths, drawn_paths, paths_in
from dynest.panel.panel import Panel, Wanted
from dynest.runtime.journal import Journal
from dynest.simulation.population import STUDY_AGENTS, size_of_population
from dynest.simulation.regime import Regime
from dynest.simulation.samples import Replicates
from dynest.solvers.factory import SolverFactory
from dynest.spec.dynamic import DynamicSection
from dynest.spec.estimator import takes_exact_values
from dynest.structure.changes import Changes
from dynest.structure.dynamic.compile import compile_structure
from dynest.structure.dynamic.structure import CovariatePaths, GivenData

_REMEMBERED = 2


class ModelGivenData(Model):
    """`plain` is the model as the spec alone gives it."""

    def __init__(self, plain: DynamicModel) -> None:
        self.plain, self.structure, self.journal = plain, plain.structure, plain.journal
        self.spec, self.parameters, self.uses = plain.spec, plain.parameters, plain.uses
        self._latest: list[tuple[Panel | None, DynamicModel]] = []

    def given(self, panel: Panel | None) -> DynamicModel:
        for known, model in self._latest:
            if known is panel:
                return model
        model = self._with(panel, self._paths(panel, 0))
        self._latest = [(panel, model), *self._latest][:_REMEMBERED]
        return model

    def _paths(self, panel: Panel | None, least: int) -> CovariatePaths | None:
        if not self.structure.covariates:
            return None
        if panel is not None:
            return paths_in(self.structure, panel, self.journal)
        count, periods = size_of_population(self.spec, self.structure, None, least)
        burn_in = self.spec.document.simulation.burn_in
        return drawn_paths(
            self.structure, np.full(count, -burn_in), periods + burn_in, self.spec.document.seed
        )

    def _with(self, panel: Panel | None, paths: CovariatePaths | None) -> DynamicModel:
        is_exact = panel is not None and takes_exact_values(self.spec.settings)
        ranges = continuous_ranges(self.structure, panel) if panel and is_exact else {}
        for name in ranges:
            assert panel is not None
            warn_of_outliers(name, panel, self.journal)
        if paths is None and not ranges:
            return self.plain
        section, faults = self.spec.document.model, Faults()
        assert isinstance(section, DynamicSection)
        structure = compile_structure(
            self.spec, section, faults, Journal(), GivenData(paths, ranges)
        )
        faults.raise_any()
        model = front_of(self.spec, structure, self.journal)
        faults.extend(model.solvers.method.takes.faults(self.spec, model.uses))
        faults.raise_any()
        return model

    @property
    def wanted(self) -> Wanted:
        return self.plain.wanted

    @property
    def solvers(self) -> SolverFactory:
        return self.plain.solvers

    def solvers_for(self, panel: Panel) -> SolverFactory:
        return self.given(panel).solvers_for(panel)

    def describe(self, panel: Panel | None) -> Mapping[str, int | float | str]:
        if panel is None and not all(x.lottery or x.normal for x in self.structure.covariates):
            return self.plain.outline
        return self.given(panel).describe(panel)

    def solve(self, panel: Panel | None, whole_table: bool) -> Output:
        return self.given(panel).solve(panel, whole_table)

    def simulate(self, panel: Panel | None) -> Output:
        return self.given(panel).simulate(panel)

    def sample(self, panel: Panel | None) -> Table:
        return self.given(panel).sample(panel)

    def replicates(self, panel: Panel) -> Replicates:
        return self.given(panel).replicates(panel)

    def sample_replicates(self, panel: Panel) -> Replicates:
        return self.given(panel).sample_replicates(panel)

    def population(self, panel: Panel | None, changes: Changes) -> Regime:
        paths = self._paths(panel, STUDY_AGENTS)
        if paths is not None and changes.formulas and changes.keys[-1] == "covariates":
            paths = changed_paths(self.structure, paths, changes)
            changes = replace(changes, formulas={})
        return self._with(panel, paths).population(panel, changes)

    def with_choices(self, panel: Panel) -> Panel:
        return self.plain.with_choices(panel)

    def likelihood(self, panel: Panel, every_row: bool = False) -> Likelihood:
        return self.given(panel).likelihood(panel, every_row)

    def aligned(self, values: Floats) -> tuple[Floats, Floats]:
        return self.plain.aligned(values)

    def accuracy(self, panel: Panel, values: Floats) -> Output:
        return self.given(panel).accuracy(panel, values)

    def refined(self, journal: Journal) -> Model | None:
        other = self.plain.refined(journal)
        return other and ModelGivenData(other)

    def with_fine_rule(self) -> Model:
        other = self.plain.with_fine_rule()
        return self if other is self.plain else ModelGivenData(other)

    @property
    def n_nodes(self) -> int:
        return self.plain.n_nodes

    def finer(self, values: Floats, panel: Panel) -> dict[str, Model]:
        return self.given(panel).finer(values, panel)

    def coarser(self, panel: Panel, journal: Journal) -> Model | None:
        return self.given(panel).coarser(panel, journal)

    def finer_replicates(self, panel: Panel) -> Replicates | None:
        return self.given(panel).finer_replicates(panel)
