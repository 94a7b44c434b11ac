"""The log likelihood of each case, with its derivatives.

    P(d, y, s' | s) = sum_k m(k) E_e[ P_d(s, k, e) density(y | e) ]

Here m(k) adds up the probabilities of the branches with offer k that agree with the case. The mean
over draws is taken before the log.
"""

from dataclasses import dataclass, replace

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.faults import Fault, InfeasibleError
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program
from dynest.formula.operations import Numbers
from dynest.likelihood.ghk import available_key
from dynest.likelihood.mixture import ZERO_HINT
from dynest.likelihood.patterns import ChoiceSimulator, Pattern, patterns
from dynest.numerics.quadrature import Integration
from dynest.observation.cases import Cases
from dynest.runtime.journal import Journal
from dynest.runtime.threads import blocks, run_each
from dynest.shocks.family import Differentiated, of_chosen
from dynest.spec.names import CONTROL, Point, keys_in
from dynest.statespace.payoffs import Payoffs
from dynest.statespace.primitives import BLOCK_CELLS, Primitives
from dynest.structure.variables import first_point

_LARGEST_EXPONENT = 300.0
_GHK_ARRAYS = 3
_LEAST_COMPILED_CELLS, _COMPILED_CELLS = 50_000, 1_500_000
"""Cases times draws: to repay loading the compiled loop, and for one call of it."""


@dataclass(frozen=True)
class CaseContinuation:
    """Continuation values on (choice, case, offer). The logs' derivatives in them are written to
    `weights`, if it is given. With `controls`, they are whole conditional values."""

    values: Floats
    weights: Floats | None
    controls: Floats | None = None


