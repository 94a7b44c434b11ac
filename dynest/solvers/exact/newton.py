"""The fixed point of the Bellman operator T in an infinite horizon, by Newton-Kantorovich steps.

    V <- V + (I - beta sum_j P_j F_j)^-1 (T V - V)

Rust (1987). Here a step is one of policy iteration, and so converges from any start (Puterman and
Brumelle, 1979). Once the residual is below the tolerance, relative to the value of one period, one
more step squares the error. Derivatives come from the implicit function theorem, with the same
matrix, and a gradient from its transpose. V is kept as a level and each state's gap to it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.faults import Fault, InfeasibleError
from dynest.numerics.discounted_sums import EXACTLY, DiscountedSystem, ReducedSystem
from dynest.runtime.warm import Snapshot
from dynest.solvers.bellman import BellmanOperator, ExpectedMaximum, PeriodSolution
from dynest.solvers.exact.adjoint import pull_back_continuation
from dynest.solvers.exact.solver import ExactSolver, ReversedContinuation
from dynest.solvers.fused_logit import FusedPeriod, FusedStep
from dynest.solvers.inputs import SolverInputs
from dynest.solvers.interface import Continuation, Need
from dynest.solvers.listed import LocatedStates
from dynest.spec.names import Point
from dynest.statespace.reachable import StateSpace

DEFAULT_TOLERANCE = 1e-9
MAX_NEWTON_STEPS = 500
_NOISE = 1e-4
_LARGE_SPACE = 2000
_MOST_INEXACT_STEPS, _ROUGHEST = 15, 1e-3


@dataclass(frozen=True)
class _WarmStart:
    """A solution from which to guess the next. Checkpoints hold these fields by name."""

    free: Floats
    gaps: Floats
    level: float
    slopes: Floats | None
    point: Floats | None = None
    """All parameters' values, the fixed ones too."""

    def guess(self, free: Floats) -> tuple[Floats, float]:
        if self.slopes is None or not np.isfinite(self.slopes).all():
            return self.gaps, self.level
        return self.gaps + self.slopes @ (free - self.free), self.level


def _forcing_term(error: float, step: int) -> float:
    """How roughly an iterative method may solve for a step: no better than Newton's own error, or
    than rounding, will leave it."""
    if step >= _MOST_INEXACT_STEPS or not error > 0:
        return EXACTLY
    return min(max(0.01 * error, 1e-15 / error), _ROUGHEST)


