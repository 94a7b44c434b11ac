"""The log likelihood of each case, with its derivatives.

    L = sum over offers of  m(offer) * E[ P(choice | shocks) * density(outcomes | shocks) ]

where m adds up the probabilities of the branches that agree with the case. The mean over draws
is taken before the log.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.faults import InfeasibleError
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program
from dynest.formula.expr import constant, substitute, total
from dynest.models.dynamic.bellman import BLOCK_CELLS, Bellman
from dynest.models.dynamic.likelihood.cases import POSSIBLE, Cases
from dynest.models.dynamic.likelihood.mixture import ZERO_HINT
from dynest.models.dynamic.likelihood.reveal import Revelation, data_key, reveal
from dynest.models.dynamic.normals import draw_key
from dynest.models.dynamic.payoffs import Payoffs
from dynest.models.dynamic.structure import CHOICE, Outcome
from dynest.models.grouping import group_rows
from dynest.models.names import Point, keys_in
from dynest.models.nodes import Integration
from dynest.models.taste.family import Sloped, of_chosen
from dynest.runtime.journal import Journal
from dynest.runtime.threads import blocks, run_each

_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Future:
    """Continuation values on (choice, visit, offer), with the parameter last in their slopes."""

    values: Floats
    slopes: Floats | None


class Terms:
    def __init__(
        self, cases: Cases, bellman: Bellman, integration: Integration, journal: Journal
    ) -> None:
        self.cases = cases
        self.n_free = len(bellman.free)
        structure = bellman.structure
        chance = structure.offer_probability * structure.event_probability
        self._chance, self._chance_slopes = Program([chance]), Jacobian([chance], bellman.free)
        self._chance_keys = keys_in([chance], "parameter")
        self._latest: tuple[list[float], Floats] | None = None
        self._slot = cases.branch_case * cases.laws.n_offers + cases.branch_offer
        self._blocks: list[_Block] = []
        self.uses = set(chance.variables)
        """The variables in all but the choice's probability."""
        redundant: list[Outcome] = []
        for members, revelation in _patterns(cases, bellman, redundant):
            pattern = _Pattern(cases, bellman, revelation, integration)
            self.uses |= pattern.density.outputs[0].variables
            cells = cases.laws.n_offers * cases.laws.n_choices * len(pattern.nodes.weights)
            self._blocks += [
                _Block(cases, pattern, members[b])
                for b in blocks(len(members), BLOCK_CELLS // cells)
            ]
        for outcome in redundant:
            name = outcome.variable.name
            journal.warn(
                f"The outcome '{name}' was not scored in rows where other outcomes determine it."
            )

    def __call__(
        self, point: Point, with_slopes: bool, future: Future | None
    ) -> tuple[Floats, Floats]:
        """With no `future`, choices are left out. An impossible case has -inf, slope 0."""
        bindings, shape = {**self.cases.branch_bindings, **point}, self.cases.offered.shape

        def by_offer(values: Floats) -> Array:
            weights = np.broadcast_to(values, self._slot.shape)
            return np.bincount(self._slot, weights, shape[0] * shape[1]).reshape(shape)

        key = [point[name] for name in self._chance_keys]
        if self._latest is None or self._latest[0] != key:
            self._latest = (key, by_offer(np.maximum(self._chance(bindings)[0], 0.0)))
        chance = self._latest[1]
        logs, per_chance = np.full(shape[0], -np.inf), np.zeros(shape)
        slopes = np.zeros((shape[0], self.n_free * with_slopes))

        def work(block: _Block) -> None:
            rows = block.members
            found = block.evaluate(point, chance[rows], with_slopes, future)
            logs[rows], per_chance[rows], slopes[rows] = found

        run_each(work, self._blocks)
        if with_slopes:
            for _, column, slope in self._chance_slopes(bindings):
                slopes[:, column] += (by_offer(slope) * per_chance).sum(axis=1)
            slopes[logs == -np.inf] = 0.0
        if not np.isfinite(logs).all():
            by_row = logs[self.cases.of_row]
            hopeless = (by_row == -np.inf).all(axis=1) | ~(by_row < np.inf).all(axis=1)
            if hopeless.any():
                raise InfeasibleError(*self.cases.panel.faults(hopeless, self._why_zero, ZERO_HINT))
        return logs, slopes

    def _why_zero(self, row: int) -> str:
        evidence, columns = self.cases.evidence, self.cases.panel.columns
        names = [match.title.strip("'") for match in evidence.matches if not match.state]
        names += [outcome.variable.name for outcome in evidence.outcomes]
        shown = [f"{name} = {columns[name].text(row)}" for name in names]
        return (
            f"this row{' with ' if shown else ''}{', '.join(shown)} has likelihood 0 at these"
            " parameter values"
        )


def _patterns(
    cases: Cases, bellman: Bellman, redundant: list[Outcome]
) -> Iterator[tuple[Ints, Revelation]]:
    """Cases that reveal the same shocks in the same way."""
    outcomes = list(cases.evidence.outcomes)
    possible = np.flatnonzero(cases.reason == POSSIBLE)
    seen = [~np.isnan(cases.data[data_key(each.variable.key)][possible]) for each in outcomes]
    choice = np.nan_to_num(cases.choice[possible]) * np.any(seen, axis=0)
    first, pattern = group_rows([choice, *(flags.astype(int) for flags in seen)], len(possible))
    for number, case in enumerate(first):
        formulas = {
            outcome: substitute(outcome.variable.value, {CHOICE: constant(choice[case])})
            for outcome, flags in zip(outcomes, seen, strict=True)
            if flags[case]
        }
        yield (
            possible[pattern == number],
            reveal(bellman.structure, formulas, bellman.shocks, redundant),
        )


class _Pattern:
    def __init__(
        self, cases: Cases, bellman: Bellman, revelation: Revelation, integration: Integration
    ) -> None:
        self.free = bellman.free
        self.family = bellman.structure.family
        same = revelation.shocks == bellman.payoffs.shocks
        self.payoffs = (
            bellman.payoffs if same else Payoffs(cases.laws, revelation.shocks, self.free)
        )
        self.nodes = integration.over_shocks(revelation.dimensions)
        self.density = Program([total([revelation.log_density, *cases.evidence.densities])])

    @cached_property
    def density_slopes(self) -> Jacobian:
        return Jacobian(self.density.outputs, self.free)


class _Block:
    """Some cases of one pattern, on the grid (case, offer, draw)."""

    def __init__(self, cases: Cases, pattern: _Pattern, members: Ints) -> None:
        self.pattern = pattern
        self.members = members
        self.visit = cases.visit[members]
        self.bindings = cases.bindings(members)
        self.bindings.update({draw_key(n): row for n, row in enumerate(pattern.nodes.points)})
        self.offered = cases.offered[members, :, None]
        self.has_choice = ~np.isnan(cases.choice[members, None, None])
        self.chosen = np.nan_to_num(cases.choice[members, None, None]).astype(np.int64)
        self.available = (
            cases.visits.available[:, self.visit] & (self.offered & self.has_choice)[..., 0]
        )

    def evaluate(
        self, point: Point, chance: Floats, with_slopes: bool, future: Future | None
    ) -> tuple[Floats, Floats, Floats]:
        """Log likelihoods, their derivatives in `chance`, and the rest of their slopes."""
        pattern, bindings, weights = (
            self.pattern,
            {**self.bindings, **point},
            self.pattern.nodes.weights,
        )
        (density,) = pattern.density(bindings)
        # No shock explains an outcome outside its range, and then payoffs are not asked for.
        fits = self.offered & (density > -np.inf)
        alive = fits
        if future is not None:
            table = pattern.payoffs.table(bindings, self.available, len(weights), fits)
            values, settings = table.plus(future.values[:, self.visit]), table.settings
            alive = fits & (~self.has_choice | (of_chosen(values, self.chosen) > -np.inf))
            scored = alive & self.has_choice
            choice = pattern.family.log_probability(
                np.where(scored, values, 0.0), self.chosen, settings
            )
            density = density + choice.result * scored
        exponents = np.where(alive, density, -np.inf)
        counted = np.where(chance[..., None] > 0, exponents, -np.inf)
        top = np.maximum(counted.max(axis=(1, 2), keepdims=True), -1e300)
        kernel = np.exp(np.minimum(exponents - top, _LARGEST_EXPONENT)) * weights
        likelihood = (kernel.sum(axis=2) * chance).sum(axis=1)
        logs = top[:, 0, 0] + np.log(likelihood)
        kernel /= likelihood[:, None, None]
        slopes = np.zeros((len(logs), len(pattern.free) * with_slopes))
        if with_slopes:
            posterior = kernel * chance[..., None]
            for _, column, slope in pattern.density_slopes(bindings):
                slopes[:, column] += np.where(alive, posterior * slope, 0.0).sum(axis=(1, 2))
        if future is not None and future.slopes is not None:
            share = posterior * scored
            weighted = Sloped(
                logs, choice.in_values * share, [x * share for x in choice.in_settings]
            )
            for column, term in pattern.payoffs.slopes(bindings, weighted):
                slopes[:, column] += term.sum(axis=(1, 2))
            by_offer = weighted.in_values.sum(axis=3)
            if future.slopes.shape[2] == 1:
                by_offer = by_offer.sum(axis=2, keepdims=True)
            slopes += np.einsum("jck,jckp->cp", by_offer, future.slopes[:, self.visit])
        return logs, kernel.sum(axis=2), slopes
