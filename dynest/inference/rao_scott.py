"""Chi-square tests whose terms do not have the variance that the statistic assumes.

    z'z is about a chi-square on n degrees of freedom times tr S / n,      n = (tr S)^2 / tr S^2

If z has covariance S instead of the identity, z'z is a sum of chi-squares weighted by the
eigenvalues of S. That is so under clusters or survey weights, and when z depends on estimates.
The p value matches that sum's mean, tr S, and variance, 2 tr S^2: the second-order correction of
Rao and Scott (1984). It needs no inverse of S, so it holds where the clusters are few beside the
length of z.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from dynest.arrays import Floats
from dynest.inference.chi_square import Test
from dynest.panel.blockwise import of_each
from dynest.panel.sampling import Sampling
from dynest.runtime.threads import blocks

_CELLS_AT_ONCE, _BLOCKS_AT_ONCE = 250_000, 8
_LEAST_P = 1e-300

Factors = tuple[Any, Floats]
"""Agents' terms as a product: (agent, column), dense or sparse, times (column, entry of z)."""


@dataclass(frozen=True)
class Variance:
    """Of z, from the totals t of its sampling units."""

    matrix: Floats
    own_squares: float = 0.0
    """The sum of |t|^4, by which the square of `matrix` overstates tr S^2."""

    @property
    def trace(self) -> float:
        return float(np.trace(self.matrix))

    @property
    def trace_of_square(self) -> float:
        return float(np.sum(self.matrix**2)) - self.own_squares

    def times(self, factor: float) -> "Variance":
        return Variance(factor * self.matrix, factor**2 * self.own_squares)

    def plus(self, known: Floats) -> "Variance":
        return Variance(self.matrix + known, self.own_squares)


def variance_of(sampling: Sampling, *parts: Factors) -> Variance:
    """Of the weighted sum over agents of these parts. This does not centre them. Terms that are
    not centred keep a test close to its level even when the sampling units are few."""
    summed = [(*sampling.totals(terms), right) for terms, right in parts]
    repeats, size = summed[0][1], parts[0][1].shape[1]
    matrix, own_squares = np.zeros((size, size)), 0.0

    def squares(block: slice) -> tuple[Floats, float]:
        totals = reduce(np.add, (terms[block] @ right for terms, _, right in summed))
        own = repeats[block] @ np.einsum("ij,ij->i", totals, totals) ** 2
        totals *= np.sqrt(repeats[block, None])
        return totals.T @ totals, own

    pieces = blocks(len(repeats), max(_CELLS_AT_ONCE // max(size, 1), size))
    for group in blocks(len(pieces), _BLOCKS_AT_ONCE):
        for square, own in of_each(pieces[group], squares):
            matrix += square
            own_squares += own
    return Variance(matrix, own_squares)


def calibrated(found: Variance, reference: Variance, nominal: Floats) -> Variance:
    """`reference` comes from the same agents as `found`, and its true value is known: `nominal`.
    Most of the sampling error of the two cancels in their ratio."""
    if not reference.trace > 0:
        return Variance(nominal)
    scale = np.trace(nominal) / reference.trace
    found, reference = found.times(scale), reference.times(scale)
    if not reference.trace_of_square > 0:
        return found
    square = found.trace_of_square * np.sum(nominal**2) / reference.trace_of_square
    return Variance(found.matrix, np.sum(found.matrix**2) - square)


def rao_scott(
    statistic: float, df: int, variance: Variance, units: float | None = None
) -> Test | None:
    """The statistic is given as the chi-square on `df` degrees of freedom with the same p value.

    `units` is the number of sampling units if their totals were centred. The reference is then an F
    distribution, as it is t for a mean over its standard error.
    """
    mean, size = variance.trace, len(variance.matrix)
    if df < 1 or not mean > 0:
        return None
    effective = mean**2 / np.clip(variance.trace_of_square, mean**2 / size, mean**2)
    scaled = statistic * effective / mean
    p_value = float(special.chdtrc(effective, scaled))
    if units is not None:
        ratio = statistic / mean * (units - 1) / units
        p_value = float(special.fdtrc(effective, effective * (units - 1), ratio))
    if p_value < _LEAST_P:  # so far out, chi-squares of any degrees of freedom have the same tail
        return Test(float(scaled), df, p_value)
    return Test(float(special.chdtri(df, p_value)), df, p_value)


def uncentred(terms: Floats, total: Floats, sampling: Sampling) -> Floats:
    """Influence terms sum to 0. These are shifted so that their weighted sum is `total`."""
    return terms + (total - sampling.weights @ terms) / sampling.weights.sum()
