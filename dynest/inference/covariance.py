"""Covariance matrices of estimates."""

import numpy as np

from dynest.arrays import Floats


def inverse(information: Floats, flat_directions: int = 0) -> Floats | None:
    """The inverse over all but the flattest directions; None if it is not positive definite.

    It is taken on the correlation scale, since parameters differ by many orders of magnitude.
    """
    diagonal = np.diag(information)
    if not np.all(diagonal > 0):
        return None
    scale = np.outer(diagonal, diagonal) ** -0.5
    sizes, directions = np.linalg.eigh(information * scale)
    kept = np.sort(np.argsort(np.abs(sizes))[flat_directions:])
    if not np.all(sizes[kept] > 0):
        return None
    return (directions[:, kept] / sizes[kept]) @ directions[:, kept].T * scale


def sandwich(bread: Floats, scores: Floats, weights: Floats) -> Floats:
    """Clustered by the rows of `scores`, whose weights are taken as sampling weights."""
    influence = (weights[:, None] * scores) @ bread
    return influence.T @ influence
