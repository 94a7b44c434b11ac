"""Run an estimator that starts from conditional choice probabilities."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dynest.arrays import Floats, Table
from dynest.estimators.ccp import FOR_DISTANCES, FOR_LIKELIHOODS, warnings
from dynest.estimators.ccp.counts import ChoiceCounts
from dynest.estimators.ccp.dependence import whole_policy
from dynest.estimators.ccp.distance import Distance
from dynest.estimators.ccp.gaps import SimulatedGaps
from dynest.estimators.ccp.influence import Influence, of_estimates
from dynest.estimators.ccp.iterated import Em, Iterated
from dynest.estimators.ccp.payoffs import check_normalization, payoff_table
from dynest.estimators.ccp.pseudo import PseudoLikelihood, QuasiLikelihood
from dynest.estimators.ccp.separation import runaways
from dynest.estimators.ccp.setting import CcpSample, Setting
from dynest.estimators.ccp.solved_model import ModelAtEstimates
from dynest.estimators.ending import End
from dynest.estimators.errors import has_enough_units, kind_of_errors
from dynest.estimators.finer import under_finer_solutions
from dynest.estimators.method import Fit, Recipe
from dynest.estimators.quadrature import exact_logliks, search_accurately
from dynest.estimators.search import Search, is_searching
from dynest.faults import InputError
from dynest.inference.influence import AgentTerms
from dynest.models.model import Model
from dynest.observation.continuous_moves import warn_of_rows_outside
from dynest.panel.panel import Panel
from dynest.policy_evaluation.selection import selection_of
from dynest.results import Status
from dynest.runtime.journal import Journal
from dynest.runtime.threads import run_each
from dynest.spec.spec import Spec

_CUT_SHORT = 1e-3
_MANY_STATES = 20_000

Criterion = QuasiLikelihood | Distance
_CRITERIA: dict[str, type[Criterion]] = {
    "ccp_payoffs": Distance,
    "ccp_md": Distance,
    "ccp_qml": QuasiLikelihood,
    "ccp_msm": Distance,
    "npl": Iterated,
    "epl": Iterated,
    "ccp_em": Em,
}


def build_criterion(spec: Spec, model: Model, panel: Panel, journal: Journal) -> Criterion:
    setting = Setting(spec, ChoiceCounts(model.solvers_for(panel), model.parameters, panel))
    kind = _CRITERIA[method := setting.section.method]
    if kind is Em and not setting.is_mixture:
        journal.warn("The model has no latent types, so ccp_em is the same as ccp_qml.")
        kind = QuasiLikelihood
    if method == "ccp_payoffs":
        check_normalization(setting)
    sample = CcpSample(setting, setting.panel.weights, model.parameters.values)
    warnings.refuse_runaways(sample)
    for warning in warnings.of_first_stage(sample, issubclass(kind, Distance)):
        journal.warn(warning)
    criterion = kind(sample)
    if isinstance(criterion, Iterated):
        journal.warm.track(criterion)
    return criterion


def estimate_ccp(spec: Spec, model: Model, panel: Panel, journal: Journal) -> Fit:
    with journal.timing("build"):
        criterion = build_criterion(spec, model, panel, journal)
        values = criterion.start
    setting = criterion.setting
    if setting.section.bootstrap and setting.errors != "bootstrap":
        journal.warn("estimator.bootstrap has no effect without 'standard_errors: bootstrap'.")
    kind_of_errors(setting.section.standard_errors, setting.sampling, journal)
    if isinstance(criterion, Iterated) and not is_searching(spec):
        criterion.rest_at(values)
    search = Search(
        Recipe(build_criterion, spec, panel), criterion, model.parameters.at(values), journal
    )
    optimizers = FOR_DISTANCES if isinstance(criterion, Distance) else FOR_LIKELIHOODS
    logliks = (
        exact_logliks(panel) if model.has_likelihood else partial(_pseudo_logliks, spec, panel)
    )
    found = search_accurately(model, search, optimizers, logliks)
    model, end = found.model, found.end
    assert isinstance(found.search.criterion, Criterion)
    conclusion = _Conclusion(found.search.criterion, end, journal, found.search.parameters.values)
    fit = _concluded(conclusion, model, panel, journal)
    summary = {**fit.summary, **found.summary}
    if end is not None and end.search.runs and journal.is_read:
        finer = model.finer(fit.values, panel).items()
        changes = {name: partial(_change, spec, panel, fit.values, model, x) for name, x in finer}
        summary |= under_finer_solutions(end, fit.covariance, changes)
    return replace(fit, summary=summary, refinement=model.spec.refinement)


def _concluded(conclusion: "_Conclusion", model: Model, panel: Panel, journal: Journal) -> Fit:
    """With the shares that the solved model predicts. A game's come with its equilibrium."""
    criterion, fits = conclusion.criterion, list[Fit]()
    # A large model is solved on one thread while another finds the errors. A bootstrap cannot have
    # a solver beside it, since it clears what all of them remember.
    is_large = criterion.setting.choice_counts.space.size > _MANY_STATES
    at_once = is_large and criterion.setting.errors != "bootstrap"
    if not at_once:
        with journal.timing("inference"):
            fits.append(conclusion.fit())
    solved = None
    if journal.is_read and model.has_likelihood:
        with journal.timing("fit_tests"), suppress(InputError):
            solved = ModelAtEstimates(model.likelihood(panel), conclusion.values)
            if is_large and type(criterion) is QuasiLikelihood and criterion.setting.is_linear:
                solved.start_from(criterion.pseudo.evaluation(conclusion.values))
    tasks: list[Callable[[], None]] = [lambda: fits.append(conclusion.fit())] if at_once else []
    tasks += [partial(solved.solve, with_scores=at_once)] if solved else []
    with journal.timing("inference" if at_once else "fit_tests"):
        run_each(lambda task: task(), tasks)
    return solved.added_to(fits[0]) if solved else fits[0]


