"""Solve backwards, with each period's values replaced by their regression on its sample.

The samples stay fixed as parameters change, and a regression is linear in the values. So the
approximate solution is as smooth as the exact one, and its derivatives are exact.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.formula.evaluate import Bindings, Program
from dynest.models.dynamic.ahead import Ahead
from dynest.models.dynamic.bellman import Bellman, Stage
from dynest.models.dynamic.interpolation.landing import Landing
from dynest.models.dynamic.interpolation.sample import Sample
from dynest.models.dynamic.laws import next_codes
from dynest.models.dynamic.outlook import Need, Sight
from dynest.models.dynamic.solver import Solved, require_finite
from dynest.models.dynamic.terrain import Branch
from dynest.models.names import Point
from dynest.runtime.threads import blocks, run_each

_CELLS_AT_ONCE = 400_000


class Approximation:
    def __init__(self, bellman: Bellman, samples: Sequence[Sample]) -> None:
        self.bellman, self.laws, self.samples = bellman, bellman.laws, samples

    def landing(self, sight: Sight, levels: bool = False) -> Landing:
        target = next(iter(self.samples[sight.layer + 1 :]), None)
        return Landing(self.laws, sight.codes, sight.layer, target, sight.offers, levels)

    @cached_property
    def landings(self) -> list[Landing]:
        return [self.landing(Sight(t, each.codes), True) for t, each in enumerate(self.samples)]


class Fitted:
    """The solution at given parameter values."""

    def __init__(
        self, approximation: Approximation, point: Point, with_slopes: bool = False
    ) -> None:
        self.approximation, self.point, self.bellman = approximation, point, approximation.bellman
        self.bellman.parameter_checks.enforce(point)
        last = len(approximation.samples)
        self.coefficients = {last: np.zeros(0)}
        self.slopes = {last: np.zeros((0, len(self.bellman.free)))}
        self.solved: list[Solved] = []
        for period, sample in reversed(list(enumerate(approximation.samples))):
            solved, slopes = self.solve(approximation.landings[period], with_slopes)
            self.solved.append(solved)
            for table, found in ((self.coefficients, solved.values), (self.slopes, slopes)):
                table[period] = found if sample.fit is None else sample.fit @ found

    def solve(self, landing: Landing, with_slopes: bool = False) -> tuple[Solved, Floats]:
        """The expected maximum in some states, given the fitted values of the next period."""
        period, stage = (
            landing.period,
            Stage(self.bellman, landing.layer, landing.period, self.point),
        )
        reached = landing.reached(self.coefficients[period + 1])
        continuation, slopes = stage.continuation_of(reached), np.zeros((landing.layer.size, 0))
        if with_slopes and landing.layer.size:
            average, slopes = stage.own_slopes(continuation)
            values = average.values
            self.add_slopes(slopes, landing, stage, average.shares, reached)
        else:
            values = stage.values(continuation)
        require_finite(values, period, self.bellman.structure)
        return Solved(period, stage, values, continuation, None), slopes

    def add_slopes(
        self,
        slopes: Floats,
        landing: Landing,
        ahead: Ahead,
        weights: Floats,
        reached: Floats | None,
    ) -> None:
        if landing.layer.successor is not None:
            slopes += landing.through(ahead.flows(weights), self.slopes[landing.period + 1])
            if reached is not None:
                ahead.add_direct_slopes(slopes, weights, reached)

    def ahead(self, landing: Landing) -> Ahead:
        bindings = landing.laws.bindings(landing.layer.codes, landing.period, self.point)
        return Ahead(self.bellman, landing.layer, bindings)

    def continuation(self, landing: Landing) -> Floats:
        reached = landing.reached(self.coefficients[landing.period + 1])
        return self.ahead(landing).continuation_of(reached)


class OpenTerrain:
    """A position is a state's codes. With no solution, agents do not look ahead."""

    def __init__(self, bellman: Bellman, fitted: Fitted | None) -> None:
        self.laws, self.structure, self.fitted = bellman.laws, bellman.structure, fitted
        self._laws = Program(state.law for state in self.structure.states)

    def enter(self, layer: int, codes: Floats) -> Array:
        return codes

    def codes(self, layer: int, positions: Array) -> Floats:
        return positions

    def look(self, layer: int, positions: Array, offers: Ints) -> tuple[Floats, Flags]:
        values = np.zeros((self.laws.n_choices, len(offers)))
        available = np.empty(values.shape, dtype=bool)

        def work(rows: slice) -> None:
            codes = positions[:, rows]
            if self.fitted:
                landing = self.fitted.approximation.landing(Sight(layer, codes, offers[rows]))
                values[:, rows] = self.fitted.continuation(landing)[..., 0]
                options = landing.layer.options
            else:
                options = (laws := self.laws.given(offers[rows])).options(codes, layer)
                if layer + 1 != self.structure.horizon:
                    laws.branches(codes, layer, options)  # refuses a move that cannot be held
            available[:, rows] = options.available[..., 0]

        run_each(work, blocks(len(offers), _CELLS_AT_ONCE // (len(values) * self.laws.n_events)))
        return values, available

    def move(self, layer: int, positions: Array, branch: Branch, bindings: Bindings) -> Array:
        following, first = positions.copy(), len(self.structure.traits)
        for row, state, value in zip(
            following[first:], self.structure.states, self._laws(bindings), strict=True
        ):
            row[:] = next_codes(state, value)
        return following


class FittedOutlook:
    def __init__(self, approximation: Approximation, sights: Sequence[Sight]) -> None:
        found: dict[int, Landing] = {}
        run_each(lambda n: found.update({n: approximation.landing(sights[n])}), range(len(sights)))
        self.approximation, self.landings = approximation, found

    def available(self, number: int) -> Flags:
        return self.landings[number].layer.options.available

    def at(self, point: Point, need: Need) -> "_FittedView":
        return _FittedView(self.landings, Fitted(self.approximation, point, need != "values"))


class _FittedView:
    def __init__(self, landings: dict[int, Landing], fitted: Fitted) -> None:
        self.landings, self.fitted = landings, fitted

    def values(self, number: int) -> Floats:
        return self.fitted.continuation(self.landings[number])

    def scores(self, number: int, weights: Floats) -> Floats:
        fitted, landing = self.fitted, self.landings[number]
        slopes = np.zeros((landing.layer.size, len(fitted.bellman.free)))
        is_direct = any(fitted.bellman.table_slopes[::2])
        reached = landing.reached(fitted.coefficients[landing.period + 1]) if is_direct else None
        fitted.add_slopes(slopes, landing, fitted.ahead(landing), weights, reached)
        return slopes

    def gradient(self, weights: Sequence[Floats]) -> Floats:
        return np.sum([self.scores(*pair).sum(axis=0) for pair in enumerate(weights)], axis=0)
