"""The endogenous grid method where every period poses the same problem.

Only the marginal values then change from one period to the one before. On a small grid, working
out the formulas again would take most of the time.
"""

from copy import copy

import numpy as np

from dynest.formula.expr import variables_of
from dynest.solvers.grids.decision_rule import DecisionRule, over_shocks, weighted
from dynest.solvers.grids.endogenous_grid import FoldedError, SolvingRule
from dynest.solvers.grids.grids import Grids
from dynest.solvers.grids.interpolant import NOTHING, Interpolant, raised
from dynest.solvers.grids.points import BLOCK_CELLS, EvaluationPoints
from dynest.spec.names import PERIOD


def is_time_invariant(grids: Grids) -> bool:
    problem, structure = grids.problem, grids.problem.structure
    first = structure.alternatives[0]
    formulas = [first.payoff, first.available, *problem.ends(0), *problem.ahead(0)]
    formulas += [*structure.normals.values(), *structure.correlations.values()]
    formulas += [each.probability for each in problem.offers]
    formulas += [each.holds for each in structure.requirements]
    formulas += [end for grid in problem.grids.values() for end in (grid.start, grid.stop)]
    return len({*grids.discrete_states}) == 1 and PERIOD not in variables_of(formulas)


class TimeInvariantStep:
    """Of a rule with one alternative and no values, at the points of its period's interpolant."""

    def __init__(
        self, rule: SolvingRule, points: EvaluationPoints, interpolant: Interpolant
    ) -> None:
        problem, formulas = rule.problem, rule.method.formulas[0]
        self.rule, self.points, self.grid = rule, points, interpolant.grid
        allowed, self.bequest = formulas.saving(rule.points.bindings)
        chance, growth, self.ahead = rule.moves(0, rule.points, allowed, interpolant.grid.discrete)
        self.returns = chance * growth + np.zeros(self.ahead.queries[0])
        spread, self.chances = problem.with_shocks(points)
        self.budgets = rule.budgets(0, spread, problem.limits(0, spread))
        (self.means_slope,) = formulas.means_slope({**spread.bindings, **rule.constants})
        self.shape = (rule.grid.n_lines, 1, len(rule.grid.knots))

    @classmethod
    def of(
        cls, rule: DecisionRule, points: EvaluationPoints, interpolant: Interpolant
    ) -> "TimeInvariantStep | None":
        if not isinstance(rule, SolvingRule) or rule.with_values:
            return None
        cells = interpolant.slopes.size * rule.problem.n_shocks * rule.problem.n_events
        return cls(rule, points, interpolant) if cells <= BLOCK_CELLS else None

    def step(self, following: Interpolant) -> tuple[DecisionRule, Interpolant] | None:
        """None if something is undefined, which is for the general path to explain."""
        rule, power, kernels = copy(self.rule), self.rule.power, following.kernels
        later = raised(following.inverse(self.ahead), -power)
        slopes = np.empty(self.shape)
        slopes[...] = self.bequest + np.einsum("lek,lek->lk", self.returns, later)[:, None]
        if not slopes.min() >= 0:
            return None
        inverses = raised(slopes[:, 0], -1 / power)
        rule.savings = [Interpolant(kernels, rule.grid, NOTHING, NOTHING, inverses)]
        found, lacking = rule.savings[0].divide(self.budgets, power)
        if lacking:
            raise FoldedError
        slopes = weighted(self.means_slope, raised(found[1], -power))
        slopes = over_shocks(self.chances, slopes, self.points.shape)
        return rule, Interpolant(kernels, self.grid, NOTHING, slopes, raised(slopes, -1 / power))
