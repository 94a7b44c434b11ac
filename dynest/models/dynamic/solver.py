"""Solve the Bellman equation, with exact derivatives in the parameters if asked.

A finite horizon is solved backwards from its last period, and derivatives go back with the
values. An infinite one is solved by Newton's method, which here is policy iteration and so
converges from any start (Puterman and Brumelle, 1979). It stops when two residuals in a row are
below the tolerance, relative to the spread of the values, or one is at rounding error.
Derivatives then come from the implicit function theorem.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Fault, InfeasibleError
from dynest.models.dynamic.bellman import Average, Bellman, Stage
from dynest.models.dynamic.linear import PolicySystem
from dynest.models.dynamic.space import Space
from dynest.models.names import Point

DEFAULT_TOLERANCE = 1e-10
MAX_NEWTON_STEPS = 500
_ROUNDING = 2e-15


@dataclass(frozen=True)
class Solved:
    """One period's solution, or the stationary one.

    `continuation` is beta E V' on (choice, state, offer), up to a term that all choices share.
    """

    period: int
    stage: Stage
    values: Floats
    continuation: Floats
    slopes: Floats | None
    """Of `continuation`, with the parameter on a last axis."""

    def probabilities(self) -> Floats:
        """(choice, state)."""
        return self.stage.average(self.continuation).shares.sum(axis=2)


class Solver:
    def __init__(self, bellman: Bellman, space: Space, tolerance: float | None) -> None:
        self.bellman = bellman
        self.space = space
        self.tolerance = tolerance or DEFAULT_TOLERANCE
        successor = space.layers[0].successor
        stationary = bellman.structure.horizon is None
        self._system = PolicySystem(successor) if stationary and successor is not None else None
        self.forget()

    def forget(self) -> None:
        """Drop the last solution, from which the next search would start."""
        self._gaps, self._level = np.zeros(self.space.layers[0].size), 0.0

    def sweep(self, point: Point, with_slopes: bool = False) -> Iterator[Solved]:
        """Each period from the last to the first. Only one is held in memory."""
        self.bellman.parameter_checks.enforce(point)
        if self._system is None:
            yield from self._backwards(point, with_slopes)
        else:
            yield self._stationary(self._system, point, with_slopes)

    def _backwards(self, point: Point, with_slopes: bool) -> Iterator[Solved]:
        values, slopes = np.zeros(0), np.zeros((0, len(self.bellman.free)))
        stage = None
        for period, layer in reversed(list(enumerate(self.space.layers))):
            if stage is not None and stage.layer is layer and not self.bellman.varies_by_period:
                stage.move_to(period)
            else:
                stage = Stage(self.bellman, layer, period, point)
            continuation, following_slopes = stage.continuation(values), None
            if with_slopes:
                following_slopes = stage.continuation_slopes(values, slopes)
                average = stage.average(continuation, with_slopes=True)
                values, slopes = average.values, stage.total_slopes(average, following_slopes)
            else:
                values = stage.values(continuation)
            yield Solved(period, stage, values, continuation, following_slopes)

    def _stationary(self, system: PolicySystem, point: Point, with_slopes: bool) -> Solved:
        stage = Stage(self.bellman, self.space.layers[0], 0, point)
        impatience = 1 - np.broadcast_to(stage.discount, (stage.layer.size, 1))[:, 0]
        gaps, level, previous = self._gaps, self._level, np.inf
        for _ in range(MAX_NEWTON_STEPS):
            continuation = stage.continuation(gaps)
            average = stage.average(continuation)
            residual = average.values - gaps - impatience * level
            error = np.abs(residual).max() / max(
                np.abs(average.values).max(), np.abs(gaps).max(), 1e-300
            )
            if error <= _ROUNDING or max(error, previous) <= self.tolerance:
                break
            step, rise = system.solve(_flows(stage, average), impatience, residual[:, None])
            gaps, level, previous = gaps + step[:, 0], level + rise[0], error
        else:
            message = (
                f"the Bellman equation was not solved in {MAX_NEWTON_STEPS} Newton steps: "
                f"its relative residual is still {error:.1e}"
            )
            hint = "Lower the discount, or raise solution.tolerance."
            raise InfeasibleError(Fault(message, self.bellman.structure.place, hint))
        self._gaps, self._level = gaps, level
        slopes = (
            self._implicit_slopes(system, stage, continuation, impatience) if with_slopes else None
        )
        return Solved(0, stage, gaps + level, continuation, slopes)

    def _implicit_slopes(
        self, system: PolicySystem, stage: Stage, continuation: Floats, impatience: Floats
    ) -> Floats:
        average = stage.average(continuation, with_slopes=True)
        direct = stage.continuation_slopes(self._gaps, np.zeros_like(average.slopes))
        right = stage.total_slopes(average, direct)
        for _, column, slope in self.bellman.table_slopes[0](stage.bindings):
            right[:, column] += self._level * np.ravel(slope)
        gaps, _ = system.solve(_flows(stage, average), impatience, right)
        return direct + np.asarray(stage.discount)[..., None] * stage.expected(gaps)


def _flows(stage: Stage, average: Average) -> Floats:
    flows = (stage.moving(average.shares) * stage.discount)[..., None]
    return flows if stage.branch_weights is None else flows * stage.branch_weights
