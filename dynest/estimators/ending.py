"""Search a criterion, and say what can be said of where the search stopped."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError, listing, refusal
from dynest.inference.bootstrap import DEFAULT_RESAMPLES, covariance_of, resample_counts
from dynest.inference.covariance import inverse
from dynest.optimize import verdict
from dynest.optimize.problem import Criterion, Position
from dynest.optimize.search import Search
from dynest.optimize.start import checked_start
from dynest.results import Status
from dynest.runtime.journal import Journal
from dynest.spec.estimator import LaterEstimator, Stage
from dynest.spec.parameters import Parameters
from dynest.spec.spec import Spec

_RESAMPLE_AIM = 1e-4
"""A resample's estimate need only be within a hundredth of a standard error."""


def is_searching(spec: Spec, parameters: Parameters) -> bool:
    settings = spec.document.estimator
    assert not isinstance(settings, LaterEstimator)
    return bool(parameters.free) and any(stage.name != "none" for stage in settings.optimizer)


def search_if_asked(
    criterion: Criterion,
    spec: Spec,
    parameters: Parameters,
    optimizers: Sequence[str],
    journal: Journal,
) -> "End | None":
    """None if there is to be neither a search nor standard errors."""
    settings = spec.document.estimator
    assert not isinstance(settings, LaterEstimator)
    for number, stage in enumerate(settings.optimizer):
        if stage.name not in optimizers:
            place = spec.place("estimator", "optimizer", number, "name")
            message = f"'{stage.name}' cannot search for method {settings.method}"
            raise refusal(message, place, f"These can: {listing(optimizers)}.")
    searching = is_searching(spec, parameters)
    if not searching and (not parameters.free or settings.standard_errors in ("auto", "none")):
        return None
    search = Search(criterion, parameters, spec.document.seed, journal)
    with journal.timing("optimize"):
        start = checked_start(search)
        return End(search, start, search.run(start, settings.optimizer))


class End:
    def __init__(self, search: Search, start: Position, position: Position) -> None:
        self.search, self.start, self.position = search, start, position
        self.journal = search.journal
        self.found = verdict.identify(position)
        self._jacobian = position.problem.coordinates.jacobian(position.x)
        self.directions = self._jacobian[:, self.found.interior]
        """(free parameter, coordinate), for the coordinates that can have standard errors."""
        self.curvature = position.curvature[np.ix_(self.found.interior, self.found.interior)]
        self._failed_resamples: int | None = None

    @cached_property
    def hessian(self) -> Floats | None:
        return verdict.hessian(self.position, self.found.interior)

    def status(self, may_be_saddle: bool = False) -> Status:
        end, found = self.position, self.found
        for warning in verdict.identification_warnings(end, found):
            self.journal.warn(warning)
        if not self.search.runs:
            return "evaluated"
        if end.measure > self.search.criterion.precision.passes:
            self.journal.warn(
                verdict.why_unfinished(self.start, end, self.search.runs[-1].exhausted)
            )
            return "not_converged"
        if (
            may_be_saddle
            and self.hessian is not None
            and verdict.is_saddle(end, found.interior, self.hessian)
        ):
            self.journal.warn(
                "The search stopped at a saddle point, not a maximum. Start the latent types "
                "from different values, or use several 'starts'."
            )
            return "not_converged"
        return "not_converged" if found.unidentified.any() else "converged"

    def inverse(self, information: Floats | None) -> Floats | None:
        return None if information is None else inverse(information, self.found.flat_directions)

    def over_parameters(self, core: Floats) -> Floats:
        """A covariance of the interior coordinates as one of the free parameters."""
        return self._blanked(self.directions @ core @ self.directions.T)

    def _blanked(self, covariance: Floats) -> Floats:
        unknown = (self._jacobian[:, self.found.unidentified] != 0).any(axis=1)
        unknown |= ~(np.diag(covariance) > 0) | ~self.directions.any(axis=1)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return (covariance + covariance.T) / 2

    def bootstrap(
        self, criterion_under: Callable[[Floats], Criterion], agents: int, count: int | None
    ) -> Floats | None:
        """The covariance of estimates from resamples of agents, each started at this estimate."""
        count, found = count or DEFAULT_RESAMPLES, []
        with self.journal.progress.task("Bootstrapping", count) as report:
            for number in range(count):
                counts = resample_counts(self.search.seed, "estimates", number, agents)
                found.append(self._estimate_again(criterion_under(counts)))
                report(number + 1, "")
        estimates = [each[self.search.parameters.free] for each in found if each is not None]
        self._failed_resamples = failed = count - len(estimates)
        if failed:
            self.journal.warn(
                f"The search failed in {failed} of {count} bootstrap resamples. Standard errors "
                "come from the others, and may be too small."
            )
        return self._blanked(covariance_of(np.array(estimates))) if len(estimates) > 1 else None

    def _estimate_again(self, criterion: Criterion) -> Floats | None:
        values, precision = self.position.values, criterion.precision
        search, aim = (
            Search(criterion, self.search.parameters, self.search.seed, Journal()),
            max(precision.aim, _RESAMPLE_AIM),
        )
        criterion.precision = replace(
            precision, aim=aim, passes=max(precision.passes, 100 * _RESAMPLE_AIM)
        )
        try:
            end = search.run(search.position(values, criterion.slope(values)), [Stage()])
        except InfeasibleError:
            return None
        identified = verdict.identify(end).unidentified.sum() <= self.found.unidentified.sum()
        return end.values if identified and end.measure <= criterion.precision.passes else None

    def details(self, kind: str) -> dict[str, Any]:
        names = np.array(self.position.problem.coordinates.names)
        convergence = {
            "gradient_measure": self.position.measure,
            "threshold": self.search.criterion.precision.passes,
            "unidentified": names[self.found.unidentified].tolist(),
            "on_bound": names[self.found.on_bound].tolist(),
            "runs": [asdict(run) for run in self.search.runs],
        }
        if self._failed_resamples is not None:
            convergence["failed_resamples"] = self._failed_resamples
        return {"standard_errors": kind, "convergence": convergence}
