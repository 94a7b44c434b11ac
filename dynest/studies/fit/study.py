"""Simulate copies of the data at the estimates, and test each set of cells against them."""

import math
from dataclasses import asdict, replace

import numpy as np

from dynest.arrays import Floats, Output, Table, stacked, table_of
from dynest.estimators.method import Fit
from dynest.faults import Faults, InputError, counted, listing
from dynest.inference.chi_square import Test
from dynest.likelihood.fit_table import share_rows
from dynest.models.build import build_model
from dynest.moments.blanks import selective_exit
from dynest.moments.formulas import Timed, panel_reader
from dynest.optimize.roots import whitening_basis
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.simulation.replicates import DynamicReplicates
from dynest.simulation.samples import FEW_AGENTS, Categories, Replicates
from dynest.spec.formulas import Site
from dynest.spec.parameters import Parameters
from dynest.spec.spec import Spec
from dynest.studies.fit.cells import CategorizedSample, Cells, Grouping, Title, all_cells
from dynest.studies.fit.derivatives import Errors, by_differences, by_scores
from dynest.studies.fit.statistic import Estimation, TooImpreciseError, chi_square_of_counts

_SIMULATED_ROWS = 250_000
_LARGE_ROWS, _LARGE_AGENTS = 500_000, 5000
_NOTABLE_NOISE = 0.25
_FEWER_FOR_DERIVATIVES = 4
"""The expected counts' derivatives are differences under the same draws, and so need fewer
copies."""


class NoTestsError(Exception):
    """With the reason."""


def refined_tests(spec: Spec, panel: Panel, fit: Fit, tests: "FitTests") -> "FitTests":
    """With copies whose normal latent traits follow the rule that the estimates needed."""
    if not fit.refinement or spec.document.model.kind == "tree":
        return tests
    model = build_model(spec := replace(spec, refinement=fit.refinement), Journal())
    return FitTests(spec, model.parameters, model.replicates(panel.expanded))


