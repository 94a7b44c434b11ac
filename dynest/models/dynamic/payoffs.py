"""Choice values on the grid (choice, state, offer, draw), checked and differentiated."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import Fault, InfeasibleError
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Bindings, Program, cause_of_undefined, evaluate
from dynest.formula.expr import Expr, substitute
from dynest.formula.operations import Numbers
from dynest.models.dynamic.laws import Laws
from dynest.models.names import keys_in, name_of
from dynest.models.taste.family import Sloped
from dynest.models.variables import first_point


class Payoffs:
    """`shocks` says what stands for each normal shock; `free` lists the parameters' keys."""

    def __init__(self, laws: Laws, shocks: Mapping[str, Expr], free: Sequence[str] = ()) -> None:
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

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._program.outputs, self.free)

    def values(
        self,
        bindings: Bindings,
        continuation: Floats,
        available: Flags,
        draws: int,
        needed: Flags | bool = True,
    ) -> tuple[Floats, list[Numbers]]:
        """Payoff plus continuation, and the family's settings.

        Where they are not `needed`, or the offer cannot occur, the first choice is worth 0.
        """
        results = self._program(bindings)
        values = np.empty((*available.shape, draws))
        for row, payoff, following in zip(values, results, continuation, strict=False):
            np.add(payoff, following[..., None], out=row)
        allowed = available[..., None] & needed
        if self.rules:
            allowed = self._allowed_by_draw(bindings, np.broadcast_to(allowed, values.shape).copy())
        if not np.isfinite(values).all() and (broken := allowed & ~np.isfinite(values)).any():
            position = int(np.argmax(broken.any(axis=(1, 2, 3))))
            raise self._undefined(position, first_point(bindings, broken[position]))
        if not allowed.all():
            np.copyto(values, -np.inf, where=~allowed)
            np.copyto(values[0], 0.0, where=~allowed.any(axis=0))
        return values, results[len(values) :]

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

    def slopes(self, bindings: Bindings, sloped: Sloped) -> Iterator[tuple[int, Floats]]:
        """Terms of a function's derivative through payoffs and settings, by parameter."""
        outer = [*sloped.in_values, *sloped.in_settings]
        for row, column, slope in self._jacobian(bindings):
            term = outer[row] * slope
            # An unavailable choice has no effect, even where its payoff is undefined.
            yield column, term if np.isfinite(slope).all() else np.where(outer[row] == 0, 0.0, term)

    def _with_shocks(self, point: Bindings) -> Bindings:
        return {**point, **{key: evaluate(expr, point) for key, expr in self.shocks.items()}}

    def _undefined(self, position: int, point: Bindings) -> InfeasibleError:
        alternative, point = self.structure.alternatives[position], self._with_shocks(point)
        where = self.structure.describe(point)
        for key in keys_in([alternative.payoff], "normal"):
            where += f"{',' if where else ' at'} {name_of(key)} = {float(point[key]):.4g}"
        if np.isfinite(evaluate(alternative.payoff, point)):
            message = f"the value of '{alternative.name}' overflows{where}"
            return InfeasibleError(Fault(message, alternative.place, "Is the discount above 1?"))
        cause = cause_of_undefined(alternative.payoff, point)
        message = (
            f"the payoff of '{alternative.name}' is NaN or infinite{where}, because of {cause}"
        )
        hint = "Guard the formula with where(), or rule the choice out with 'available'."
        return InfeasibleError(Fault(message, alternative.place, hint))
