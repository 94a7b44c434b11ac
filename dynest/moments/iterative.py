"""Statistics that need the rows themselves: quantiles, probit and logit.

    quantile q at the share a:      sum w (a - 1[x <= q]) = 0
    probit or logit:                maximize sum w log cdf((2 y - 1) x' b)

Sums run over rows. A logistic kernel may smooth the indicator. Newton's method finds the
coefficients b and the smoothed quantiles.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dynest.arrays import Floats, Ints
from dynest.formula.operations import Numbers
from dynest.moments.scored import ScoredRows
from dynest.moments.statistics import Expansion, collinear_regressors, scaled_inverse

_BANDWIDTH_SHARE = 0.02
_NEWTON_STEPS = 60
_SEPARATED = 1e-9


@dataclass(frozen=True)
class Quantiles:
    """Interpolated as NumPy does by default.

    With a `bandwidth`, the cdf is that of the variable plus logistic noise of that scale, which
    makes the quantiles smooth in the parameters.
    """

    at: tuple[float, ...]

    def from_rows(
        self, rows: Floats, weights: Floats, bandwidth: float, guess: Floats | None
    ) -> Floats:
        if not weights.sum() > 0:
            return np.full(len(self.at), np.nan)
        values = rows[1]
        if bandwidth > 0:
            return np.array(
                [_smoothed_quantile(values, weights, bandwidth, share) for share in self.at]
            )
        if weights.min() == weights.max():  # sorting the values alone is several times faster
            ranks = np.array(self.at) * (len(values) - 1)
            low, rising = ranks.astype(np.int64), np.sort(values)
            high = np.minimum(low + 1, len(values) - 1)
            return rising[low] + (ranks - low) * (rising[high] - rising[low])
        is_sorted = (values[1:] >= values[:-1]).all()
        order = np.arange(len(values)) if is_sorted else np.argsort(values)
        order = order[weights[order] != 0]
        below = np.cumsum(weights[order]) - weights[order]
        return np.interp(np.array(self.at) * below[-1], below, values[order])

    def expand(self, rows: Floats, weights: Floats, moments: Floats, bandwidth: float) -> Expansion:
        sharp = bandwidth or bandwidth_for(rows[1], weights)
        # For the density, Silverman's rule as the scale of a logistic kernel.
        width = (
            bandwidth
            or sharp * 0.5 / _BANDWIDTH_SHARE * (weights.sum() ** 2 / (weights**2).sum()) ** -0.2
        )
        below = special.expit((moments[:, None] - rows[1]) / width)
        bread = np.diag(width / ((below * (1 - below)) @ weights))
        return _QuantileExpansion(np.array(self.at), moments, sharp, bread)


def _smoothed_quantile(values: Floats, weights: Floats, bandwidth: float, share: float) -> float:
    """By Newton's method or, where that strays, by Brent's."""
    from scipy import optimize

    def excess(quantile: float) -> tuple[Numbers, Numbers]:
        below = 0.5 + 0.5 * np.tanh((quantile - values) / (2 * bandwidth))
        return weights @ below - share * weights.sum(), weights @ (
            below - below * below
        ) / bandwidth

    quantile = float(np.quantile(values[:: len(values) // 5000 + 1], share))
    for _ in range(8):
        quantile -= (step := np.divide(*excess(quantile)))
        if abs(step) < 1e-6 * bandwidth:
            return quantile
        if not abs(step) < 20 * bandwidth:
            break
    ends = values.min() - 40 * bandwidth, values.max() + 40 * bandwidth
    return optimize.brentq(lambda x: excess(x)[0], *ends, xtol=1e-12 * bandwidth)


def bandwidth_for(values: Floats, weights: Floats) -> float:
    """2% of the spread, which adds 0.13% to the variance."""
    low, high = np.quantile(values, [0.25, 0.75])
    return _BANDWIDTH_SHARE * min(_sd(values, weights), (high - low) / 1.35 or np.inf)


def _sd(values: Floats, weights: Floats) -> float:
    mean = weights @ values / weights.sum()
    return math.sqrt(max(weights @ (values - mean) ** 2 / weights.sum(), 0.0))


@dataclass(frozen=True)
class _QuantileExpansion:
    shares: Floats
    quantiles: Floats
    width: float
    bread: Floats

    def _below(self, rows: Floats) -> Floats:
        return special.expit((self.quantiles[:, None] - rows[1]) / self.width)

    def scores(self, rows: Floats) -> Floats:
        return self.shares[:, None] - self._below(rows)

    def score_derivatives(
        self, rows: Floats, weights: Floats, tangents: Floats, moved: Ints
    ) -> Floats:
        below = self._below(rows)
        return (below * (1 - below) * (weights / self.width)) @ tangents.T


@dataclass(frozen=True)
class Binary:
    """The first variable, which is 0 or 1, on a constant and the others: a probit or logit."""

    link: str

    def pieces(self, rows: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Each row's first derivative of its log likelihood in the index, and minus its second."""
        sign = 2 * rows[1] - 1
        index = sign * (np.insert(coefficients, 1, 0.0) @ rows)
        if self.link == "logit":
            miss = special.expit(-index)
            return sign * miss, miss * (1 - miss)
        mills = math.sqrt(2 / math.pi) / special.erfcx(-index / math.sqrt(2))
        return sign * mills, mills * (mills + index)

    def from_rows(
        self, rows: Floats, weights: Floats, bandwidth: float, guess: Floats | None
    ) -> Floats:
        """NaN if the regressors are collinear or predict the outcome perfectly."""
        regressors = np.delete(rows, 1, axis=0)
        failed = np.full(len(regressors), np.nan)
        if not weights.sum() > 0 or collinear_regressors((rows * weights) @ rows.T):
            return failed
        coefficients = np.zeros(len(regressors)) if guess is None else guess
        for _ in range(_NEWTON_STEPS):
            first, second = self.pieces(rows, coefficients)
            try:
                step = scaled_inverse((regressors * (weights * second)) @ regressors.T) @ (
                    regressors @ (weights * first)
                )
            except np.linalg.LinAlgError:
                break
            reach = np.abs(step @ regressors).max()
            coefficients = coefficients + step / max(1.0, reach / 4)
            # Newton's next step would be about the square of this one.
            if reach < 1e-6 and weights @ second > _SEPARATED * weights.sum():
                return coefficients
        return failed if guess is None else self.from_rows(rows, weights, bandwidth, None)

    def expand(self, rows: Floats, weights: Floats, moments: Floats, bandwidth: float) -> Expansion:
        regressors = np.delete(rows, 1, axis=0)
        information = (regressors * (weights * self.pieces(rows, moments)[1])) @ regressors.T
        return _BinaryExpansion(self, moments, scaled_inverse(information))


@dataclass(frozen=True)
class _BinaryExpansion:
    model: Binary
    coefficients: Floats
    bread: Floats

    def scores(self, rows: Floats) -> Floats:
        return np.delete(rows, 1, axis=0) * self.model.pieces(rows, self.coefficients)[0]

    def score_derivatives(
        self, rows: Floats, weights: Floats, tangents: Floats, moved: Ints
    ) -> Floats:
        first, second = self.model.pieces(rows, self.coefficients)
        derivatives = (
            -((rows * (weights * second)) @ tangents.T)
            * np.insert(self.coefficients, 1, 0.0)[moved]
        )
        derivatives[moved, np.arange(len(moved))] += tangents @ (weights * first)
        return np.delete(derivatives, 1, axis=0)


Iterative = Quantiles | Binary | ScoredRows
