"""Full-solution maximum likelihood."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np

from dynest.arrays import Floats
from dynest.estimators.method import Fit, Method
from dynest.inference.covariance import inverse, sandwich
from dynest.models.protocols import Likelihood, Model
from dynest.optimize import verdict
from dynest.optimize.problem import Position, Slope
from dynest.optimize.search import Search
from dynest.optimize.start import checked_start
from dynest.panel.panel import Panel
from dynest.results import Status
from dynest.runtime.journal import Journal
from dynest.spec.estimator import MlSection
from dynest.spec.spec import Spec


class NegativeLoglik:
    def __init__(self, likelihood: Likelihood, panel: Panel) -> None:
        self.likelihood = likelihood
        self.size = float(panel.weights[panel.agent].sum())
        self.unit = self.size / len(panel)

    def value(self, values: Floats) -> float:
        return -self.likelihood.loglik(values)

    def slope(self, values: Floats) -> Slope:
        scores = self.likelihood.scores(values)
        return Slope(-scores.loglik, -scores.gradient, scores.outer_product)


def estimate_ml(spec: Spec, model: Model, panel: Panel, journal: Journal) -> Fit:
    settings = spec.document.estimator
    assert isinstance(settings, MlSection)
    searching = bool(model.parameters.free) and any(s.name != "none" for s in settings.optimizer)
    with journal.timing("build"):
        likelihood = model.likelihood(panel)
    with journal.timing("solve"):
        likelihood.solve(model.parameters.values)
    criterion = NegativeLoglik(likelihood, panel)
    if searching or (model.parameters.free and settings.standard_errors not in ("auto", "none")):
        search = Search(criterion, model.parameters, spec.document.seed, journal)
        with journal.timing("optimize"):
            start = checked_start(search)
            end = _End(search.run(start, settings.optimizer), likelihood, journal)
        with journal.timing("inference"):
            status = end.status(search, start) if searching else "evaluated"
            kind = _kind_of_errors(settings, likelihood, journal)
            covariance = end.covariance(kind)
        values, value, details = end.position.values, end.position.value, end.details(search, kind)
    else:
        status, values, covariance, details = "evaluated", model.parameters.values, None, {}
        value = criterion.value(values)
    with journal.timing("inference"):
        fit = likelihood.fit(values)
    summary = {**fit.summary, "loglik": -value, "criterion": value, **details}
    return Fit(status, values, covariance, summary, fit.tables)


def _kind_of_errors(settings: MlSection, likelihood: Likelihood, journal: Journal) -> str:
    weights, kind = likelihood.weights, settings.standard_errors
    if kind == "auto":
        kind = "sandwich" if likelihood.is_quasi or np.any(weights % 1) else "opg"
    if kind in ("opg", "hessian") and np.any(weights != 1):
        journal.warn(
            f"{kind} standard errors count each weight as that many agents, {weights.sum():,.6g} "
            "in all. For survey weights, use 'standard_errors: sandwich'."
        )
    return kind


class _End:
    """Where the search stopped, and what can be said of it."""

    def __init__(self, position: Position, likelihood: Likelihood, journal: Journal) -> None:
        self.position = position
        self.likelihood = likelihood
        self.journal = journal
        self.found = verdict.identify(position)

    @cached_property
    def hessian(self) -> Floats | None:
        return verdict.hessian(self.position, self.found.interior)

    def status(self, search: Search, start: Position) -> Status:
        end, found = self.position, self.found
        for warning in verdict.identification_warnings(end, found):
            self.journal.warn(warning)
        if end.measure > verdict.CONVERGED:
            self.journal.warn(verdict.why_unfinished(start, end, search.runs[-1].exhausted))
            return "not_converged"
        if (
            self.likelihood.is_mixture
            and self.hessian is not None
            and verdict.is_saddle(end, found.interior, self.hessian)
        ):
            self.journal.warn(
                "The search stopped at a saddle point, not a maximum. Start the latent types "
                "from different values, or use several 'starts'."
            )
            return "not_converged"
        return "not_converged" if found.unidentified.any() else "converged"

    def covariance(self, kind: str) -> Floats | None:
        if kind == "none":
            return None
        end, inside = self.position, self.found.interior
        information = end.curvature[np.ix_(inside, inside)] if kind == "opg" else self.hessian
        core = None if information is None else inverse(information, self.found.flat_directions)
        if core is None:
            self.journal.warn(
                f"There are no {kind} standard errors: the Hessian is not negative definite here."
            )
            return None
        jacobian = end.problem.coordinates.jacobian(end.x)
        if kind == "sandwich":
            scores = self.likelihood.agent_scores(end.values) @ jacobian[:, inside]
            if len(scores) <= len(core):
                self.journal.warn(
                    "There are no sandwich standard errors: they need more agents than parameters."
                )
                return None
            core = sandwich(core, scores, self.likelihood.weights)
        covariance = jacobian[:, inside] @ core @ jacobian[:, inside].T
        unknown = (jacobian[:, self.found.unidentified] != 0).any(axis=1) | ~(
            np.diag(covariance) > 0
        )
        covariance[unknown] = covariance[:, unknown] = np.nan
        return (covariance + covariance.T) / 2

    def details(self, search: Search, kind: str) -> dict[str, Any]:
        names = np.array(self.position.problem.coordinates.names)
        return {
            "standard_errors": kind,
            "convergence": {
                "gradient_measure": self.position.measure,
                "threshold": verdict.CONVERGED,
                "unidentified": names[self.found.unidentified].tolist(),
                "on_bound": names[self.found.on_bound].tolist(),
                "runs": [asdict(run) for run in search.runs],
            },
        }


ML = Method("ml", "Maximum likelihood", ("likelihood",), estimate_ml)