class NewtonKantorovich(ExactSolver):
    def __init__(self, inputs: SolverInputs, space: StateSpace, free: Sequence[str] = ()) -> None:
        super().__init__(inputs, space, free)
        self.tolerance = inputs.settings.tolerance or DEFAULT_TOLERANCE
        layer = space.layers[0]
        assert layer.successor is not None
        self._system: DiscountedSystem | ReducedSystem = (
            ReducedSystem(layer.successor, layer.targets.mean, self.journal)
            if layer.targets
            else DiscountedSystem(layer.successor, layer.held, self.journal)
        )
        self.forget()

    def forget(self) -> None:
        self._last = _WarmStart(np.zeros(0), np.zeros(self.space.layers[0].size), 0.0, None)
        self._system.forget()

    def memory(self) -> Snapshot:
        last = {key: np.asarray(x) for key, x in vars(self._last).items() if x is not None}
        return {**last, "krylov": np.array(self._system.try_krylov)}

    def recall(self, memory: Snapshot) -> None:
        self.forget()
        if memory:
            level, self._system.try_krylov = float(memory["level"]), bool(memory["krylov"])
            known = (memory.get("slopes"), memory.get("point"))
            self._last = _WarmStart(memory["free"], memory["gaps"], level, *known)

    def periods(self, point: Point, with_derivatives: bool = False) -> Iterator[PeriodSolution]:
        self.primitives.parameter_checks.enforce(point)
        yield self._fixed_point(point, with_derivatives)

    @property
    def has_adjoint(self) -> bool:
        return isinstance(self._system, DiscountedSystem) and self.size > _LARGE_SPACE

    def continuation(self, point: Point, located: LocatedStates, need: Need) -> Continuation:
        if need != "gradient" or not self.has_adjoint:
            return super().continuation(point, located, need)
        solved = next(self.periods(point))
        found = ReversedContinuation(located, partial(self._gradient, solved.operator, self._last))
        found.keep_of(solved)
        return found

    def _gradient(
        self,
        operator: BellmanOperator,
        at: _WarmStart,
        states: Mapping[int, Ints],
        weights: Mapping[int, Floats],
    ) -> Floats:
        """By one solution of the transposed system, in place of one for each parameter."""
        part = BellmanOperator(self.primitives, operator.layer.part(states[0]), 0, operator.point)
        on_gaps = np.zeros(len(at.gaps))
        gradient = pull_back_continuation(part, at.gaps, weights[0], on_gaps)
        fused = self.fused and self.fused.step(operator, at.gaps, with_shares=True)
        emax = fused or operator.emax(operator.continuation(at.gaps))
        assert operator.expectation is not None
        flows = operator.expectation.flows(operator.discounted(emax.shares))
        impatience = np.ones(len(on_gaps)) - np.ravel(operator.discount)
        mass = self._system.factored(flows, impatience).solve_transposed(on_gaps[:, None])[:, 0]
        return gradient + mass @ self._direct_derivatives(operator, emax, at.gaps, at.level, None)

    def _fixed_point(self, point: Point, with_derivatives: bool) -> PeriodSolution:
        operator = BellmanOperator(self.primitives, self.space.layers[0], 0, point, keep=True)
        assert operator.expectation is not None
        if (mean := operator.expectation.mean) is not None:  # parameters may move the successors
            self._system = ReducedSystem(operator.expectation.successor, mean, self.journal)
        last, whole = self._last, np.array([point[key] for key in sorted(point)])
        if not with_derivatives and last.point is not None and np.array_equal(whole, last.point):
            return PeriodSolution(
                0, operator, last.gaps + last.level, operator.continuation(last.gaps), None
            )
        impatience = np.ones(operator.layer.size) - np.ravel(operator.discount)
        free = np.array([point[key] for key in self.primitives.free])
        gaps, level = self._last.guess(free)
        for step in range(MAX_NEWTON_STEPS):
            fused = self.fused and self.fused.step(operator, gaps, with_shares=True)
            emax = fused or operator.emax(operator.continuation(gaps))
            right = (emax.values - gaps - impatience * level)[:, None]
            # Types that never meet have levels far apart, which must not loosen the test.
            size = (
                np.abs(right[:, 0] + impatience * (gaps + level)).max()
                + _NOISE * np.abs(gaps).max()
            )
            error = np.abs(right).max() / max(size, 1e-300)
            done = error <= self.tolerance
            if done and with_derivatives:
                # The last step and the derivatives share one factorization.
                direct = None if fused else operator.continuation_derivatives(gaps, None)
                own = self._direct_derivatives(operator, emax, gaps, level, direct)
                right = np.hstack([right, own])
            flows = operator.expectation.flows(operator.discounted(emax.shares))
            steps, rises = self._system.solve(flows, impatience, right, _forcing_term(error, step))
            gaps, level = gaps + steps[:, 0], level + rises[0]
            if done:
                break
        else:
            message = (
                f"the Bellman equation was not solved in {MAX_NEWTON_STEPS} Newton steps: "
                f"its relative residual is still {error:.1e}"
            )
            hint = "Lower the discount, or raise solution.tolerance."
            raise InfeasibleError(Fault(message, self.primitives.structure.place, hint))
        slopes = steps[:, 1:].copy() if with_derivatives else None
        self._last = _WarmStart(free, gaps, level, slopes, whole)
        if fused:
            return FusedPeriod(operator, 0, gaps + level, slopes, (gaps, slopes))
        derivatives = None
        if with_derivatives:
            derivatives = direct + np.asarray(operator.discount)[..., None] * operator.expected(
                steps[:, 1:]
            )
        continuation = operator.continuation(gaps)
        return PeriodSolution(0, operator, gaps + level, continuation, derivatives, slopes)

    def _direct_derivatives(
        self,
        operator: BellmanOperator,
        emax: ExpectedMaximum | FusedStep,
        gaps: Floats,
        level: float,
        direct: Floats | None,
    ) -> Floats:
        """The operator's derivatives with the values held fixed. `direct` has those of the
        continuation values, if they are at hand."""
        if isinstance(emax, FusedStep):
            assert self.fused is not None
            step = self.fused.step(operator, gaps, np.zeros((len(gaps), len(self.free))))
            assert step is not None
            derivatives = step.derivatives
        elif direct is not None:
            derivatives = operator.total_derivatives(emax, direct)
        else:
            derivatives = operator.direct_derivatives(emax.continuation, emax)[1]
            reached = gaps[operator.layer.successor]
            operator.add_direct_derivatives(derivatives, emax.shares, reached)
        for _, column, derivative in self.primitives.discount_jacobian(operator.bindings):
            derivatives[:, column] += level * np.ravel(derivative)
        return derivatives
