"""The derivatives G of the expected counts, with which the fit tests allow for estimation.

    G = d/d theta sum_i w_i E[c_i] = sum_i w_i E[(c_i - E c_i) s_i']

c_i is an agent's counts, and s_i its score. The second form needs only the data's own scores, but
has their sampling error. Where that would matter, or there is no likelihood, copies are simulated
at pairs of points around the estimates, which also shows how far the counts are from linear.
"""

from collections.abc import Callable

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.inference.influence import AgentTerms
from dynest.optimize.roots import whitening_basis
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.spec.parameters import Parameters
from dynest.studies.fit.cells import CategorizedSample, Cells
from dynest.studies.fit.statistic import Estimation
from dynest.studies.intervals import linearized

_MOST_NOISE = 0.01
"""The share by which the scores' sampling error may raise the variance of the counts."""
_MOST_CURVATURE = 0.25
"""In the counts' standard errors."""


class Errors:
    """The estimates' error, in directions of one standard error each, which lose no digits to
    collinear parameters. `terms` is (agent, direction), and `root` (direction, parameter)."""

    def __init__(self, influence: AgentTerms, panel: Panel, estimates: Parameters) -> None:
        self.panel, self.estimates = panel, estimates
        terms, weights = influence.on(panel), panel.weights[:, None]
        basis = whitening_basis(np.sqrt(weights) * terms)
        self.terms, self.root = terms @ basis, np.zeros((basis.shape[1], len(estimates)))
        self.root[:, estimates.free] = self.terms.T @ (weights * terms)
        self.noise = basis[:0] if influence.noise is None else influence.noise @ basis


def by_scores(
    errors: Errors,
    model_scores: Callable[[], AgentTerms],
    cells: list[Cells],
    data: CategorizedSample,
    copies: CategorizedSample,
) -> list[Estimation] | None:
    """None unless the scores will do.

    With I the information and V the estimates' covariance, the estimates' error changes each of n
    agents' likelihoods by a share whose mean square is tr(I V) / n. That is also the share of
    variance that the error in G adds, and the counts bend by about tr(I V) / 2 sqrt(n).
    """
    panel, estimates, agents = errors.panel, errors.estimates, len(errors.terms)
    most = min(_MOST_NOISE * agents, 2 * _MOST_CURVATURE * np.sqrt(agents))
    # No estimator has less error than maximum likelihood, whose trace is the number of directions.
    if not panel.sampling.is_simple or len(errors.root) > most:
        return None
    try:
        scores = model_scores().on(panel)
    except InfeasibleError:
        return None
    scores = scores @ errors.root[:, estimates.free].T
    scores -= np.average(scores, axis=0, weights=panel.weights)
    weighted = panel.weights[:, None] * scores
    if not np.sum(weighted * (scores + scores @ errors.noise.T @ errors.noise)) <= most:
        return None
    found = (own.gaps(data, copies, weighted) for own in cells)
    return [Estimation(errors.terms, each, None, errors.noise @ each) for each in found]


def by_differences(
    errors: Errors,
    expected: Callable[[Floats], Floats],
    cells: list[Cells],
    seed: int,
    journal: Journal,
) -> list[Estimation] | None:
    """Over the range of the estimates' error. `expected` gives the counts in each half of the
    copies, flat. None if the model is undefined there."""
    weight, sampling = errors.panel.weights.mean(), errors.panel.sampling
    # Steps must also be wide enough for the simulated agents, who may each stand for many.
    width = np.sqrt(weight * np.diag(sampling.covariance(errors.terms)).mean())
    title = "Correcting the fit tests"
    found = linearized(expected, errors.estimates, width * errors.root, seed, journal, title)
    if found is None:
        return None
    derivatives = np.mean(np.hsplit(found.derivatives, 2), axis=0) / width
    remainders = np.array(np.hsplit(found.remainder, 2)) / weight
    ends = np.cumsum([own.size for own in cells])[:-1]
    parts = (
        np.split(x, ends, axis=-1) for x in (derivatives, remainders, errors.noise @ derivatives)
    )
    return [Estimation(errors.terms, *own) for own in zip(*parts, strict=True)]
