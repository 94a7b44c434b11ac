"""Flow payoffs u_j(s, k, e) on (choice, state, offer, draw), checked and differentiated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import Fault, InfeasibleError
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Bindings, Program, cause_of_undefined, evaluate
from dynest.formula.expr import Expr, substitute, variables_of
from dynest.formula.operations import Numbers
from dynest.formula.pullback import Pullback
from dynest.shocks.family import Differentiated
from dynest.shocks.monte_carlo_source import ChoiceFormulas
from dynest.spec.names import PERIOD, keys_in, name_of
from dynest.statespace.laws import LawsOfMotion
from dynest.structure.variables import first_point


@dataclass(frozen=True)
class PayoffTable:
    payoffs: Floats
    settings: list[Numbers]
    """Those of the family of taste shocks."""

    def plus(self, continuation: Floats) -> Floats:
        return self.payoffs + continuation[..., None]


class Payoffs:
    """`shocks` says what stands for each normal shock; `free` lists the parameters' keys."""

    def __init__(
        self, laws: LawsOfMotion, shocks: Mapping[str, Expr], free: Sequence[str] = ()
    ) -> None:
        self.laws = laws
        self.structure = structure = laws.structure
        self.shocks = shocks
        self.free = free
        self.exprs = [substitute(each.payoff, shocks) for each in structure.alternatives]
        # Other rules of availability were settled when the states were listed.
        self.rules = {
            position: substitute(each.available, shocks)
            for position, each in enumerate(structure.alternatives)
            if keys_in([each.available], "normal")
        }
        self._program = Program([*self.exprs, *structure.family_settings])
        self._rules = Program(self.rules.values())
        self.vary_by_period = PERIOD in variables_of([*self._program.outputs, *self.rules.values()])

    @property
    def formulas(self) -> ChoiceFormulas:
        available = [each.available for each in self.structure.alternatives]
        return ChoiceFormulas(self.exprs, available, self.rules)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._program.outputs, self.free)

    @cached_property
    def _pullback(self) -> Pullback:
        return Pullback(self._program.outputs, self.free)

    def table(
        self, bindings: Bindings, available: Flags, draws: int, needed: Flags | bool = True
    ) -> PayoffTable:
        """Where they are not `needed`, or the offer cannot occur, the first choice pays 0."""
        results = self._program(bindings)
        payoffs = np.empty((*available.shape, draws))
        for row, payoff in zip(payoffs, results, strict=False):
            row[...] = payoff
        allowed = available[..., None] & needed
        if self.rules:
            allowed = self._allowed_by_draw(
                bindings, np.broadcast_to(allowed, payoffs.shape).copy()
            )
        if not np.isfinite(payoffs).all() and (broken := allowed & ~np.isfinite(payoffs)).any():
            position = int(np.argmax(broken.any(axis=(1, 2, 3))))
            raise self._undefined(position, first_point(bindings, broken[position]))
        if not allowed.all():
            np.copyto(payoffs, -np.inf, where=~allowed)
            np.copyto(payoffs[0], 0.0, where=~allowed.any(axis=0))
        return PayoffTable(payoffs, results[len(payoffs) :])

    def _allowed_by_draw(self, bindings: Bindings, allowed: Flags) -> Flags:
        offered = allowed.any(axis=0)
        for position, rule in zip(self.rules, self._rules(bindings), strict=True):
            if (undefined := allowed[position] & np.isnan(rule)).any():
                point = self._with_shocks(first_point(bindings, undefined))
                raise InfeasibleError(self.laws.undefined_rule(position, point))
            allowed[position] &= rule != 0
        if (stuck := offered & ~allowed.any(axis=0)).any():
            raise InfeasibleError(self.laws.no_choice(first_point(bindings, stuck)))
        return allowed

    def derivatives(self, bindings: Bindings, function: Differentiated, weights: Floats) -> Floats:
        """(state, parameter): a function's derivatives through payoffs and settings, summed with
        these weights on (state, offer, draw)."""
        outer = [*function.in_values, *function.in_settings][: len(self._program.outputs)]
        if weights[0].size > 1:
            return self._pullback(bindings)[1]([x * weights for x in outer], len(weights))[0]
        derivatives = np.zeros((len(weights), len(self.free)))
        for row, column, derivative in self._jacobian(bindings):
            term = outer[row] * derivative
            # An unavailable choice has no effect, even where its payoff is undefined.
            term = term if np.isfinite(derivative).all() else np.where(outer[row] == 0, 0.0, term)
            derivatives[:, column] += term[:, 0, 0]
        return derivatives * weights[:, 0]

    def table_derivatives(
        self, bindings: Bindings, shape: tuple[int, ...]
    ) -> tuple[Floats, Floats]:
        """Those of the payoffs and of the settings, each on (row, state, offer, parameter), where
        there is one draw. `shape` is (choice, state, offer)."""
        found = np.zeros((len(self._program.outputs), *shape[1:], len(self.free)))
        for row, column, derivative in self._jacobian(bindings):
            found[row, :, :, column, None] = derivative
        return found[: shape[0]], found[shape[0] :]

    def _with_shocks(self, point: Bindings) -> Bindings:
        return {**point, **{key: evaluate(expr, point) for key, expr in self.shocks.items()}}

    def _undefined(self, position: int, point: Bindings) -> InfeasibleError:
        alternative, point = self.structure.alternatives[position], self._with_shocks(point)
        where = self.structure.describe(point)
        for key in keys_in([alternative.payoff], "normal"):
            where += f"{',' if where else ' at'} {name_of(key)} = {float(point[key]):.4g}"
        cause = cause_of_undefined(alternative.payoff, point)
        message = (
            f"the payoff of '{alternative.name}' is NaN or infinite{where}, because of {cause}"
        )
        hint = "Guard the formula with where(), or rule the choice out with 'available'."
        return InfeasibleError(Fault(message, alternative.place, hint))
