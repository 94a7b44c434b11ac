"""Backward induction: the Bellman operator applied once for each period, from the last.

    V_t = Emax_j [u_j + eps_j + beta F_j V_t+1],        V_T = 0

Derivatives go back with the values or, in a large model, come from the adjoint pass.
"""

from collections.abc import Iterator

import numpy as np

from dynest.solvers.bellman import PeriodSolution, require_finite
from dynest.solvers.exact.adjoint import Adjoint
from dynest.solvers.exact.solver import ExactSolver, ReversedContinuation
from dynest.solvers.fused_logit import FusedPeriod
from dynest.solvers.interface import Continuation, Need
from dynest.solvers.listed import LocatedStates
from dynest.spec.names import Point

_LARGE_SPACE = 20_000
"""In a smaller one, the adjoint's further passes cost more than they save."""


class BackwardInduction(ExactSolver):
    def periods(self, point: Point, with_derivatives: bool = False) -> Iterator[PeriodSolution]:
        self.primitives.parameter_checks.enforce(point)
        values, derivatives = np.zeros(0), np.zeros((0, len(self.primitives.free)))
        periods = range(len(self.space.layers))[::-1]
        for period, operator in zip(periods, self.operators(point, periods), strict=True):
            ahead = (values, derivatives if with_derivatives else None)
            if step := self.fused and self.fused.step(operator, *ahead):
                values, derivatives = step.values, step.derivatives
                own = derivatives if with_derivatives else None
                yield FusedPeriod(operator, period, values, own, ahead)
                continue
            if not with_derivatives and (found := operator.values_by_look_up(values)) is not None:
                yield FusedPeriod(operator, period, values := found, None, ahead)
                continue
            continuation, following_derivatives = operator.continuation(values), None
            if with_derivatives:
                following_derivatives = operator.continuation_derivatives(values, derivatives)
                emax = operator.emax(continuation)
                values, derivatives = (
                    emax.values,
                    operator.total_derivatives(emax, following_derivatives),
                )
            else:
                values = operator.values(continuation)
            require_finite(values, period, self.primitives.structure)
            yield PeriodSolution(
                period,
                operator,
                values,
                continuation,
                following_derivatives,
                derivatives if with_derivatives else None,
            )

    def continuation(self, point: Point, located: LocatedStates, need: Need) -> Continuation:
        # Without taste shocks most states are never reached, and need no derivatives.
        by_adjoint = need == "gradient" or (need == "scores" and self.primitives.kernel)
        if not (by_adjoint and self.has_adjoint):
            return super().continuation(point, located, need)
        adjoint = Adjoint(self, point)
        found, first = ReversedContinuation(located, adjoint.gradient), min(located.states)
        for solved in self.periods(point):
            adjoint.values[solved.period] = solved.values
            found.keep_of(solved)
            if solved.period == first:
                break
        if need == "scores":
            found.derivatives = adjoint.continuation_derivatives(located.states)
        return found

    @property
    def has_adjoint(self) -> bool:
        return self.size > _LARGE_SPACE and not self.space.layers[0].targets
