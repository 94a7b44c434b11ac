"""The endogenous grid method where every period poses the same problem.

Only the marginal values then change from one period to the one before. On a small grid, working
out the formulas again would take most of the time.
"""

from copy import copy

import numpy as np

from dynest.formula.expr import variables_of
from dynest.models.continuous.endogenous import EndogenousRule, FoldedError
from dynest.models.continuous.lattice import Lattice
from dynest.models.continuous.layout import BLOCK_CELLS, Sites
from dynest.models.continuous.rule import Rule, over_shocks, weighted
from dynest.models.continuous.surface import NOTHING, Surface, raised
from dynest.models.dynamic.structure import PERIOD


def is_timeless(lattice: Lattice) -> bool:
    problem, structure = lattice.problem, lattice.problem.structure
    first = structure.alternatives[0]
    formulas = [first.payoff, first.available, *problem.ends(0), *problem.ahead(0)]
    formulas += [*structure.normals.values(), *structure.correlations.values()]
    formulas += [each.probability for each in problem.offers]
    formulas += [each.holds for each in structure.requirements]
    formulas += [end for grid in problem.grids.values() for end in (grid.start, grid.stop)]
    return len({*lattice.listings}) == 1 and PERIOD not in variables_of(formulas)


class Repeater:
    """Of a rule with one alternative and no values, at the sites of its period's surface."""

    def __init__(self, rule: EndogenousRule, sites: Sites, surface: Surface) -> None:
        problem, formulas = rule.problem, rule.method.formulas[0]
        self.rule, self.sites, self.layout = rule, sites, surface.layout
        allowed, self.bequest = formulas.saving(rule.sites.bindings)
        chance, growth, self.ahead = rule.moves(0, rule.sites, allowed, surface.layout.listing)
        self.returns = chance * growth + np.zeros(self.ahead.queries[0])
        spread, self.chances = problem.with_shocks(sites)
        self.budgets = rule.budgets(0, spread, problem.limits(0, spread))
        (self.means_slope,) = formulas.means_slope({**spread.bindings, **rule.constants})
        self.shape = (rule.layout.n_lines, 1, len(rule.layout.knots))

    @classmethod
    def of(cls, rule: Rule, sites: Sites, surface: Surface) -> "Repeater | None":
        if not isinstance(rule, EndogenousRule) or rule.with_values:
            return None
        cells = surface.slopes.size * rule.problem.n_shocks * rule.problem.n_events
        return cls(rule, sites, surface) if cells <= BLOCK_CELLS else None

    def step(self, following: Surface) -> tuple[Rule, Surface] | None:
        """None if something is undefined, which is for the general path to explain."""
        rule, power, reader = copy(self.rule), self.rule.power, following.reader
        later = raised(following.inverse(self.ahead), -power)
        slopes = np.empty(self.shape)
        slopes[...] = self.bequest + np.einsum("lek,lek->lk", self.returns, later)[:, None]
        if not slopes.min() >= 0:
            return None
        inverses = raised(slopes[:, 0], -1 / power)
        rule.savings = [Surface(reader, rule.layout, NOTHING, NOTHING, inverses)]
        found, lacking = rule.savings[0].divide(self.budgets, power)
        if lacking:
            raise FoldedError
        slopes = weighted(self.means_slope, raised(found[1], -power))
        slopes = over_shocks(self.chances, slopes, self.sites)
        return rule, Surface(reader, self.layout, NOTHING, slopes, raised(slopes, -1 / power))
