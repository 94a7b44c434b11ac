"""Derivatives in a finite horizon, from passes forwards in time over a model already solved.

A weight on a continuation value flows forwards along choices and events, discounted. The
gradient is each state's direct derivative times the weight that arrives there, so one pass gives
it for any number of parameters. Only states at which some weight arrives are visited. Scores need
each row's own derivatives, which are carried back over those same states.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dynest.arrays import Floats, Ints
from dynest.models.dynamic.bellman import Stage
from dynest.models.dynamic.solver import Solver
from dynest.models.dynamic.transition import Transition
from dynest.models.names import Point

_NEGLIGIBLE = 1e-13
"""A weight this much smaller than the largest given is lost in rounding."""


class Adjoint:
    def __init__(self, solver: Solver, point: Point) -> None:
        self.bellman, self.layers, self.point = solver.bellman, solver.space.layers, point
        self.values: dict[int, Floats] = {len(self.layers): np.zeros(0)}
        """By period. The solver's sweep fills them in."""

    def _stage(self, period: int, states: Ints) -> Stage:
        return Stage(self.bellman, self.layers[period].part(states), period, self.point)

    def _direct(self, period: int, states: Ints) -> tuple[Stage, Floats, Floats]:
        """With the choices' shares, and the values' derivatives at fixed values next period."""
        stage, following = self._stage(period, states), self.values[period + 1]
        average, slopes = stage.own_slopes(stage.continuation(following))
        if stage.layer.successor is not None:
            stage.add_direct_slopes(slopes, average.shares, following[stage.layer.successor])
        return stage, average.shares, slopes

    def gradient(self, states: Mapping[int, Ints], weights: Mapping[int, Floats]) -> Floats:
        """Of the continuation values in these states, weighted on (choice, state, offer)."""
        gradient, arriving = np.zeros(len(self.bellman.free)), np.zeros(0)
        least = _NEGLIGIBLE * max(np.abs(each).max() for each in weights.values())
        for period in range(min(states), len(self.layers)):
            visited, following = np.flatnonzero(np.abs(arriving) > least), self.values[period + 1]
            mass, arriving = arriving[visited], np.zeros(len(following))
            if len(visited):
                stage, shares, slopes = self._direct(period, visited)
                gradient += mass @ slopes
                _pass_on(stage, shares * mass[:, None], arriving)
            if period in states and len(following):
                stage = self._stage(period, states[period])
                slopes = np.zeros((stage.layer.size, len(gradient)))
                stage.add_direct_slopes(slopes, weights[period], following[stage.layer.successor])
                gradient += slopes.sum(axis=0)
                _pass_on(stage, weights[period], arriving)
        return gradient

    def _visited(self, states: Mapping[int, Ints]) -> dict[int, Ints]:
        """By period, the states that can follow any choice in the given ones."""
        found, arriving = {}, np.zeros(0)
        for period in range(min(states), len(self.layers)):
            found[period], following = (
                np.flatnonzero(arriving > _NEGLIGIBLE),
                self.values[period + 1],
            )
            mass, arriving = arriving[found[period]], np.zeros(len(following))
            if len(mass) and len(following):
                stage = self._stage(period, found[period])
                shares = stage.average(stage.continuation(following)).shares
                _pass_on(stage, shares * mass[:, None], arriving)
            if period in states and len(following):
                layer = self.layers[period].part(states[period])
                assert layer.successor is not None
                arriving[layer.successor[layer.possible]] += 1.0
        return found

    def continuation_slopes(self, states: Mapping[int, Ints]) -> dict[int, Floats]:
        """By period, on (choice, state, offer, parameter)."""
        visited, count, found = self._visited(states), len(self.bellman.free), {}
        # The last row of the slopes is 0, and stands for all states that are not visited.
        row_of, slopes = np.zeros(0, dtype=np.int32), np.zeros((1, count))
        for period in reversed(visited):
            if period in states:
                stage = self._stage(period, states[period])
                found[period] = stage.continuation_slopes(self.values[period + 1], None)
                if (successor := stage.layer.successor) is not None:
                    flows = stage.flows(np.ones(successor.shape[:3]))
                    found[period] += Transition.of(row_of[successor], flows, len(slopes))(slopes)
            own = np.zeros((len(visited[period]) + 1, count))
            if len(visited[period]):
                stage, shares, own[:-1] = self._direct(period, visited[period])
                if (successor := stage.layer.successor) is not None:
                    own[:-1] += by_row(stage.flows(shares), row_of[successor], len(slopes)) @ slopes
            row_of, slopes = np.full(self.layers[period].size, len(own) - 1, dtype=np.int32), own
            row_of[visited[period]] = np.arange(len(own) - 1)
        return found


def _pass_on(stage: Stage, weights: Floats, arriving: Floats) -> None:
    if (successor := stage.layer.successor) is not None:
        arriving += np.bincount(successor.ravel(), stage.flows(weights).ravel(), len(arriving))


def by_row(flows: Floats, targets: Ints, count: int) -> sparse.csr_array:
    """(state, target), from both on (choice, state, offer, event)."""
    flows, targets = (x.swapaxes(0, 1).reshape(x.shape[1], -1) for x in (flows, targets))
    kept = flows != 0
    starts = np.append(0, np.cumsum(kept.sum(axis=1)))
    return sparse.csr_array((flows[kept], targets[kept], starts), shape=(len(flows), count))