class CaseLikelihood:
    def __init__(
        self,
        cases: Cases,
        primitives: Primitives,
        integration: Integration,
        journal: Journal,
        simulator: ChoiceSimulator | None = None,
    ) -> None:
        self.cases, self._made_from = cases, (primitives, integration, simulator)
        self.n_free = len(primitives.free)
        structure = primitives.structure
        chance = structure.offer_probability * structure.event_probability
        self._chance, self._chance_derivatives = (
            Program([chance]),
            Jacobian([chance], primitives.free),
        )
        self._chance_keys = keys_in([chance], "parameter")
        self._latest: tuple[list[float], Floats] | None = None
        self._slot = cases.branch_case * cases.laws.n_offers + cases.branch_offer
        self._blocks: list[_Block] = []
        self.uses = set(chance.variables)
        """The variables in all but the choice's probability."""
        self.patterns: list[Pattern] = []
        for members, pattern in patterns(cases, primitives, integration, simulator):
            self.patterns.append(pattern)
            self.uses |= pattern.variables
            cells = cases.laws.n_offers * len(pattern.nodes.weights)
            if pattern.ghk and len(members) * cells >= _LEAST_COMPILED_CELLS:
                pattern.compile(journal)
            cells *= _GHK_ARRAYS if pattern.ghk else cases.laws.n_choices
            size = _COMPILED_CELLS if pattern.compiled else BLOCK_CELLS
            self._blocks += [
                _Block(cases, pattern, members[b]) for b in blocks(len(members), size // cells)
            ]
            for name in (outcome.variable.name for outcome in pattern.redundant):
                journal.warn(
                    f"The outcome '{name}' was not scored in rows where other outcomes"
                    " determine it."
                )

    def redrawn(self, narrowing: float = 1.0) -> "CaseLikelihood":
        primitives, integration, simulator = self._made_from
        if (before := simulator) is not None:
            simulator = ChoiceSimulator(before.tries_ghk, lambda: before.width() / narrowing)
        count = 2 * max(len(each.nodes.weights) for each in self.patterns)
        other = replace(integration, draws=count, seed=integration.seed + 1, is_asked=True)
        return CaseLikelihood(self.cases, primitives, other, Journal(), simulator)

    def __call__(
        self, point: Point, with_derivatives: bool, future: CaseContinuation | None
    ) -> tuple[Floats, Floats]:
        """With no `future`, choices are left out. An impossible case has -inf, derivative 0."""
        bindings, shape = {**self.cases.branch_bindings, **point}, self.cases.offered.shape

        def by_offer(values: Floats) -> Array:
            weights = values if np.shape(values) == self._slot.shape else values + 0 * self._slot
            return np.bincount(self._slot, weights, shape[0] * shape[1]).reshape(shape)

        key = [point[name] for name in self._chance_keys]
        if self._latest is None or self._latest[0] != key:
            self._latest = (key, by_offer(np.maximum(self._chance(bindings)[0], 0.0)))
        chance = self._latest[1]
        logs, per_chance = np.full(shape[0], -np.inf), np.zeros(shape)
        derivatives = np.zeros((shape[0], self.n_free * with_derivatives))

        def work(block: _Block) -> None:
            rows = block.members
            found = block.evaluate(point, chance[rows], with_derivatives, future)
            logs[rows], per_chance[rows], derivatives[rows] = found

        run_each(work, self._blocks)
        if with_derivatives:
            for _, column, derivative in self._chance_derivatives(bindings):
                derivatives[:, column] += (by_offer(derivative) * per_chance).sum(axis=1)
            derivatives[logs == -np.inf] = 0.0
        if not np.isfinite(logs).all():
            by_row = logs[self.cases.of_row]
            impossible = (by_row == -np.inf).all(axis=1) | ~(by_row < np.inf).all(axis=1)
            impossible &= self.cases.direct
            if impossible.any():
                raise InfeasibleError(
                    *self.cases.panel.faults(impossible, self._why_zero, ZERO_HINT)
                )
            if (undefined := ~(logs < np.inf)).any():
                bindings = self.cases.bindings(np.flatnonzero(undefined)[:1])
                structure = self.cases.laws.structure
                where = structure.describe(
                    first_point({**bindings, **point}, np.ones((1, 1, 1), bool))
                )
                message = f"the density of some row's outcomes is undefined{where}"
                raise InfeasibleError(Fault(message, structure.place, ZERO_HINT))
        return logs, derivatives

    def _why_zero(self, row: int) -> str:
        factors, columns = self.cases.factors, self.cases.panel.columns
        names = [match.title.strip("'") for match in factors.matches if not match.state]
        names += [x.variable.name for x in factors.outcomes if x.variable.name in columns]
        shown = [f"{name} = {columns[name].text(row)}" for name in names]
        return (
            f"this row{' with ' if shown else ''}{', '.join(shown)} has likelihood 0 at these"
            " parameter values"
        )


class _Block:
    """Some cases of one pattern, on the grid (case, offer, draw)."""

    def __init__(self, cases: Cases, pattern: Pattern, members: Ints) -> None:
        self.pattern = pattern
        self.members = members
        self.visit = cases.visit[members]
        self.bindings = cases.bindings(members)
        self.bindings.update(pattern.draws)
        self.offered = cases.offered[members, :, None]
        self.has_choice = ~np.isnan(cases.choice[members, None, None])
        self.chosen = np.nan_to_num(cases.choice[members, None, None]).astype(np.int64)
        self.available = (
            cases.visits.available[:, self.visit] & (self.offered & self.has_choice)[..., 0]
        )
        for position, flags in enumerate(self.available if pattern.ghk else ()):
            self.bindings[available_key(position)] = flags[..., None] + 0.0

    def evaluate(
        self, point: Point, chance: Floats, with_derivatives: bool, future: CaseContinuation | None
    ) -> tuple[Floats, Floats, Floats]:
        """Log likelihoods, their derivatives in `chance`, and their derivatives at fixed
        continuation values."""
        pattern, bindings, count = self.pattern, {**self.bindings, **point}, len(self.members)
        following = None if future is None else future.values[:, self.members]
        if following is not None:
            bindings.update(zip(pattern.following, following[..., None], strict=False))
        if future is not None and future.controls is not None:
            bindings[CONTROL] = future.controls[self.chosen[:, 0, 0], self.members, :, None]
        exponents, back = pattern.exponents(bindings, with_derivatives)
        # No shock explains an outcome outside its range, and then payoffs are not asked for.
        alive, choice = self.offered & (exponents > -np.inf), None
        if following is not None and pattern.payoffs:
            alive, choice = self._choice(pattern.payoffs, bindings, following, alive)
            exponents = exponents + choice.result * (alive & self.has_choice)
        exponents = np.where(alive, exponents, -np.inf)
        counted = np.where(chance[..., None] > 0, exponents, -np.inf)
        top = np.maximum(counted.max(axis=(1, 2), keepdims=True), -1e300)
        kernel = np.exp(np.minimum(exponents - top, _LARGEST_EXPONENT)) * pattern.weights
        likelihood = (kernel.sum(axis=2) * chance).sum(axis=1)
        logs = top[:, 0, 0] + np.log(likelihood)
        kernel /= np.where(likelihood > 0, likelihood, 1.0)[:, None, None]
        derivatives = np.zeros((count, len(pattern.free) * with_derivatives))
        posterior, in_following = kernel * chance[..., None], {}
        if back:
            derivatives, by_key = back([posterior], count)
            in_following = {
                n: by_key[k][..., 0] for n, k in enumerate(pattern.following) if k in by_key
            }
        if with_derivatives and choice and pattern.payoffs:
            share = posterior * self.has_choice
            derivatives = derivatives + pattern.payoffs.derivatives(bindings, choice, share)
            in_following = dict(enumerate((choice.in_values * share).sum(axis=3)))
        if future is not None and future.weights is not None:
            for position, weights in in_following.items():
                apart = weights.shape[1] == future.weights.shape[2]
                future.weights[position, self.members] = (
                    weights if apart else weights.sum(axis=1)[:, None]
                )
        return logs, kernel.sum(axis=2), derivatives

    def _choice(
        self, payoffs: Payoffs, bindings: dict[str, Numbers], following: Floats, fits: Flags
    ) -> tuple[Flags, Differentiated]:
        """Where the choice is available at the draw, and its log probability."""
        pattern = self.pattern
        table = payoffs.table(bindings, self.available, len(pattern.nodes.weights), fits)
        values = table.plus(following)
        alive = fits & (~self.has_choice | (of_chosen(values, self.chosen) > -np.inf))
        values = np.where(alive & self.has_choice, values, 0.0)
        settings = pattern.settings or table.settings
        return alive, pattern.family.log_probability(values, self.chosen, settings)
