"""Sort cases by the shocks that they reveal, and settle how each sort's choice is scored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, total
from dynest.formula.operations import Numbers
from dynest.formula.pullback import Back, Pullback
from dynest.likelihood.ghk import shock_order, simulate_choice
from dynest.likelihood.mean_over_draws import LogMeanOverDraws
from dynest.numerics.grouping import group_rows
from dynest.numerics.quadrature import DEFAULT_DRAWS, Integration
from dynest.observation.branches import POSSIBLE
from dynest.observation.cases import Cases
from dynest.observation.shock_inversion import data_key, invert_shocks
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory
from dynest.shocks.family import Family
from dynest.shocks.logit import Logit
from dynest.spec.names import continuation_key, draw_key
from dynest.statespace.payoffs import Payoffs
from dynest.statespace.primitives import Primitives
from dynest.structure.dynamic.structure import OutcomeVariable

_MOST_DRAWS_ON_A_LINE = 100
"""In one dimension evenly spread draws converge quickly."""


@dataclass(frozen=True)
class ChoiceSimulator:
    """How to score choices that have no taste shocks: by GHK if allowed and possible, else by a
    logistic kernel of this width."""

    tries_ghk: bool
    width: Callable[[], float]


class Pattern:
    """Cases with the same outcomes under the same choice. `chosen` is None where it is missing."""

    def __init__(
        self,
        cases: Cases,
        primitives: Primitives,
        outcomes: list[OutcomeVariable],
        chosen: int | None,
        integration: Integration,
        simulator: ChoiceSimulator | None,
    ) -> None:
        structure, self.free, self.redundant = (
            primitives.structure,
            primitives.free,
            list[OutcomeVariable](),
        )
        self.family: Family = structure.family
        self.settings: list[Numbers] | None = None
        """In place of the model's own, for the kernel."""
        shocks = primitives.shocks
        if simulator:
            shocks = [] if chosen is None else shock_order(structure, shocks, chosen)
        twins = dict.fromkeys(cases.factors.twins, ONE)
        with_twins = (
            replace(structure, normals={**structure.normals, **twins}) if twins else structure
        )
        found = invert_shocks(with_twins, outcomes, chosen or 0, shocks, self.redundant)
        exponent = total([found.log_density, *cases.factors.densities])
        self.ghk = None
        if simulator and simulator.tries_ghk and chosen is not None:
            self.ghk = simulate_choice(structure, chosen, found.shocks, exponent, found.dimensions)
        self.payoffs: Payoffs | None = None
        """None if the choice is missing, or its probability is part of the exponent."""
        if self.ghk:
            exponent, keys = self.ghk.log_weight, self.ghk.draws
            count = _count(integration, len(keys))
            needed = 200.0 * count * len(keys) * cases.laws.n_offers
            hint = "Lower estimator.draws or solution.draws."
            require_memory(needed, f"{count:,} draws for a choice's probability", None, hint)
            self.nodes = self.ghk.nodes(count, integration.seed)
        else:
            self.nodes = integration.over_shocks(found.dimensions)
            keys = [draw_key(n) for n in range(found.dimensions)]
            if not simulator or chosen is not None:
                same = found.shocks == primitives.payoffs.shocks
                self.payoffs = (
                    primitives.payoffs
                    if same
                    else Payoffs(primitives.laws, found.shocks, self.free)
                )
            if simulator and chosen is not None:
                self.family, self.settings = Logit(), [np.float64(simulator.width())]
        self.draws: dict[str, Floats] = dict(zip(keys, self.nodes.points, strict=True))
        self._exponent, self.variables = Program([exponent]), exponent.variables
        self.compiled: LogMeanOverDraws | None = None
        self.weights = self.nodes.weights
        """Those of the last axis of the `exponents`."""
        self.following = [continuation_key(n) for n in range(cases.laws.n_choices) if self.ghk]

    @cached_property
    def _pullback(self) -> Pullback:
        return Pullback(self._exponent.outputs, self.free, also=self.following)

    def compile(self, journal: Journal) -> None:
        """From now on, the mean over GHK's draws is taken in the compiled loop, if it can be."""
        (exponent,), names = self._exponent.outputs, (self.free, self.following)
        if self.draws and LogMeanOverDraws.takes(exponent, [*self.draws]):
            self.compiled = LogMeanOverDraws(exponent, self.draws, self.weights, names, journal)
            self.weights = np.ones(1)

    def exponents(self, bindings: Bindings, with_derivatives: bool) -> tuple[Numbers, Back | None]:
        """The log of the outcomes' density and of GHK's weight, on (case, offer, draw)."""
        if not (with_derivatives and self.variables):
            return (self.compiled or self._exponent)(bindings)[0], None
        (found,), back = (self.compiled.pullback if self.compiled else self._pullback)(bindings)
        return found, back


def _count(integration: Integration, dimensions: int) -> int:
    count = integration.draws or DEFAULT_DRAWS
    return count if dimensions > 1 or integration.is_asked else min(count, _MOST_DRAWS_ON_A_LINE)


def patterns(
    cases: Cases,
    primitives: Primitives,
    integration: Integration,
    simulator: ChoiceSimulator | None,
) -> Iterator[tuple[Ints, Pattern]]:
    outcomes = list(cases.factors.outcomes)
    possible = np.flatnonzero(cases.reason == POSSIBLE)
    seen = [~np.isnan(cases.data[data_key(each.variable.key)][possible]) for each in outcomes]
    choice = np.nan_to_num(cases.choice[possible], nan=-1 if simulator else 0)
    choice = choice if simulator else choice * np.any(seen, axis=0)
    first, group = group_rows([choice, *(flags.astype(int) for flags in seen)], len(possible))
    for number, case in enumerate(first):
        own = [outcome for outcome, flags in zip(outcomes, seen, strict=True) if flags[case]]
        chosen = None if choice[case] < 0 else int(choice[case])
        yield (
            possible[group == number],
            Pattern(cases, primitives, own, chosen, integration, simulator),
        )
