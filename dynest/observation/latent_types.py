"""Initial conditions as latent types: every combination of the latent traits, and its probability.

    P(type | what is seen at entry) is proportional to P(type) P(what is seen at entry | type)

The likelihood is a finite mixture over them (Heckman and Singer, 1984). A type's probability may
depend on the first state, as in Wooldridge (2005), or the first state on the type, as in Heckman
(1981). A first state that the data never show counts as part of the type.
"""

from collections.abc import Sequence

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import InfeasibleError
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program, evaluate
from dynest.formula.expr import product, whatever
from dynest.numerics.quadrature import Nodes
from dynest.observation.initial_conditions import (
    InitialConditions,
    probability_at_entry,
    simulated_from_birth,
)
from dynest.observation.observations import Observations
from dynest.observation.types import Types
from dynest.runtime.journal import Journal
from dynest.runtime.streams import Draws
from dynest.spec.names import PERIOD, Point
from dynest.statespace.initial_states import InitialStates, WeightedStates
from dynest.structure.dynamic.roles import has_random_coefficients
from dynest.structure.variables import Checks, pick

_CANDIDATES = 300


class LatentTypes(Types, InitialConditions):
    def __init__(self, observed: Observations, nodes: Nodes, free: Sequence[str] = ()) -> None:
        structure, first = observed.structure, observed.panel.first_rows
        hidden = [
            s for s in structure.states if np.isnan(observed.codes[s.variable.key][first]).all()
        ]
        Types.__init__(self, observed, nodes, len(free), hidden)
        keys = (own.key for own in structure.coordinates if own.key not in self.codes)
        InitialConditions.__init__(
            self, structure, observed.at_entry(keys), observed.panel.period[first]
        )
        self._drawn_together = bool(hidden)
        self.informative = [
            item
            for item in structure.entry_order
            if item.variable.key not in self.codes
            and not self.codes.keys().isdisjoint(item.parents)
        ]
        for item in self.informative:
            self.refuse_late_entry(item, np.True_)
        factors = [trait.lottery.probability for trait in self.latent if trait.lottery]
        factors += [state.start.probability for state in hidden]
        self.weight = product([*factors, *map(probability_at_entry, self.informative)])
        self._weight, self._derivatives = Program([self.weight]), Jacobian([self.weight], free)
        self._checks = Checks(list(structure.entry_requirements))
        self._bindings = self.bindings(observed.panel.first_rows)

    def possible(self) -> Flags:
        pattern = evaluate(whatever(self.weight, self.structure.point), self._bindings)
        return np.broadcast_to(pattern != 0, (len(self.observed.panel.ids), self.count))

    @property
    def entrants(self) -> InitialStates:
        return self.possible_states(self.observed.panel.first_rows)

    def listed(self, point: Point) -> WeightedStates:
        entrants, kept = self.entrants, self.possible()
        weights = self.priors(point)[kept]
        return WeightedStates(entrants.codes, entrants.period, np.nonzero(kept)[0], weights)

    def pick(self, point: Point, agents: Ints, draws: Draws) -> Floats:
        """(coordinate, agent): these agents' first states, with a type drawn for each."""
        rows = self.observed.panel.first_rows
        drawn = pick(self.priors(point)[agents].T, draws("uniform", "type")).astype(np.int64)
        return self.coordinates(rows)[:, agents, drawn]

    def draw(self, point: Point, agents: Ints, draws: Draws) -> InitialStates:
        """As `pick`, but with latent normal traits drawn from the normal itself."""
        if all(trait.lottery for trait in self.latent) and (
            self.informative or self._drawn_together
        ):
            return InitialStates(self.pick(point, agents, draws), self.first[agents])
        if not self.informative:
            return super().draw(point, agents, draws)
        # Of many draws from the prior, one is kept, by the probability that it gives what is seen.
        chance, keys = (
            Program([product(map(probability_at_entry, self.informative))]),
            self.structure.coordinates,
        )
        kept, total = super().draw(point, agents, draws), np.zeros(len(agents))
        for number in range(_CANDIDATES):
            own = Draws(draws.seed, f"{draws.purpose} candidate {number}", len(agents))
            codes = super().draw(point, agents, own).codes
            columns = {each.key: row for each, row in zip(keys, codes, strict=True)}
            total += (weight := chance({**point, **columns, PERIOD: kept.period + 0.0})[0])
            np.copyto(kept.codes, codes, where=own("uniform", "kept") * total < weight)
        if not total.all():
            np.copyto(kept.codes, self.pick(point, agents, draws), where=total == 0)
        return kept

    def priors(self, point: Point) -> Floats:
        weights = self._weights(point)
        return weights / weights.sum(axis=1, keepdims=True)

    def _weights(self, point: Point) -> Floats:
        panel, bindings = self.observed.panel, {**self._bindings, **point}
        self._checks.enforce(bindings, describe=self.structure.describe)
        weights = np.maximum(self._weight(bindings)[0], 0.0) * self.node_weights
        weights = np.broadcast_to(weights, (len(panel.ids), self.count))
        if (impossible := ~(weights.sum(axis=1) > 0)).any():
            raise InfeasibleError(
                *panel.agent_faults(impossible, "no latent type can start like this")
            )
        return weights

    def prior_jacobian(self, point: Point) -> Floats:
        """(agent, type, parameter)."""
        weights = self._weights(point)
        scale, moves = weights.sum(axis=1, keepdims=True), np.zeros((*weights.shape, self.n_free))
        for _, column, derivative in self._derivatives({**self._bindings, **point}):
            move = derivative * self.node_weights / scale
            moves[:, :, column] = move - weights / scale * move.sum(axis=1, keepdims=True)
        return moves

    def prior_derivatives(self, point: Point, factors: Floats) -> Floats:
        derivatives, weights = np.zeros((len(factors), self.n_free)), self._weights(point)
        scale = weights.sum(axis=1, keepdims=True)
        centred = (factors - (factors * weights / scale).sum(axis=1, keepdims=True)) / scale
        for _, column, derivative in self._derivatives({**self._bindings, **point}):
            derivatives[:, column] = (centred * derivative) @ self.node_weights
        return derivatives


def initial_conditions(observed: Observations, nodes: Nodes, journal: Journal) -> InitialConditions:
    """Listed, with a normal trait at these `nodes`, unless the model has continuous states."""
    if observed.structure.is_simulated_on_grids:
        burn_in = observed.structure.scope.spec.document.simulation.burn_in
        return simulated_from_birth(observed, burn_in, journal)
    if has_random_coefficients(structure := observed.structure):
        known = observed.at_entry(own.key for own in structure.coordinates)
        return InitialConditions(structure, known, observed.panel.period[observed.panel.first_rows])
    return LatentTypes(observed, nodes)
