"""Policy evaluation: the value function that given choice probabilities imply.

    V = (I - beta sum_j w_j F_j)^-1 sum_j w_j (u_j + psi_j),        v_j = u_j + beta F_j V

With the decision weights w = P this is the representation of Hotz and Miller (1993) and of
Aguirregabiria and Mira (2002). It holds for any w that sum to 1 in each cell (Arcidiacono and
Miller, 2011). psi is the inversion of the probabilities, in `shocks`. One factorization serves V
and all its derivatives.

In a game, u and F are means over the rivals' choices. The probabilities fit the model where the gap
v_j + psi_j is the same for all choices. Values are given up to a term that all choices share.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.policy_evaluation.tabular import TabularPrimitives
from dynest.policy_evaluation.transitions import ALL, Cells, CellTransitions, DiscountedSums
from dynest.spec.names import Point


@dataclass(frozen=True)
class DecisionWeights:
    """Decision weights. In the cells where a player `follows` the policy, they are not used."""

    weights: Floats
    follows: Flags

    @classmethod
    def always(cls, tabular: TabularPrimitives, choice: int) -> "DecisionWeights":
        """Take one choice wherever it is available."""
        has_it = tabular.available[:, choice]
        is_it = np.arange(tabular.shape[1])[:, None] == choice
        return cls(
            np.where(has_it[:, None], is_it, tabular.available) + 0.0, ~has_it & tabular.chooses
        )


class Beliefs:
    """Everyone's log choice probabilities, log P_j, which in a game are the others' beliefs.

    With no `rule`, they are the decision weights too."""

    def __init__(
        self, tabular: TabularPrimitives, logs: Floats, rule: DecisionWeights | None = None
    ) -> None:
        self.tabular, self.logs, self.rule, self.shares = tabular, logs, rule, np.exp(logs)
        self.follows = tabular.chooses if rule is None else rule.follows
        self.weights = self.shares
        if rule is not None:
            self.weights = np.where(rule.follows[:, None], self.shares, rule.weights)
        self.inverses = [tabular.family.inverse(each) for each in logs]
        self.is_game = len(logs) > 1
        taken = np.array([p[own] for p, own in zip(self.shares, tabular.profiles, strict=True)])
        self.rivals = [np.delete(taken, i, axis=0).prod(axis=0) for i in range(len(logs))]
        """For each player, (profile, cell): the probability of the others' part in it."""
        self._kept: tuple[CellTransitions, list[Floats], list[DiscountedSums]] | None = None

    def sums(self, transitions: CellTransitions, discounts: list[Floats]) -> list[DiscountedSums]:
        """Each player's (I - beta F)^-1, factored again only when F or beta changes."""
        kept = self._kept
        if kept is None or kept[0] is not transitions or not np.array_equal(kept[1], discounts):
            found: list[DiscountedSums] = []
            for i, discount in enumerate(discounts):
                same = i and self.rule is None and np.array_equal(discount, discounts[0])
                found.append(found[0] if same else transitions.sums(self.chances(i), discount))
            kept = self._kept = (transitions, discounts, found)
        return kept[2]

    def chances(self, player: int) -> Floats:
        """(profile, cell): the probability of each, when this player chooses by the weights."""
        return self.weights[player][self.tabular.profiles[player]] * self.rivals[player]

    def by_choice(self, player: int, table: Floats, cells: Cells = ALL) -> Floats:
        """From (profile, cell, column) to its mean over rivals, (own choice, cell, column)."""
        if not self.is_game:
            return table
        size = self.tabular.shape[1]
        weighted = table * self.rivals[player][:, cells, None]
        return weighted.reshape(size**player, size, -1, *table.shape[1:]).sum(axis=(0, 2))

    def over_rivals(self, player: int, choice: int, table: Floats) -> Floats:
        """The mean of a table from `TabularPrimitives.masked`."""
        if table.ndim == 1:
            return table
        return np.einsum("ax,ax->x", self.rivals[player][self.tabular.rows[player][choice]], table)


