"""Statistics that are functions of weighted cross-products: means, spreads, correlations, OLS.

    products = sum over rows of w x x',      with x a row's variables after a leading 1

`products` may have leading axes, for many cells or resamples at once. `size` is the number of rows
behind it, for the usual degrees-of-freedom corrections; it is infinite for simulated copies.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.operations import Numbers

COLLINEAR = 1e-10
_CONSTANT = 1e-13


class Expansion(Protocol):
    """A statistic to first order: it moves by `bread` times the change in the weighted scores."""

    @property
    def bread(self) -> Floats: ...

    def scores(self, rows: Floats) -> Floats:
        """(score, row), from rows (1 and variables, row)."""
        ...

    def score_derivatives(
        self, rows: Floats, weights: Floats, tangents: Floats, moved: Ints
    ) -> Floats:
        """(score, tangent): how the weighted scores move if variable `moved[t]` of each row
        moves by `tangents[t]`."""
        ...


class Linear(Protocol):
    def from_products(self, products: Floats, size: Numbers) -> Floats: ...

    def expand(self, products: Floats) -> Expansion: ...


@dataclass(frozen=True)
class Bilinear:
    """Scores of the form (left x) * (right x)."""

    left: Floats
    right: Floats
    bread: Floats

    def scores(self, rows: Floats) -> Floats:
        scores = self.left @ rows
        scores *= self.right @ rows
        return scores

    def score_derivatives(
        self, rows: Floats, weights: Floats, tangents: Floats, moved: Ints
    ) -> Floats:
        crossed = (rows * weights) @ tangents.T
        return self.left[:, moved] * (self.right @ crossed) + self.right[:, moved] * (
            self.left @ crossed
        )

    def through_products(self, derivatives: Floats) -> Floats:
        """(moment, parameter), from the products' derivatives on (parameter, column, column)."""
        cells = (self.left[:, :, None] * self.right[:, None]).reshape(len(self.left), -1)
        return self.bread @ (cells @ derivatives.reshape(len(derivatives), cells.shape[1]).T)


def _centred(products: Floats) -> tuple[Floats, Floats]:
    """Means and covariances. A variable that is constant but for rounding has variance 0."""
    scaled = products / products[..., :1, :1]
    means = scaled[..., 0, 1:]
    covariances = scaled[..., 1:, 1:] - means[..., :, None] * means[..., None, :]
    varies = np.diagonal(covariances, 0, -1, -2) > _CONSTANT * means**2
    return means, covariances * (varies[..., :, None] & varies[..., None, :])


def correction(size: Numbers, lost: int) -> Floats:
    """size / (size - lost), on a new last axis; NaN if no degree of freedom is left."""
    return np.where(size > lost + 1e-9, 1 / (1 - lost / size), np.nan)[..., None]


def _deviations(products: Floats) -> Floats:
    """The matrix that takes x to 1 and the variables' deviations from their means."""
    matrix = np.eye(len(products))
    matrix[1:, 0] = -products[0, 1:] / products[0, 0]
    return matrix


@dataclass(frozen=True)
class Means:
    def from_products(self, products: Floats, size: Numbers) -> Floats:
        return products[..., 0, 1:] / products[..., 0, :1]

    def expand(self, products: Floats) -> Expansion:
        deviations = _deviations(products)
        count = len(products) - 1
        return Bilinear(deviations[1:], deviations[[0] * count], np.eye(count) / products[0, 0])


