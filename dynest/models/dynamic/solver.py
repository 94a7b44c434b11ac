"""Solve the Bellman equation, with exact derivatives in the parameters if asked.

A finite horizon is solved backwards from its last period, and derivatives go back with the
values. An infinite one is solved by Newton's method, which here is policy iteration and so
converges from any start (Puterman and Brumelle, 1979). Once the residual is below the tolerance,
relative to the value of one period, it takes one more step, which squares the error.
Derivatives come from the implicit function theorem.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Fault, InfeasibleError
from dynest.models.dynamic.bellman import Average, Bellman, Stage
from dynest.models.dynamic.linear import PolicySystem
from dynest.models.dynamic.space import Space
from dynest.models.dynamic.structure import Structure
from dynest.models.names import Point
from dynest.runtime.warm import Snapshot

DEFAULT_TOLERANCE = 1e-9
MAX_NEWTON_STEPS = 500
_NOISE = 1e-4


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


@dataclass(frozen=True)
class _Start:
    """A stationary solution, from which to guess the next."""

    free: Floats
    gaps: Floats
    level: float
    slopes: Floats | None

    def guess(self, free: Floats) -> tuple[Floats, float]:
        if self.slopes is None or not np.isfinite(self.slopes).all():
            return self.gaps, self.level
        return self.gaps + self.slopes @ (free - self.free), self.level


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
        self._last = _Start(np.zeros(0), np.zeros(self.space.layers[0].size), 0.0, None)
        if self._system is not None:
            self._system.forget()

    def memory(self) -> Snapshot:
        if self._system is None:
            return {}
        last = {key: np.asarray(x) for key, x in vars(self._last).items() if x is not None}
        return {**last, "krylov": np.array(self._system.try_krylov)}

    def recall(self, memory: Snapshot) -> None:
        self.forget()
        if memory and self._system is not None:
            level, self._system.try_krylov = float(memory["level"]), bool(memory["krylov"])
            self._last = _Start(memory["free"], memory["gaps"], level, memory.get("slopes"))

    def sweep(self, point: Point, with_slopes: bool = False) -> Iterator[Solved]:
        """Each period from the last to the first. Only one is held in memory."""
        self.bellman.parameter_checks.enforce(point)
        if self._system is None:
            yield from self._backwards(point, with_slopes)
        else:
            yield self._stationary(self._system, point, with_slopes)

    def continuations(self, point: Point, last_period: int) -> dict[int, Floats]:
        """By layer, as far as a simulation needs them."""
        last = last_period if self._system is None else 0
        return {each.period: each.continuation for each in self.sweep(point) if each.period <= last}

    def _backwards(self, point: Point, with_slopes: bool) -> Iterator[Solved]:
        values, slopes = np.zeros(0), np.zeros((0, len(self.bellman.free)))
        stage = None
        for period, layer in reversed(list(enumerate(self.space.layers))):
            if stage is not None and stage.layer is layer and not self.bellman.varies_by_period:
                stage.move_to(period)
            else:
                stage = Stage(self.bellman, layer, period, point, self.space.is_shared(period))
            continuation, following_slopes = stage.continuation(values), None
            if with_slopes:
                following_slopes = stage.continuation_slopes(values, slopes)
                average = stage.average(continuation)
                values, slopes = average.values, stage.total_slopes(average, following_slopes)
            else:
                values = stage.values(continuation)
            require_finite(values, period, self.bellman.structure)
            yield Solved(period, stage, values, continuation, following_slopes)

    def _stationary(self, system: PolicySystem, point: Point, with_slopes: bool) -> Solved:
        stage = Stage(self.bellman, self.space.layers[0], 0, point, keep=True)
        impatience = np.ones(stage.layer.size) - np.ravel(stage.discount)
        free = np.array([point[key] for key in self.bellman.free])
        gaps, level = self._last.guess(free)
        for _ in range(MAX_NEWTON_STEPS):
            average = stage.average(stage.continuation(gaps))
            right = (average.values - gaps - impatience * level)[:, None]
            # Types that never meet have levels far apart, which must not loosen the test.
            size = (
                np.abs(right[:, 0] + impatience * (gaps + level)).max()
                + _NOISE * np.abs(gaps).max()
            )
            error = np.abs(right).max() / max(size, 1e-300)
            done = error <= self.tolerance
            if done and with_slopes:
                # The last step and the derivatives share one factorization.
                direct = stage.continuation_slopes(gaps, None)
                right = np.hstack([right, self._direct_slopes(stage, average, direct, level)])
            steps, rises = system.solve(stage.flows(average.shares), impatience, right)
            gaps, level = gaps + steps[:, 0], level + rises[0]
            if done:
                break
        else:
            message = (
                f"the Bellman equation was not solved in {MAX_NEWTON_STEPS} Newton steps: "
                f"its relative residual is still {error:.1e}"
            )
            hint = "Lower the discount, or raise solution.tolerance."
            raise InfeasibleError(Fault(message, self.bellman.structure.place, hint))
        self._last = _Start(free, gaps, level, steps[:, 1:].copy() if with_slopes else None)
        slopes = None
        if with_slopes:
            slopes = direct + np.asarray(stage.discount)[..., None] * stage.expected(steps[:, 1:])
        return Solved(0, stage, gaps + level, stage.continuation(gaps), slopes)

    def _direct_slopes(
        self, stage: Stage, average: Average, direct: Floats, level: float
    ) -> Floats:
        """The operator's derivatives with the values held fixed."""
        slopes = stage.total_slopes(average, direct)
        for _, column, slope in self.bellman.table_slopes[0](stage.bindings):
            slopes[:, column] += level * np.ravel(slope)
        return slopes


def require_finite(values: Floats, period: int, structure: Structure) -> None:
    if not np.isfinite(values).all():
        message = f"the values overflow in period {period}"
        hint = "Rescale the payoffs, or keep the discount from exceeding 1."
        raise InfeasibleError(Fault(message, structure.place, hint))
