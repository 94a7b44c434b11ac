"""One period's decision rule: conditional values and controls in any states, and their Emax."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.formula.operations import Numbers
from dynest.shocks.family import NoTastes
from dynest.solvers.grids.points import EvaluationPoints
from dynest.solvers.grids.problem import AgentProblem, ChoiceLimits
from dynest.structure.variables import first_point

ConditionalValue = tuple[Numbers, Numbers, Numbers]
"""An alternative's value, its best control, and the value's slope along the main axis."""


@dataclass(frozen=True)
class ConditionalValues:
    """Arrays have the alternative before the points' axes. A value may be minus infinity."""

    available: Flags
    values: Floats
    controls: Floats
    slopes: Floats
    settings: list[Numbers]

    def rankable(self) -> tuple[Floats, Flags]:
        """Where all are minus infinity, those that are available count as equal."""
        all_infinite = (self.values == -np.inf).all(axis=0)
        if not all_infinite.any():
            return self.values, all_infinite
        tied = self.available | ~self.available.any(axis=0)
        return np.where(all_infinite & tied, 0.0, self.values), all_infinite


@dataclass(frozen=True)
class ExAnteValues:
    """`values` and `slopes` are (line, place). The rest is by shock too."""

    values: Floats
    slopes: Floats
    options: ConditionalValues
    shares: Numbers
    chances: Numbers


class DecisionRule(ABC):
    has_slopes = False
    cells_a_point = 1

    def __init__(self, problem: AgentProblem) -> None:
        self.problem = problem

    @abstractmethod
    def option(
        self,
        choice: int,
        points: EvaluationPoints,
        limits: ChoiceLimits,
        held: Floats | None,
    ) -> ConditionalValue:
        """With a control that is `held`, it may skip looking for the best."""

    def options(self, points: EvaluationPoints, held: Floats | None = None) -> ConditionalValues:
        problem, count = self.problem, len(self.problem.structure.alternatives)
        available = np.empty((count, *points.shape), dtype=bool)
        found = np.zeros((3, *available.shape))
        for choice in range(count):
            limits = problem.limits(choice, points)
            available[choice] = limits[0]
            if available[choice].any():
                own = None if held is None else held[choice]
                for table, x in zip(found, self.option(choice, points, limits, own), strict=True):
                    table[choice] = x
        if not available.all():
            if (stuck := points.needed & ~available.any(axis=0)).any():
                raise problem.no_choice(first_point(points.bindings, stuck))
            found[:, ~available] = np.array([[-np.inf], [0.0], [0.0]])
        return ConditionalValues(
            available, found[0], found[1], found[2], problem.tastes(points.bindings)
        )

    def expected(self, points: EvaluationPoints, held: Floats | None = None) -> ExAnteValues:
        spread, chances = self.problem.with_shocks(points)
        options = self.options(spread, held)
        return ex_ante(self.problem, options, chances, points.shape, self.has_slopes)


def ex_ante(
    problem: AgentProblem,
    options: ConditionalValues,
    chances: Numbers,
    shape: tuple[int, int, int],
    has_slopes: bool,
) -> ExAnteValues:
    """Over the taste shocks, and then over the others, at points of this shape."""
    family = problem.structure.family
    shares: Numbers
    if len(options.values) == 1 and isinstance(family, NoTastes):
        values, slopes, shares = options.values[0], options.slopes[0], np.float64(1)
    else:
        ranked, all_infinite = options.rankable()
        best = family.emax(ranked, options.settings)
        values, shares = np.where(all_infinite, -np.inf, best.result), best.in_values
        slopes = weighted(shares, options.slopes).sum(axis=0) if has_slopes else 0 * shares[0]
    values, slopes = (over_shocks(chances, x, shape) for x in (values, slopes))
    return ExAnteValues(values, slopes, options, shares, chances)


def weighted(weights: Numbers, values: Floats) -> Floats:
    """What has no weight does not count, even if it is infinite or undefined."""
    terms = weights * values
    return (
        terms
        if np.count_nonzero(weights) == np.size(weights)
        else np.where(weights == 0, 0.0, terms)
    )


def over_shocks(chances: Numbers, values: Floats, shape: tuple[int, int, int]) -> Floats:
    if np.ndim(chances) == 0:
        return values[:, 0]
    return weighted(chances, values).reshape(shape[0], -1, shape[2]).sum(axis=1)
