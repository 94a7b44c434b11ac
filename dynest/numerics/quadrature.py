"""Nodes and weights for integrating over independent standard normals.

    E f(e) = sum_n weight_n f(point_n)

The rule is a product of Gauss-Hermite rules, or quasi-Monte Carlo on a scrambled Halton set.
A latent trait's posterior is narrow in a long panel, and may lie anywhere. So its finer rules are
trapezoid rules, whose error in a smooth integrand falls exponentially with the number of nodes
(Trefethen and Weideman, 2014).
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtri

from dynest.arrays import Floats
from dynest.faults import Place, counted
from dynest.runtime.memory import require_memory
from dynest.runtime.streams import stream

DEFAULT_DRAWS = 500
DEFAULT_QUADRATURE = 15
NODES_BY_DIMENSIONS = (1, 15, 7, 5, 3)
"""On each axis, for the normal variables that move continuous states."""


@dataclass(frozen=True)
class Nodes:
    points: Floats
    """One row for each dimension."""
    weights: Floats


_hermite_rule = cache(hermegauss)


def gauss_hermite(dimensions: int, count: int) -> Nodes:
    """`count` nodes on each axis, so count^dimensions in all. The weights sum to 1."""
    points, weights = _hermite_rule(count)
    grid = np.indices((count,) * dimensions).reshape(dimensions, count**dimensions)
    return Nodes(points[grid], (weights / weights.sum())[grid].prod(axis=0))


def trapezoid(refinement: int) -> Nodes:
    """From 1 up, each has steps 1.6 times smaller than the last, and reaches further out."""
    step, reach = 0.6 / 1.6 ** (refinement - 1), min(5.5 + refinement / 2, 8.5)
    points = step * np.arange(-round(reach / step), round(reach / step) + 1)
    weights = np.exp(-0.5 * points**2)
    return Nodes(points[None], weights / weights.sum())


def more_nodes(count: int, times: int = 1) -> int:
    """Half as many again, so many times."""
    for _ in range(times):
        count += max(2, count // 2)
    return count


def quasi_random(dimensions: int, count: int, seed: int) -> Nodes:
    """A scrambled Halton set, with one point in each of `count` equally likely slices of every
    axis, then adjusted to have mean 0 and the identity covariance exactly.

    SciPy has Halton sets too, but importing them takes longer than most solutions.
    """
    slices = ndtri((np.arange(count) + 0.5) / count)
    points = np.empty((dimensions, count))
    for row, uniforms in zip(points, halton(dimensions, count, seed), strict=True):
        row[np.argsort(uniforms)] = slices
    if count > 4 * dimensions:
        variances, directions = np.linalg.eigh(points @ points.T / count)
        points = (directions / np.sqrt(variances)) @ directions.T @ points
    return Nodes(points, np.full(count, 1 / count))


def halton(dimensions: int, count: int, seed: int) -> Floats:
    """(dimension, point): scrambled, in the unit cube."""
    bases = enumerate(primes(dimensions))
    return np.array([_radical_inverse(count, x, stream(seed, "nodes", n)) for n, x in bases])


def _radical_inverse(count: int, base: int, random: np.random.Generator) -> Floats:
    rest, result, weight = np.arange(count) + random.integers(count), np.zeros(count), 1.0
    while rest.any():
        weight /= base
        rest, digit = np.divmod(rest, base)
        result += weight * random.permutation(base)[digit]
    return result


def primes(count: int) -> list[int]:
    found, candidate = list[int](), 2
    while len(found) < count:
        if all(candidate % prime for prime in found):
            found.append(candidate)
        candidate += 1
    return found


@dataclass(frozen=True)
class Integration:
    """The spec's settings for integrals over normal variables."""

    draws: int | None
    quadrature: int | None
    seed: int
    place: Place
    is_asked: bool = False
    """Whether `draws` was given for this very integral, and so must not be economized."""
    refinement: int = 0
    """How many times the rule for a latent trait has been made finer."""

    def over_shocks(self, dimensions: int) -> Nodes:
        by_rule = self.draws is None and self.quadrature is not None
        count = (self.quadrature or 0) ** dimensions if by_rule else self.draws or DEFAULT_DRAWS
        if dimensions == 0:
            return Nodes(np.zeros((0, 1)), np.ones(1))
        subject = f"{count:,} nodes for {counted(dimensions, 'normal shock')}"
        require_memory(count * 200.0 * dimensions, subject, self.place, "Use fewer 'draws'.")
        if by_rule:
            return gauss_hermite(dimensions, self.quadrature or 0)
        return quasi_random(dimensions, count, self.seed)

    def over_trait(self) -> Nodes:
        if self.quadrature or not self.refinement:
            return gauss_hermite(1, self.quadrature or DEFAULT_QUADRATURE)
        return trapezoid(self.refinement)
