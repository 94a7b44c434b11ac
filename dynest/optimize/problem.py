"""A criterion to minimize, seen through coordinates."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import InfeasibleError
from dynest.optimize.coordinates import Coordinates

NO_EFFECT = 1e-20
"""A parameter has no effect if its information for each observation, in relative units, is less."""
COLLINEAR = 1e-11
"""A direction is flat if its eigenvalue in the information's correlation matrix is less."""


@dataclass(frozen=True)
class Slope:
    """`curvature` is positive semidefinite and stands in for the Hessian: for a likelihood, the
    outer product of the scores."""

    value: float
    gradient: Floats
    curvature: Floats
    squares: "Squares | None" = None


@dataclass(frozen=True)
class Squares:
    """What a sum of squares knows besides. `noise` is the sampling covariance of its gradient."""

    residuals: Floats
    jacobian: Floats
    noise: Floats
    of_moments: Floats
    """The derivatives of the moments themselves, before weighting."""


@dataclass(frozen=True)
class Precision:
    """A search aims at a gradient measure below `aim`, and has converged below `passes`."""

    aim: float = 1e-10
    passes: float = 1e-6
    is_rough: bool = False
    """Whether the criterion has jumps, so that its slopes hold only over wide steps."""
    has_kinks: bool = False
    """Whether its gradient has tiny jumps, so that second derivatives hold only over wide ones."""


KINKED = Precision(1e-5, 1e-3, has_kinks=True)


class Criterion(Protocol):
    """Takes all parameters' values; derivatives are in the free ones."""

    size: float
    """The number of observations, weighted."""
    unit: float
    """The weight of an average observation."""

    precision: Precision

    def value(self, values: Floats) -> float: ...

    def slope(self, values: Floats) -> Slope: ...


@runtime_checkable
class LeastSquares(Protocol):
    def residuals(self, values: Floats) -> Floats: ...


@runtime_checkable
class HasGradient(Protocol):
    """A criterion whose gradient comes sooner without its curvature."""

    def gradient(self, values: Floats) -> Floats: ...


class Turn(IntEnum):
    GOING, SETTLED, STUCK = range(3)


@runtime_checkable
class Changing(Protocol):
    """A criterion that is updated after each minimum, until the updates settle."""

    def advance(self, values: Floats) -> Turn: ...

    def scatter(self, number: int) -> None:
        """Begin elsewhere, for one of several starts."""
        ...


CLOSE, STRAINED = 0.9, 0.5


@runtime_checkable
class Local(Protocol):
    """A criterion that is good only near its centre. A search moves the centre when closeness
    falls below `STRAINED`, and ends at a minimum that is `CLOSE`."""

    def centre_at(self, values: Floats | None) -> None:
        """None ends a search, and leaves the centre where it is."""
        ...

    def closeness(self, values: Floats) -> float: ...


class Problem:
    def __init__(self, criterion: Criterion, coordinates: Coordinates) -> None:
        self.criterion = criterion
        self.coordinates = coordinates
        self.evaluations = 0

    def inside(self, x: Floats) -> Floats:
        return np.clip(x, self.coordinates.lower, self.coordinates.upper)

    def value(self, x: Floats) -> float:
        """Infinite where the model is undefined."""
        self.evaluations += 1
        try:
            value = self.criterion.value(self.coordinates.values(self.inside(x)))
        except InfeasibleError:
            return np.inf
        return value if np.isfinite(value) else np.inf

    def residuals(self, x: Floats) -> Floats | None:
        """Of a sum of squares; None where the model is undefined."""
        assert isinstance(self.criterion, LeastSquares)
        self.evaluations += 1
        try:
            residuals = self.criterion.residuals(self.coordinates.values(self.inside(x)))
        except InfeasibleError:
            return None
        return residuals if np.isfinite(residuals).all() else None

    def at(self, x: Floats) -> "Position | None":
        """None where the model or its gradient is undefined."""
        self.evaluations += 1
        x = self.inside(x)
        try:
            position = self.position(x, self.criterion.slope(self.coordinates.values(x)))
        except InfeasibleError:
            return None
        return position if np.isfinite(position.value + position.curvature.sum()) else None

    def gradient(self, x: Floats) -> Floats | None:
        """In the coordinates; None where it is undefined."""
        if not isinstance(self.criterion, HasGradient):
            return None if (position := self.at(x)) is None else position.gradient
        try:
            found = self.criterion.gradient(self.coordinates.values(x)) @ self.coordinates.jacobian(
                x
            )
        except InfeasibleError:
            return None
        return found if np.isfinite(found).all() else None

    def position(self, x: Floats, slope: Slope) -> "Position":
        jacobian = self.coordinates.jacobian(x)
        curvature = jacobian.T @ slope.curvature @ jacobian
        return Position(self, x, slope, slope.value, slope.gradient @ jacobian, curvature)


@dataclass(frozen=True)
class Position:
    """A point of a search, with derivatives in the coordinates."""

    problem: Problem
    x: Floats
    slope: Slope
    value: float
    gradient: Floats
    curvature: Floats

    @property
    def values(self) -> Floats:
        return self.problem.coordinates.values(self.x)

    @cached_property
    def effective(self) -> Flags:
        relative = np.diag(self.curvature) * np.maximum(np.abs(self.x), 1.0) ** 2
        return relative > NO_EFFECT * self.problem.criterion.size

    @cached_property
    def scale(self) -> Floats:
        """About one standard error of each coordinate, the others held fixed."""
        information = np.diag(self.curvature) / self.problem.criterion.unit
        fallback = np.maximum(np.abs(self.x), 1.0)
        return np.where(self.effective, 1 / np.sqrt(np.abs(information) + 1e-300), fallback)

    @cached_property
    def held(self) -> Flags:
        """On a bound, with the gradient pressing against it."""
        bounds = self.problem.coordinates
        return ((self.x <= bounds.lower) & (self.gradient >= 0)) | (
            (self.x >= bounds.upper) & (self.gradient <= 0)
        )

    @cached_property
    def measure(self) -> float:
        """g' H^-1 g, with H the gradient's covariance: about the squared distance to the optimum,
        in standard errors."""
        noise = self.curvature * self.problem.criterion.unit
        if self.slope.squares is not None:
            jacobian = self.problem.coordinates.jacobian(self.x)
            noise = jacobian.T @ self.slope.squares.noise @ jacobian
        moving = self.effective & ~self.held & (np.diag(noise) > 0)
        scale = np.diag(noise)[moving] ** -0.5
        sizes, directions = np.linalg.eigh(noise[moving][:, moving] * np.outer(scale, scale))
        along = (self.gradient[moving] * scale) @ directions
        return float((along**2 / sizes)[sizes > COLLINEAR].sum())
