"""Chi-square tests."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dynest.arrays import Flags, Floats

_DEPENDENT = 1e-8


@dataclass(frozen=True)
class Test:
    statistic: float
    df: int
    p_value: float


def chi_square(statistic: float, df: int) -> Test | None:
    return Test(statistic, df, float(special.chdtrc(df, statistic))) if df > 0 else None


def wald(gaps: Floats, covariance: Floats) -> Test | None:
    """That the gaps have mean 0. Degrees of freedom are the covariance's rank."""
    kept = independent(covariance)
    root = whitening(covariance[np.ix_(kept, kept)])
    return chi_square(float(np.sum((root @ gaps[kept]) ** 2)), int(kept.sum()))


def whitening(covariance: Floats) -> Floats:
    """A matrix A with A' A the inverse of this covariance."""
    scale = np.diag(covariance) ** -0.5
    return np.linalg.inv(np.linalg.cholesky(covariance * np.outer(scale, scale))) * scale


def independent(covariance: Floats) -> Flags:
    """The variables that vary and are not linear combinations of those before them."""
    variances = np.diag(covariance)
    kept, factor = np.zeros(len(variances), dtype=bool), np.zeros_like(covariance)
    for n in np.flatnonzero(variances > 0):
        column = covariance[n:, n] - factor[n:, :n] @ factor[n, :n]
        if column[0] > _DEPENDENT * variances[n]:
            kept[n], factor[n:, n] = True, column / np.sqrt(column[0])
    return kept


def overidentification(
    gaps: Floats, jacobian: Floats, of_gaps: Floats, of_data: Floats, agents: int
) -> Test | None:
    """The J test in the form that holds under any weights: the part of the gaps that no change
    of the parameters explains, against the gaps' covariance.

    Copies share the data's covariates, so some combinations of gaps hardly vary at all. Those
    whose variance is within its own sampling error of 0 carry no test, and are left out. The
    statistic is then scaled and shifted to the mean and variance of the usual chi-square.
    """
    root = whitening(of_data)
    sizes, directions = np.linalg.eigh(root @ of_gaps @ root.T)
    kept = sizes > min(2 * len(gaps) / agents, 0.05)
    root = (directions[:, kept] / np.sqrt(sizes[kept])).T @ root
    slopes = root @ jacobian
    slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    step, _, rank, _ = np.linalg.lstsq(slopes, root @ gaps, rcond=1e-6)
    statistic = float(np.sum((root @ gaps - slopes @ step) ** 2))
    df, informative = len(gaps) - int(rank), int(kept.sum() - rank)
    if informative < 1:
        return None
    return chi_square(df + (statistic - informative) * math.sqrt(df / informative), df)