class FitTests:
    """Made before estimating, so that a fault in `fit` costs no search."""

    def __init__(self, spec: Spec, parameters: Parameters, replicates: Replicates) -> None:
        """`replicates` are of the panel with its frequency weights written out."""
        self.replicates, self.panel = replicates, replicates.data.panel
        self.parameters, self.seed = parameters, spec.document.seed
        self.copies = spec.document.fit.replications or _usual_copies(self.panel)
        faults = Faults()
        reader = panel_reader(spec, replicates, faults)
        self.by = {
            text: reader.scalar(text, Site(("fit", "by", n), "the fit's 'by'"))
            for n, text in enumerate(spec.document.fit.by)
        }
        faults.raise_any()

    def run(self, fit: Fit, with_shares: bool, journal: Journal) -> Output:
        if (categories := self.replicates.categories) is None:
            return Output({})
        # If all agents end in the same period, no choice can be why they do.
        ends_differ = np.ptp(self.panel.period[self.panel.first_rows + self.panel.lengths - 1]) > 0
        if ends_differ and (exits := selective_exit(self.replicates)) is not None:
            journal.warn(
                f"There are no fit tests: {exits}, but simulated copies keep each agent's length."
                " To have them, keep the rows after that choice."
            )
            return Output({})
        self.names = Timed([each.expr for each in self.by.values()]).names.union(
            [categories.name, *categories.unions]
        )
        names = self.names.union(categories.groupings if with_shares else ())
        groupings = {
            text: Grouping(scalar, self.replicates.data) for text, scalar in self.by.items()
        }
        tables = dict[str, Table]()
        if fit.solver and isinstance(self.replicates, DynamicReplicates):
            self.replicates.share(fit.solver)
        try:
            data = CategorizedSample(self.replicates.data, categories)
            copies = CategorizedSample(
                self.replicates.replicate(fit.values, self.copies, names), categories
            )
            if with_shares:
                tables["fit"] = self._shares(categories, groupings, data, copies)
            cells = list(all_cells(categories, groupings, data, copies))
            estimation = self._estimation(fit, cells, data, copies, journal)
        except (InputError, NoTestsError) as error:
            why = error.faults[0].message if isinstance(error, InputError) else error
            journal.warn(f"There are no fit tests: {why}.")
            return Output(tables)
        found = self._tests(cells, data, copies, estimation, journal)
        treatment = "estimated" if estimation else "taken as known"
        if found:
            tables["fit_tests"] = _tests_table(found, treatment)
        tests = {
            _name(title): {**asdict(test), "parameters": treatment}
            for title, test in found.items()
            if test.df and not title.state
        }
        return Output(tables, {"tests": tests})

    def _tests(
        self,
        cells: list[Cells],
        data: CategorizedSample,
        copies: CategorizedSample,
        estimation: list[Estimation] | None,
        journal: Journal,
    ) -> dict[Title, Test]:
        found, withheld, counts = {}, [], self.panel.sampling.counts
        if (
            noise := counts @ counts / counts.sum() / self.copies
        ) > _NOTABLE_NOISE and counts.max() > 1:
            journal.warn(
                "The frequency weights count too many agents to simulate each, so the fit tests"
                f" have only the power of {counts.sum() / (1 + noise):,.0f} agents, and may pass a"
                " model that the whole file rejects. Raise fit.replications."
            )
        for number, own in enumerate(cells):
            tables, given = (
                (own.counts(data), own.counts(copies)),
                estimation and estimation[number],
            )
            try:
                if test := chi_square_of_counts(*tables, self.panel.sampling, given or None):
                    found[own.title] = test
            except TooImpreciseError:
                withheld.append(_name(own.title))
        if withheld:
            journal.warn(
                f"Some fit tests are left out, those of {listing(dict.fromkeys(withheld), 5)}: the"
                " estimates are too imprecise to correct them for. That is a sign of weak"
                " identification, under which standard errors and other tests are unreliable too."
            )
        return found

    def _estimation(
        self,
        fit: Fit,
        cells: list[Cells],
        data: CategorizedSample,
        copies: CategorizedSample,
        journal: Journal,
    ) -> list[Estimation] | None:
        """For each test; None if the parameters are taken as known."""
        if fit.status != "converged":
            return None
        sampling, free = self.panel.sampling, len(self.parameters.free)
        if sampling.n_units < FEW_AGENTS or sampling.counts.sum() <= 2 * free:
            why = (
                f"{counted(int(sampling.n_units), sampling.unit_name)} cannot show what estimating"
                " the parameters does to them"
            )
            if fit.scores is None or not sampling.is_simple:
                raise NoTestsError(why)
            journal.warn(f"The fit tests reject too seldom: {why}.")
            return None
        if fit.scores is not None:
            scores = _orthonormal(fit.scores().on(self.panel), sampling.weights)
            return [Estimation(scores)] * len(cells)
        if (influence := fit.influence and fit.influence()) is None:
            raise NoTestsError("they must allow for the estimates' error, which is not known here")
        if not influence.terms.any():  # every estimate is on a bound
            return None
        errors = Errors(influence, self.panel, self.parameters.at(fit.values))
        if fit.model_scores and (found := by_scores(errors, fit.model_scores, cells, data, copies)):
            return found
        count = 2 * math.ceil(self.copies / _FEWER_FOR_DERIVATIVES / 2)

        def expected(trial: Floats) -> Floats:
            rows = self.replicates.replicate(trial, count, self.names)
            sample = CategorizedSample(rows, data.categories)
            return np.hstack([own.totals(sample, self.panel.weights) for own in cells]).ravel()

        if (found := by_differences(errors, expected, cells, self.seed, journal)) is None:
            raise NoTestsError("the model is undefined close to the estimates")
        return found

    def _shares(
        self,
        categories: Categories,
        by: dict[str, Grouping],
        data: CategorizedSample,
        copies: CategorizedSample,
    ) -> Table:
        groupings: dict[str, Grouping | None] = {"all": None}
        for name in categories.groupings:
            groupings[name] = Grouping(self.replicates.vocabulary[name], data.rows, 10**9)
        groupings |= {text: grouping for text, grouping in by.items() if text not in groupings}
        parts, titles, sampling = [], list(categories.titles.values()), self.panel.sampling
        for name, grouping in groupings.items():
            values = np.array(["all"], dtype=object) if grouping is None else grouping.titles
            shape = (len(values), len(titles))
            rows = _tally(data, grouping, sampling.counts, shape).sum(axis=1)
            tallies = (_tally(each, grouping, sampling.weights, shape) for each in (data, copies))
            observed, predicted = ((t / t.sum(axis=1, keepdims=True))[rows > 0] for t in tallies)
            parts.append(
                share_rows(name, values[rows > 0], titles, rows[rows > 0], observed, predicted)
            )
        return stacked(parts)


def _tally(
    sample: CategorizedSample, grouping: Grouping | None, weights: Floats, shape: tuple[int, int]
) -> Floats:
    """Weighted rows on (group, category), summed over the copies."""
    group, by_row = sample.group(grouping), np.tile(weights[sample.rows.panel.agent], sample.copies)
    kept = (group >= 0) & (sample.category >= 0)
    cell = (group * shape[1] + sample.category)[kept]
    return np.bincount(cell, by_row[kept], shape[0] * shape[1]).reshape(shape)


def _orthonormal(terms: Floats, weights: Floats) -> Floats:
    """Combinations of the columns whose weighted cross product is the identity."""
    return terms @ whitening_basis(np.sqrt(weights)[:, None] * terms)


def _usual_copies(panel: Panel) -> int:
    """The covariance is pooled over agents, so very many of them need few copies each."""
    if len(panel) >= _LARGE_ROWS and len(panel.ids) >= _LARGE_AGENTS:
        return 3
    return int(np.clip(_SIMULATED_ROWS // len(panel), 10, 50))


def _name(title: Title) -> str:
    return f"{title.test} by {title.by}" if title.by and title.test == "frequencies" else title.test


def _tests_table(found: dict[Title, Test], treatment: str) -> Table:
    rows = [
        (title.test, title.by, title.state, test.statistic, test.df, test.p_value, treatment)
        for title, test in found.items()
    ]
    return table_of(("test", "by", "state", "statistic", "df", "p_value", "parameters"), rows)
