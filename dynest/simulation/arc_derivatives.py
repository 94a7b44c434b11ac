"""Exact derivatives of one period's arcs in the free parameters, where states are listed.

    chance = P_j(v) P(offer, event),        dv_j = du_j + d(continuation value of j)

The solver gives the last term. The recorded variables are differentiated at fixed draws.
"""

from collections.abc import Sequence

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Bindings
from dynest.formula.expr import Expr, substitute
from dynest.formula.operations import Numbers
from dynest.shocks.family import softmax
from dynest.simulation.recorder import Recorder
from dynest.statespace.payoffs import Payoffs


class NoDerivativesError(Exception):
    """At these parameter values there is no exact derivative, and differences must serve."""


class ArcDerivatives:
    """`chance` is that of an offer and an event. Arrays have the parameter on their last axis."""

    def __init__(
        self, recorder: Recorder, chance: Expr, width: float | None, free: Sequence[str]
    ) -> None:
        own = recorder.payoffs
        self.family, self.width, self.count = own.structure.family, width, len(free)
        self._payoffs, self._chance = Payoffs(own.laws, own.shocks, free), Jacobian([chance], free)
        recorded = [*recorder.plain, *(each.variable for each in recorder.outcomes)]
        self._names = [each.name for each in recorded]
        self._recorded = Jacobian([substitute(x.value, own.shocks) for x in recorded], free)

    def of_shares(
        self, bindings: Bindings, values: Floats, settings: list[Numbers], continuation: Floats
    ) -> Floats:
        """(choice, particle, offer, parameter), from the continuation values' derivatives."""
        moves, of_settings = self._payoffs.table_derivatives(bindings, values.shape[:3])
        moves += continuation
        available = values > -np.inf
        np.copyto(moves, 0.0, where=~available)
        if self.width is not None:
            narrow, wide = (_of_softmax(values, moves, x / self.width) for x in (2, 1))
            return (4 * narrow - wide) / 3
        found, best = np.zeros_like(moves), values.argmax(axis=0)
        for choice, allowed in enumerate(available):
            log = self.family.log_probability(values, np.where(allowed, choice, best), settings)
            slopes = np.broadcast_to(log.in_values, values.shape)[..., 0]
            total = np.einsum("jnk,jnkp->nkp", slopes, moves)
            for slope, move in zip(log.in_settings, of_settings, strict=False):
                total += slope * move
            np.multiply(np.exp(log.result), total, out=found[choice], where=allowed)
        return found

    def of_chances(
        self,
        bindings: Bindings,
        shares: tuple[Floats, Floats],
        chance: Numbers,
        kept: Flags,
        cells: tuple[Ints, ...],
    ) -> Floats:
        """(arc, parameter), from the shares and their derivatives. `cells` lists what is `kept`."""
        choice, source, offer, _ = cells
        found = shares[1][choice, source, offer]
        found *= np.broadcast_to(chance, kept.shape)[cells][:, None]
        share = shares[0][choice, source, offer, 0]
        for _, column, derivative in self._chance(bindings):
            # An event of probability 0 has no arc, though a step away it would have one.
            if np.any((shares[0] != 0) & (chance == 0) & (derivative != 0)):
                raise NoDerivativesError
            found[:, column] += share * np.broadcast_to(derivative, kept.shape)[cells]
        return found

    def of_records(
        self, bindings: Bindings, record: dict[str, Numbers], arcs: int
    ) -> dict[str, Floats]:
        """(arc, parameter), by name, for the variables that move."""
        found: dict[str, Floats] = {}
        for row, column, derivative in self._recorded(bindings):
            if (name := self._names[row]) not in found:
                found[name] = np.zeros((arcs, self.count))
            found[name][:, column] = np.where(np.isnan(record[name]), 0.0, derivative)
        return found


def _of_softmax(values: Floats, moves: Floats, factor: float) -> Floats:
    shares = softmax(values * factor)[1]
    return factor * shares * (moves - (shares * moves).sum(axis=0))