@dataclass(frozen=True)
class DirectDerivatives:
    """One player's, with the parameter last, and with next period's values held fixed."""

    payoffs: Floats
    psi: Floats | None
    discount: Floats | None
    flows: Floats


class PolicyEvaluation:
    """V and v at given beliefs. Unless `with_payoffs`, u is 0. `added_flow` is paid in each
    cell."""

    def __init__(
        self,
        beliefs: Beliefs,
        point: Point,
        with_payoffs: bool = True,
        added_flow: Floats | float = 0.0,
    ) -> None:
        self.beliefs, self.point, self.with_payoffs = beliefs, point, with_payoffs
        self.tabular = tabular = beliefs.tabular
        self.evaluated = primitives = tabular.at(point)
        self.transitions, self.discounts = primitives.transitions, primitives.discounts
        self.players, self._profiles = range(tabular.shape[0]), np.arange(len(tabular.possible))
        self.corrections = [beliefs.inverses[i](primitives.settings[i]) for i in self.players]
        self.psi = np.array([each.psi for each in self.corrections])
        self.payoffs = np.zeros(tabular.shape)
        for i, j in np.ndindex(tabular.shape[:2]) if with_payoffs else ():
            self.payoffs[i, j] = beliefs.over_rivals(i, j, primitives.payoffs[i][j])
        # Under the policy itself, the expected shocks have the same mean as psi.
        shocks = (
            np.array([c.shocks for c in self.corrections]) if beliefs.rule is None else self.psi
        )
        self.flows = np.einsum("ijx,ijx->ix", beliefs.weights, self.payoffs + shocks) + added_flow
        self._solved: dict[tuple[int, int | None], tuple[Floats, Floats]] = {}
        """By player: V, and its derivative in each column. Each is (cell, 1), and a level."""

    def shifted(self, point: Point, changes: Mapping[int, float]) -> "PolicyEvaluation":
        """At a point that differs only by these `changes`, by column, in parameters in which the
        values are linear. What is known of V's derivatives in them saves solving again."""
        other, free = PolicyEvaluation(self.beliefs, point), self.tabular.primitives.free
        columns = [column for column in changes if free[column] in self.tabular.uses]
        for i in self.players:
            if all((i, column) in self._solved for column in (None, *columns)):
                gaps, level = self._solved[i, None]
                for column in columns:
                    slopes = other._solved[i, column] = self._solved[i, column]
                    gaps = gaps + changes[column] * slopes[0]
                    level = level + changes[column] * slopes[1]
                other._solved[i, None] = (gaps, level)
        return other

    @cached_property
    def _sums(self) -> list[DiscountedSums]:
        return self.beliefs.sums(self.transitions, self.discounts)

    def _solve(self, player: int, right: Mapping[int | None, Floats]) -> None:
        """For V and these derivatives together, leaving out those that are known."""
        sides = {None: self.flows[player], **right}
        if keys := [key for key in sides if (player, key) not in self._solved]:
            gaps, level = self._sums[player].solve(np.column_stack([sides[key] for key in keys]))
            for n, key in enumerate(keys):
                self._solved[player, key] = (gaps[:, n : n + 1].copy(), level[n : n + 1])

    def _ex_ante(self, player: int) -> tuple[Floats, Floats]:
        """V, as each cell's difference from a level, and that level."""
        self._solve(player, {})
        return self._solved[player, None]

    @property
    def ex_ante(self) -> Floats:
        """V, on (player, cell)."""
        return np.array([np.add(*self._ex_ante(i))[:, 0] for i in self.players])

    def _expected(self, player: int, ex_ante: Floats, cells: Cells) -> Floats:
        means = self.transitions.expected(ex_ante, self._profiles, cells)
        return self.beliefs.by_choice(player, means, cells)

    def _ahead(self, player: int, ex_ante: Floats, cells: Cells) -> Floats:
        return self.discounts[player][cells, None] * self._expected(player, ex_ante, cells)

    def values(self, cells: Cells = ALL) -> Floats:
        """The conditional values v_j, (player, choice, cell); meaningless where j is
        unavailable."""
        ahead = [self._ahead(i, self._ex_ante(i)[0], cells)[..., 0] for i in self.players]
        return self.payoffs[:, :, cells] + ahead

    @cached_property
    def gaps(self) -> Floats:
        """v_j + psi_j less its mean in each cell, which may be huge and swamp a linear solver."""
        gaps = self.values() + self.psi
        return gaps - np.einsum("ijx,ijx->ix", self.beliefs.shares, gaps)[:, None]

    def direct_derivatives(self, columns: Sequence[int]) -> list[DirectDerivatives]:
        tabular, bindings = self.tabular, self.evaluated.bindings
        position, (players, choices, _) = {c: n for n, c in enumerate(columns)}, tabular.shape
        of_payoffs, of_discounts, of_settings = (
            [(row, position[c], x) for row, c, x in each(bindings) if c in position]
            for each in tabular.derivatives
        )
        payoffs = np.zeros((*tabular.shape, len(columns)))
        for row, column, derivative in of_payoffs if self.with_payoffs else ():
            i, j = divmod(row, choices)
            payoffs[i, j, :, column] = self.beliefs.over_rivals(
                i, j, tabular.masked(i, j, derivative)
            )
        psi = np.zeros_like(payoffs) if of_settings else None
        for row, column, derivative in of_settings:
            i, setting = divmod(row, len(tabular.players[0].family_settings))
            assert psi is not None
            psi[i, :, :, column] += self.corrections[i].in_settings[setting] * derivative
        discounts = np.zeros((players, tabular.size, len(columns))) if of_discounts else None
        for i, column, derivative in of_discounts:
            assert discounts is not None
            discounts[i, :, column] = derivative
        both = payoffs if psi is None else payoffs + psi
        flows = np.einsum("ijx,ijxk->ixk", self.beliefs.weights, both)
        return [
            DirectDerivatives(
                payoffs[i],
                None if psi is None else psi[i],
                None if discounts is None else discounts[i],
                flows[i],
            )
            for i in self.players
        ]

    def derivatives(self, columns: Sequence[int], cells: Cells = ALL) -> tuple[Floats, Floats]:
        """Of the values and of psi, in all free parameters; but 0 in those not among `columns`."""
        tabular, free = self.tabular, self.tabular.primitives.free
        columns = [column for column in columns if free[column] in tabular.uses]
        of_values, of_psi = np.zeros((2, *self.psi[:, :, cells].shape, len(free)))
        for i, direct in enumerate(self.direct_derivatives(columns) if columns else ()):
            of_values[i][..., columns] = self._value_derivatives(i, direct, columns, cells)
            if direct.psi is not None:
                of_psi[i][..., columns] = direct.psi[:, cells]
        return of_values, of_psi

    def solve_derivatives(self, columns: Sequence[int]) -> None:
        """Find V with its derivatives in parameters that enter only the payoffs."""
        columns = [n for n in columns if self.tabular.primitives.free[n] in self.tabular.uses]
        for i, direct in enumerate(self.direct_derivatives(columns)):
            self._solve(i, dict(zip(columns, direct.flows.T, strict=True)))

    def _value_derivatives(
        self, i: int, direct: DirectDerivatives, columns: list[int], cells: Cells
    ) -> Floats:
        beliefs, tabular = self.beliefs, self.tabular
        right, derivatives = direct.flows, direct.payoffs[:, cells]
        if direct.discount is not None:
            (ex_ante, level), chances = self._ex_ante(i), beliefs.chances(i)
            taken = np.flatnonzero(chances.any(axis=1))
            means = self.transitions.expected(ex_ante, taken, ALL)
            right = right + direct.discount * (
                np.einsum("ax,axm->xm", chances[taken], means) + level
            )
            derivatives = derivatives + direct.discount[cells] * self._expected(i, ex_ante, cells)
        if any(tabular.primitives.free[column] in tabular.moving for column in columns):
            moved = np.zeros((*tabular.possible.shape, len(columns)))
            for column, span, derivative in self.transitions.derivatives(self._ex_ante(i)[0][:, 0]):
                if column in columns:
                    moved[:, span, columns.index(column)] += derivative
            moved = self.discounts[i][:, None] * beliefs.by_choice(i, moved)
            right = right + np.einsum("jx,jxk->xk", beliefs.weights[i], moved)
            derivatives = derivatives + moved[:, cells]
        self._solve(i, dict(zip(columns, right.T, strict=True)))
        of_ex_ante = np.hstack([self._solved[i, column][0] for column in columns])
        return derivatives + self._ahead(i, of_ex_ante, cells)

    @cached_property
    def in_rivals(self) -> Floats:
        """(player, choice, rival, rival's choice, cell): of values in the rivals' log
        probabilities, within the period."""
        tabular, (players, choices, size) = self.tabular, self.tabular.shape
        in_rivals = np.zeros((players, choices, players, choices, size))
        takes = (tabular.profiles[:, None] == np.arange(choices)[:, None]).reshape(
            players * choices, -1
        )
        for i in self.players:
            ahead = self.transitions.expected(self._ex_ante(i)[0], self._profiles, ALL)[..., 0]
            totals = self.discounts[i] * ahead
            for j, rows in enumerate(tabular.rows[i]):
                whole = totals[rows] + self.evaluated.payoffs[i][j] * self.with_payoffs
                weighted = whole * self.beliefs.rivals[i][rows]
                in_rivals[i, j] = (takes[:, rows] @ weighted).reshape(players, choices, size)
            in_rivals[i, :, i] = 0.0
        return in_rivals

    @cached_property
    def in_own(self) -> Floats:
        """Of each player's flow in their own log probabilities."""
        beliefs = self.beliefs
        pairs = zip(beliefs.weights, self.corrections, strict=True)
        derivatives = np.array([np.einsum("jx,jkx->kx", w, each.in_logs) for w, each in pairs])
        if beliefs.follows.any():
            derivatives += beliefs.follows[:, None] * beliefs.shares * self.gaps
        return derivatives

    def forward(self, changes: Floats) -> Floats:
        """The change in values, for changes in the log probabilities that keep their sums."""
        beliefs, found = self.beliefs, np.zeros_like(changes)
        if beliefs.is_game:
            size, rows = self.tabular.size, changes.shape[0] * changes.shape[1]
            in_rivals = self.in_rivals.reshape(rows, rows, size).transpose(2, 0, 1)
            product = in_rivals @ changes.reshape(rows, size, -1).transpose(1, 0, 2)
            found = product.transpose(1, 0, 2).reshape(changes.shape)
        right = np.einsum("ijx,ijxm->ixm", beliefs.weights, found)
        right += np.einsum("ijx,ijxm->ixm", self.in_own, changes)
        return found + [self._ahead(i, self._sums[i].solve(right[i])[0], ALL) for i in self.players]

    def transpose(self, weights: Floats, cells: Ints, with_psi: bool = False) -> Floats:
        """The transpose of `forward`, from weights on the values of these cells, or on their gaps.

        The weights must sum to 0 over the choices.
        """
        beliefs, on_flows = self.beliefs, []
        for i in self.players:
            spread = weights[i][self.tabular.profiles[i]] * beliefs.rivals[i][:, cells, None]
            on_ex_ante = self.transitions.transpose(spread * self.discounts[i][cells, None], cells)
            on_flows.append(self._sums[i].solve_transposed(on_ex_ante))
        found = np.einsum("ijx,ixm->ijxm", self.in_own, on_flows)
        if beliefs.is_game:
            local = np.einsum("ijx,ixm->ijxm", beliefs.weights, on_flows)
            local[:, :, cells] += weights
            found += np.einsum("ijklx,ijxm->klxm", self.in_rivals, local, optimize=True)
        for i in self.players if with_psi else ():
            found[i][:, cells] += np.einsum(
                "jkx,jxm->kxm", self.psi_derivatives(i, cells), weights[i]
            )
        return found

    def psi_derivatives(self, player: int, cells: Ints) -> Floats:
        """(choice, choice, cell): of psi in the player's log probabilities."""
        derivatives = self.corrections[player].in_logs
        return np.broadcast_to(derivatives, (*derivatives.shape[:2], self.tabular.size))[
            :, :, cells
        ]
