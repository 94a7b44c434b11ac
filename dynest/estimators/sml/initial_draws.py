"""Where histories start, and the importance weights of those starts.

What the data show of a group's traits and first states is given to all its histories. The rest is
drawn once, from a source that also favours what the spec's values make rare.
"""

import math
from copy import copy

import numpy as np
from scipy.special import ndtri

from dynest.arrays import Flags, Floats, Ints
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program, evaluate
from dynest.formula.expr import ONE, ZERO, Expr, apply, variable, whatever
from dynest.formula.operations import Numbers
from dynest.numerics.grouping import group_rows, without_nan
from dynest.numerics.quadrature import Nodes, primes
from dynest.observation.initial_conditions import probability_at_entry
from dynest.runtime.streams import Distribution, Draws, stream
from dynest.spec.names import PERIOD, Point, key_of
from dynest.statespace.initial_states import InitialStates, codes_at_entry
from dynest.structure.dynamic.structure import StateVariable, Structure, TraitVariable
from dynest.structure.variables import Checks, Lottery, pick

_EVEN_SHARE = 0.2
"""Of the source, the part that is spread evenly over all values that can occur."""
_SURE = 10


class InitialDraws:
    """`given` has codes by key and history, with NaN where they are to be drawn. A latent normal
    trait takes the values of the `nodes`, if there are any."""

    def __init__(
        self,
        structure: Structure,
        given: dict[str, Floats],
        draws: Draws,
        nodes: Nodes | None,
        free: list[str],
        period: Ints | None = None,
    ) -> None:
        period = np.zeros(draws.count, dtype=np.int64) if period is None else period
        self.structure, self.draws, self.nodes, self._count = structure, draws, nodes, len(free)
        self.bindings: dict[str, Numbers] = {**structure.point, PERIOD: period + 0.0}
        self._source, weight, hidden = np.zeros(draws.count), ZERO, {}
        for item in structure.entry_order:
            key = item.variable.key
            known = given.get(key, np.full(draws.count, np.nan))
            hidden[key] = np.isnan(known)
            # What is given says something only of what was drawn before it.
            telling = ~hidden[key] & np.any([hidden[parent] for parent in item.parents], axis=0)
            for kind, flags in (("drawn", hidden[key]), ("telling", telling)):
                self.bindings[key_of(kind, key)] = flags + 0.0
            self.bindings[key] = known
            if hidden[key].any():
                codes, chance, source = self._draw(item, hidden[key])
                self.bindings[key] = np.where(hidden[key], codes, known)
                self._source += np.where(hidden[key], np.log(source), 0.0)
                weight += apply("where", variable(key_of("drawn", key)), apply("log", chance), 0)
            if telling.any():
                chance = apply("log", probability_at_entry(item))
                weight += apply("where", variable(key_of("telling", key)), chance, 0)
        self._weight, self._derivatives = Program([weight]), Jacobian([weight], free)
        self._checks = Checks(list(structure.entry_requirements))
        codes = np.array([self.bindings[x.key] for x in structure.coordinates])
        codes = codes.reshape(len(codes), draws.count)
        self.starts = InitialStates(codes, period)
        self.is_listed = all(
            x.lottery or not hidden[x.variable.key].any() for x in structure.entry_order
        )

    def distinct(self, owner: Ints, each: int) -> tuple["InitialDraws", Ints, Floats]:
        """Without the repeats among the draws, of which each `owner` has so many. With their
        owners, and the share of the owner's draws that each stands for."""
        columns = [x for x in self.bindings.values() if np.ndim(x)]
        rows, copies = group_rows(
            [owner, *self.starts.codes, *map(without_nan, columns)], len(owner)
        )
        other, shares = copy(self), np.bincount(copies) / each
        other.bindings = {key: x[rows] if np.ndim(x) else x for key, x in self.bindings.items()}
        other.starts = InitialStates(self.starts.codes[:, rows], self.starts.period[rows])
        other._source = self._source[rows]
        # Evenly spread draws cannot miss a start that is this likely, so it needs no count.
        chance = np.exp(other._source)
        return (
            other,
            owner[rows],
            np.where(self.is_listed & (chance * each >= _SURE), chance, shares),
        )

    def _draw(
        self, item: TraitVariable | StateVariable, wanted: Flags
    ) -> tuple[Floats, Expr, Numbers]:
        """Codes, their probability in the model, and that in the source."""
        key, structure = item.variable.key, self.structure
        if lottery := item.lottery:
            drawn, source = self._from_source(lottery)
            self.bindings[lottery.key] = drawn
            codes = np.zeros(len(drawn))
            some = {k: x[wanted] if np.ndim(x) else x for k, x in self.bindings.items()}
            codes[wanted] = codes_at_entry(structure, item, some, drawn[wanted])
            return codes, lottery.probability, source
        assert isinstance(item, TraitVariable)
        scores = self.draws("normal", key)
        if item.latent:
            if self.nodes is not None:
                scores = self.nodes.points[0][
                    pick(self.nodes.weights, self.draws("uniform", key)).astype(int)
                ]
            return scores, ONE, 1.0
        codes, chance = (
            codes_at_entry(structure, item, self.bindings, scores),
            probability_at_entry(item),
        )
        return codes, chance, evaluate(chance, {**self.bindings, key: codes})

    def _from_source(self, lottery: Lottery) -> tuple[Floats, Floats]:
        def table(exprs: list[Expr]) -> Floats:
            return np.array([x + np.zeros(self.draws.count) for x in Program(exprs)(self.bindings)])

        possible = table([whatever(prob, self.structure.point) for prob in lottery.probs]) != 0
        source = np.maximum(table([*lottery.probs]), 0.0)
        if any(prob.variables & self.structure.point.keys() for prob in lottery.probs):
            source = (1 - _EVEN_SHARE) * source + _EVEN_SHARE * possible / possible.sum(axis=0)
        drawn = pick(source, self.draws("uniform", lottery.key))
        return drawn, source[drawn.astype(int), np.arange(len(drawn))]

    def log_weights(self, point: Point, with_derivatives: bool) -> tuple[Floats, Floats]:
        bindings = {**self.bindings, **point}
        self._checks.enforce(bindings, describe=self.structure.describe)
        derivatives = np.zeros((len(self._source), self._count * with_derivatives))
        for _, column, derivative in self._derivatives(bindings) if with_derivatives else ():
            derivatives[:, column] = derivative
        return self._weight(bindings)[0] - self._source, derivatives


class LatticeDraws(Draws):
    """So many for `each` agent, spread evenly over all the variables that are drawn. They are a
    Kronecker sequence, shifted at random for each agent."""

    def __init__(self, seed: int, purpose: str, agents: int, each: int, dimensions: int) -> None:
        super().__init__(seed, purpose, agents * each)
        self._agents, self._each, self._names = agents, each, list[tuple[str | int, ...]]()
        self._strides = [1 / each, *(math.sqrt(prime) % 1 for prime in primes(dimensions))]

    def __call__(self, distribution: Distribution, *name: str | int) -> Floats:
        self._names += [name] * (name not in self._names)
        shifts = stream(self.seed, self.purpose, *name).random((self._agents, 1))
        uniforms = (
            (shifts + np.arange(self._each) * self._strides[self._names.index(name)]) % 1
        ).ravel()
        return ndtri(uniforms) if distribution == "normal" else uniforms
