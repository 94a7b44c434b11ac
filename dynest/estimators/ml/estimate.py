"""Maximize a likelihood, and give the covariance of the estimates.

opg: B^-1        hessian: (-H)^-1        sandwich: H^-1 B H^-1
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dynest.arrays import Floats
from dynest.estimators.ending import End
from dynest.estimators.errors import has_enough_units, kind_of_errors
from dynest.estimators.finer import under_finer_solutions
from dynest.estimators.method import Builder, Fit, Recipe, check_optimizers
from dynest.estimators.ml.ccp_start import after_starter
from dynest.estimators.ml.other_draws import under_other_draws
from dynest.estimators.quadrature import AgentLogliks, exact_logliks, search_accurately
from dynest.estimators.search import Search
from dynest.inference.influence import AgentTerms
from dynest.likelihood.interface import Likelihood
from dynest.models.model import Model
from dynest.optimize.problem import KINKED, Derivatives, Precision
from dynest.panel.panel import Panel
from dynest.results import Status
from dynest.runtime.journal import Journal
from dynest.spec.estimator import MlSection, SmlSection
from dynest.spec.spec import Spec

OPTIMIZERS = ("auto", "bhhh", "bfgs", "l-bfgs-b", "nelder-mead", "alternate", "none")
_MOST_NOISE = 0.8


class NegativeLoglik:
    def __init__(self, likelihood: Likelihood, panel: Panel) -> None:
        self.likelihood, self.panel, self.sampling = likelihood, panel, likelihood.panel.sampling
        scored = likelihood.panel
        self.size = float(scored.weights[scored.agent].sum())
        self.unit = self.size / scored.counted_rows
        self.precision = KINKED if likelihood.has_kinks else Precision()
        self.has_adjoint = likelihood.has_adjoint

    def resampled(self, counts: Floats, estimates: Floats) -> "NegativeLoglik":
        return type(self)(self.likelihood.reweighted(counts * self.sampling.weights), self.panel)

    @property
    def agent_logliks(self) -> AgentLogliks | None:
        """Under any rule for normal latent traits; None if it keeps to one."""
        return exact_logliks(self.panel)

    def finer(self, model: Model, values: Floats) -> dict[str, Callable[[], Likelihood]]:
        """By name, the likelihood with each of its approximations made finer."""
        models = model.finer(values, self.panel).items()
        found: dict[str, Callable[[], Likelihood]] = {
            name: partial(x.likelihood, self.panel) for name, x in models
        }
        if (sharper := self.likelihood.less_smoothed()) is not None:
            found["smoothing"] = lambda: sharper
        return found

    def value(self, values: Floats) -> float:
        return -self.likelihood.loglik(values)

    def gradient(self, values: Floats) -> Floats:
        return -self.likelihood.gradient(values)

    def with_gradient(self, values: Floats) -> tuple[float, Floats]:
        loglik, gradient = self.likelihood.with_gradient(values)
        return -loglik, -gradient

    def derivatives(self, values: Floats) -> Derivatives:
        scores = self.likelihood.scores(values)
        return Derivatives.of_scores(
            -scores.loglik, -scores.gradient, scores.scores, scores.weights
        )


def build_criterion(spec: Spec, model: Model, panel: Panel, journal: Journal) -> NegativeLoglik:
    return NegativeLoglik(model.likelihood(panel), panel)


def estimate_ml(spec: Spec, model: Model, panel: Panel, journal: Journal) -> Fit:
    with journal.timing("build"):
        criterion = build_criterion(spec, model, panel, journal)
    return maximize(spec, model, criterion, build_criterion, journal)


def maximize(
    spec: Spec, model: Model, criterion: NegativeLoglik, build: Builder, journal: Journal
) -> Fit:
    settings, likelihood, panel = spec.settings, criterion.likelihood, criterion.panel
    assert isinstance(settings, MlSection | SmlSection)
    if settings.bootstrap and settings.standard_errors != "bootstrap":
        journal.warn("estimator.bootstrap has no effect without 'standard_errors: bootstrap'.")
    with journal.timing("solve"):
        likelihood.solve(model.parameters.values)
    check_optimizers(spec, OPTIMIZERS)
    spec, parameters, started = after_starter(spec, model, panel, journal)
    search = Search(Recipe(build, spec, panel), criterion, parameters, journal, model)
    status: Status = "evaluated"
    values, covariance, details = parameters.values, None, {}
    found = search_accurately(model, search, OPTIMIZERS, criterion.agent_logliks)
    model, search, end = found.model, found.search, found.end
    assert isinstance(search.criterion, NegativeLoglik)
    criterion, likelihood = search.criterion, search.criterion.likelihood
    if end is None:
        value = criterion.value(values)
    else:
        with journal.timing("inference"):
            status = end.status(may_be_saddle=likelihood.is_mixture)
            if status == "converged" and not search.is_settled:
                status = "not_converged"
                journal.warn(
                    "The search did not settle: each new drawing of the histories moves the"
                    " estimates again. Raise 'histories', or fix weakly identified parameters."
                )
            kind = kind_of_errors(
                settings.standard_errors, criterion.sampling, journal, likelihood.is_quasi
            )
            if kind == "bootstrap":
                covariance = end.bootstrap()
            elif kind != "none":
                covariance = _covariance(end, likelihood, kind, journal)
        values, value, details = end.position.values, end.position.value, end.details(kind)
        if journal.is_read and search.runs:
            with journal.timing("inference"):
                details |= under_other_draws(end, likelihood)
            changes = {
                name: partial(_change, end, make)
                for name, make in criterion.finer(model, values).items()
            }
            details |= under_finer_solutions(end, covariance, changes)
    with journal.timing("inference"):
        fit = likelihood.fit(values)
    summary = {**fit.summary, "loglik": -value, "criterion": value, **started, **details}
    result = Fit(
        status,
        values,
        covariance,
        summary | found.summary,
        fit.tables,
        refinement=model.spec.refinement,
    )
    if end is None:
        return result
    scores = partial(_scores, end, likelihood) if likelihood.is_complete else None
    return replace(result, influence=partial(_influence, end, likelihood), scores=scores)


def _change(end: End, finer: Callable[[], Likelihood]) -> Floats:
    return -finer().gradient(end.position.values) - end.position.derivatives.gradient


def _scores(end: End, likelihood: Likelihood) -> AgentTerms:
    scores = likelihood.agent_scores(end.position.values)
    return AgentTerms(likelihood.panel, scores @ end.directions)


def _influence(end: End, likelihood: Likelihood) -> AgentTerms | None:
    if (core := end.inverse(end.hessian)) is None:
        return None
    return AgentTerms(likelihood.panel, _scores(end, likelihood).terms @ core @ end.directions.T)


def _covariance(end: End, likelihood: Likelihood, kind: str, journal: Journal) -> Floats | None:
    information, sampling = (
        end.curvature if kind == "opg" else end.hessian,
        likelihood.panel.sampling,
    )
    core = end.inverse(information)
    if information is None or core is None:
        journal.warn(
            f"There are no {kind} standard errors: the Hessian is not negative definite here."
        )
        return None
    if (noise := likelihood.simulation_noise(end.position.values)) is not None:
        noise = noise @ end.directions
        core = _without_noise(information, (noise.T * sampling.weights) @ noise, journal)
        # Agents whom one row counts share their histories, so their errors add up.
        shared = (noise.T * sampling.weights * (sampling.counts - 1)) @ noise
    if kind == "sandwich":
        if not has_enough_units(kind, sampling, len(core), journal):
            return None
        found = sampling.covariance(_scores(end, likelihood).terms @ core)
    else:
        found = core if noise is None else core @ information @ core
    return end.over_parameters(found if noise is None else found + core @ shared @ core)


def _without_noise(information: Floats, noise: Floats, journal: Journal) -> Floats:
    """The inverse of the true information, of which a simulated one is the sum with the `noise`."""
    from scipy.linalg import eigh

    shares, axes = eigh(noise, information)
    if shares.max(initial=0.0) > _MOST_NOISE:
        journal.warn(
            "In some direction the simulation's noise is nearly all that the likelihood shows, so"
            " standard errors may be too small. Raise 'histories'."
        )
    return (axes / (1 - np.minimum(shares, _MOST_NOISE))) @ axes.T