def _at_rest(spec: Spec, panel: Panel, model: Model, values: Floats) -> Iterated:
    criterion = build_criterion(spec, model, panel, Journal())
    assert isinstance(criterion, Iterated)
    criterion.rest_at(values)
    return criterion


def _pseudo_logliks(spec: Spec, panel: Panel, model: Model, values: Floats) -> Floats:
    records = _at_rest(spec, panel, model, values).pseudo.scored(values, False).records
    assert records is not None
    return records.agent_logs


def _change(spec: Spec, panel: Panel, values: Floats, model: Model, finer: Model) -> Floats:
    """In the gradient of the likelihood or, in a game, of the pseudo-likelihood."""
    if model.has_likelihood:
        return model.likelihood(panel).gradient(values) - finer.likelihood(panel).gradient(values)
    one, other = (_at_rest(spec, panel, x, values).derivatives(values) for x in (model, finer))
    return other.gradient - one.gradient


class _Conclusion:
    def __init__(
        self, criterion: Criterion, end: End | None, journal: Journal, start: Floats
    ) -> None:
        self.criterion, self.end, self.journal = criterion, end, journal
        self.sample, self.setting = criterion.sample, criterion.setting
        self.values = start if end is None else end.position.values

    def fit(self) -> Fit:
        criterion, setting, end, values = self.criterion, self.setting, self.end, self.values
        status, choice_counts = self._status(), setting.choice_counts
        summary: dict[str, Any] = {
            "n_agents": len(setting.panel.ids),
            "n_observations": len(setting.panel),
            "n_states": choice_counts.space.size,
            **choice_counts.cases.scope,
            **warn_of_rows_outside(choice_counts.types.observed, Journal()),
            "representation": setting.representation.title,
            "first_stage": warnings.cell_census(self.sample),
            **criterion.summary(values, None if end is None else end.directions),
        }
        influence, covariance = self._delta_method()
        self._warn(status, covariance)
        tables: dict[str, Table] = {}
        if setting.section.method == "ccp_payoffs":
            assert isinstance(criterion, Distance)
            tables["payoffs"] = payoff_table(criterion, values, influence, self.journal)
        selection = None
        if choice_counts.structure.players:
            selection = selection_of(
                setting.representation.tabular, np.exp(self._played()), setting.point(values)
            )
        if end is not None:
            # Last, since it clears what the criterion remembers.
            covariance = end.bootstrap() if setting.errors == "bootstrap" else covariance
            summary |= end.details(setting.errors)
        return Fit(status, values, covariance, summary, tables, selection, self._agent_influence)

    def _status(self) -> Status:
        criterion, setting = self.criterion, self.setting
        if isinstance(criterion, Iterated) and (
            trouble := criterion.history.trouble(setting.section.method, setting.parameters)
        ):
            if self.end is not None and self.end.found.runs_away.any():
                self.end.warn_of_identification()
            self.journal.warn(trouble)
            return "not_converged"
        if self.sample.transition_stage.trouble:
            self.journal.warn(self.sample.transition_stage.trouble)
            return "not_converged"
        if self.end and self.end.search.runs and setting.section.method not in ("npl", "epl"):
            self.end.add_runaways(runaways(self.sample, criterion.logs, self.values))
        return "evaluated" if self.end is None else self.end.status(setting.is_mixture)

    def _delta_method(self) -> tuple[Influence | None, Floats | None]:
        """Over the free parameters."""
        end, sample, setting = self.end, self.sample, self.setting
        size = len(setting.choice_counts.free)
        if setting.errors == "none":
            return None, None
        if end is None or not end.directions.size:
            return Influence(np.zeros((*setting.choice_counts.shape, size))), None
        by_agent = setting.errors == "sandwich" or setting.is_mixture
        count = end.directions.shape[1]
        if by_agent and not has_enough_units(setting.errors, setting.sampling, count, self.journal):
            return None, None
        if self._influence is None:
            self.journal.warn(
                "The delta method gives no standard errors: the choice probabilities are not pinned"
                " down at these estimates. Try 'standard_errors: bootstrap'."
            )
            return None, None
        spread = self._influence.spread(sample, by_agent)
        return self._influence @ end.directions.T, end.over_parameters(spread.T @ spread)

    @cached_property
    def _influence(self) -> Influence | None:
        """Along the directions that have standard errors."""
        if self.end is None or not self.end.directions.size:
            return None
        try:
            equations = self.criterion.equations(self.values, self.end.directions)
            return of_estimates(self.sample, equations, self.end)
        except np.linalg.LinAlgError:
            return None

    def _agent_influence(self) -> AgentTerms | None:
        if self.end is None or self._influence is None:
            return None
        found = self._influence @ self.end.directions.T
        return AgentTerms(self.setting.panel, found.by_agent(self.setting), found.noise)

    def _warn(self, status: Status, covariance: Floats | None) -> None:
        criterion, found = self.criterion, []
        if isinstance(criterion, Distance) and criterion.weights.optimal is None:
            found.append(
                "The gaps are too many to weight together, so there is no overidentification test,"
                " and 'optimal' weights take each state apart. A logit first stage has fewer."
            )
        elif isinstance(criterion, Distance) and not criterion.weights.can_test:
            found.append(
                "The gaps are too many for an overidentification test that allows for clusters or"
                " survey weights. A logit first stage has fewer."
            )
        if (
            isinstance(criterion, Distance)
            and isinstance(criterion.source, SimulatedGaps)
            and (left := criterion.source.simulated(self.values).leftover) > _CUT_SHORT
        ):
            found.append(
                f"The simulated paths were cut off with {left:.1%} of the future still to count,"
                " which biases the values. Raise 'periods', or use ccp_md, which sums them exactly."
            )
        if status == "converged" and self.journal.is_read:
            found += self._second_opinions(covariance)
        for warning in found:
            self.journal.warn(warning)

    def _second_opinions(self, covariance: Floats | None) -> Iterable[str]:
        criterion, method, values = self.criterion, self.setting.section.method, self.values
        if method not in ("npl", "epl"):
            if self.end is None:
                return ()
            solved = criterion.pseudo if type(criterion) is QuasiLikelihood else None
            return warnings.of_bias(
                self.sample, criterion.logs, values, self.end.directions, covariance, solved
            )
        assert isinstance(criterion, Iterated)
        if not self.setting.choice_counts.structure.players:
            return ()
        if method == "npl":
            return warnings.of_npl(criterion, values)
        return () if covariance is None else warnings.of_peaks(criterion, values, covariance)

    def _played(self) -> Floats:
        """A two-step estimator's probabilities fit its estimates only roughly. Best responses to
        them are smoother, and so a better guess of the equilibrium."""
        criterion, setting = self.criterion, self.setting
        if setting.section.method in ("npl", "epl") or setting.representation.has_holes:
            return criterion.logs
        return PseudoLikelihood(
            self.sample, whole_policy(setting.choice_counts), criterion.logs
        ).implied(self.values)