@dataclass(frozen=True)
class Spread:
    """`kind` is sd, variance, covariance or correlation."""

    kind: str

    def _pairs(self, count: int) -> tuple[list[int], list[int]]:
        pairs = list(combinations(range(count), 2)) or [(0, 0)]
        return [a for a, _ in pairs], [b for _, b in pairs]

    def from_products(self, products: Floats, size: Numbers) -> Floats:
        _, covariances = _centred(products)
        a, b = self._pairs(covariances.shape[-1])
        if self.kind == "correlation":
            return covariances[..., a, b] / np.sqrt(covariances[..., a, a] * covariances[..., b, b])
        unbiased = covariances[..., a, b] * correction(size, 1)
        return np.sqrt(unbiased) if self.kind == "sd" else unbiased

    def expand(self, products: Floats) -> Expansion:
        (_, covariances), count = _centred(products), len(products) - 1
        a, b = self._pairs(count)
        own, pairs = list(range(count)), np.arange(len(a))
        # In the covariances of the pairs, then in the variances.
        derivatives = np.eye(len(a), len(a) + count)
        if self.kind == "sd":
            derivatives /= 2 * np.sqrt(covariances[0, 0])
        if self.kind == "correlation":
            derivatives /= np.sqrt(covariances[a, a] * covariances[b, b])[:, None]
            for side in (a, b):
                derivatives[pairs, len(a) + np.array(side)] = -self.from_products(
                    products, np.inf
                ) / (2 * covariances[side, side])
        deviations, levels = _deviations(products), covariances[[*a, *own], [*b, *own]]
        left, right = (deviations[[*(n + 1 for n in (*side, *own)), 0]] for side in (a, b))
        return Bilinear(
            left, right, np.column_stack([derivatives, -derivatives @ levels]) / products[0, 0]
        )


@dataclass(frozen=True)
class Ols:
    """The first variable on a constant and the others."""

    residual_sd: bool

    def from_products(self, products: Floats, size: Numbers) -> Floats:
        means, covariances = _centred(products)
        sds = np.sqrt(np.diagonal(covariances, 0, -1, -2)[..., 1:])
        correlations = covariances[..., 1:, 1:] / (sds[..., :, None] * sds[..., None, :])
        identity = np.eye(sds.shape[-1])
        usable = np.isfinite(correlations).all(axis=(-1, -2))
        correlations = np.where(usable[..., None, None], correlations, identity)
        usable &= (np.linalg.eigvalsh(correlations) > COLLINEAR).all(axis=-1)
        correlations = np.where(usable[..., None, None], correlations, identity)
        slopes = (
            np.linalg.solve(correlations, (covariances[..., 1:, 0] / sds)[..., None])[..., 0] / sds
        )
        parts = [
            means[..., :1] - (slopes * means[..., 1:]).sum(axis=-1, keepdims=True),
            slopes,
        ]
        if self.residual_sd:
            left = covariances[..., 0, :1] - (slopes * covariances[..., 1:, 0]).sum(
                axis=-1, keepdims=True
            )
            left = np.where(left > _CONSTANT * covariances[..., 0, :1], left, 0.0)
            parts.append(np.sqrt(left * correction(size, means.shape[-1])))
        return np.where(usable[..., None], np.concatenate(parts, axis=-1), np.nan)

    def expand(self, products: Floats) -> Expansion:
        moments, count = self.from_products(products, np.inf), len(products) - 1
        regressors = np.delete(np.eye(count + 1), 1, axis=0)
        residual = np.eye(count + 1)[1] - moments[:count] @ regressors
        bread = scaled_inverse(regressors @ products @ regressors.T)
        if not self.residual_sd:
            return Bilinear(regressors, np.tile(residual, (count, 1)), bread)
        wide, sd = np.zeros((count + 1, count + 2)), moments[-1]
        wide[:count, :count], wide[-1, -2:] = bread, np.array([1 / sd, -sd]) / (2 * products[0, 0])
        left = np.vstack([regressors, residual, regressors[0]])
        return Bilinear(left, np.vstack([*[residual] * (count + 1), regressors[0]]), wide)


def scaled_inverse(matrix: Floats) -> Floats:
    scale = np.abs(np.outer(np.diag(matrix), np.diag(matrix))) ** -0.5
    return np.linalg.inv(matrix * scale) * scale


def collinear_regressors(products: Floats) -> list[int]:
    """Positions among the regressors of those that are constant or, failing that, collinear."""
    covariances = _centred(products)[1][1:, 1:]
    variances = np.diag(covariances)
    if not (variances > 0).all():
        return np.flatnonzero(~(variances > 0)).tolist()
    sizes, directions = np.linalg.eigh(covariances / np.sqrt(np.outer(variances, variances)))
    return np.flatnonzero((np.abs(directions[:, sizes <= COLLINEAR]) > 1e-4).any(axis=1)).tolist()
