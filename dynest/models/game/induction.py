"""Solve a finite game one period at a time, from the last.

Over a long horizon, small changes to late play can grow as they are carried back, and Newton's
method on all periods at once then finds nothing.
"""

from dataclasses import replace

import numpy as np

from dynest.arrays import Floats
from dynest.models.ccp.arena import Arena, Primitives
from dynest.models.game.newton import Newton, Trial
from dynest.models.names import Point


class _Period(Arena):
    """One layer, with the discounted future added to each profile's payoff."""

    def __init__(self, whole: Arena, layer: int, ahead: Floats) -> None:
        super().__init__(whole.space, whole.bellman, layer, layer + 1)
        self.ahead = ahead

    def at(self, point: Point) -> Primitives:
        found = super().at(point)
        payoffs = [
            [payoff + ahead[rows] for payoff, rows in zip(own, self.rows[i], strict=True)]
            for i, (own, ahead) in enumerate(zip(found.payoffs, self.ahead, strict=True))
        ]
        return replace(found, payoffs=payoffs)


def by_induction(newton: Newton, start: Trial) -> Trial | None:
    """Each period starts from the next one's play if it has the same states, else from `start`."""
    whole, valuation = newton.arena, start.valuation
    logs, moves, worth = valuation.beliefs.logs.copy(), valuation.moves, np.zeros((0, 0))
    for layer in reversed(range(len(whole.layers))):
        span, step = moves.spans[layer], moves.steps[layer]
        ahead, guess = np.zeros((whole.shape[0], *whole.possible[:, span].shape)), logs[:, :, span]
        if step is not None:
            discounts = np.array([each[span] for each in valuation.discounts])
            ahead = step.transition(worth.T).transpose(2, 0, 1) * discounts[:, None]
            later = moves.spans[layer + 1]
            if np.array_equal(whole.available[:, :, span], whole.available[:, :, later]):
                guess = logs[:, :, later]
        stage = Newton(_Period(whole, layer, ahead), newton.tolerance)
        trial = stage.trial(valuation.point, guess)
        found = stage.corrected(valuation.point, trial.values)
        found = stage.solve(found or stage.after_replies(trial)) or stage.solve(trial)
        if found is None:
            return None
        logs[:, :, span], worth = found.valuation.beliefs.logs, found.valuation.worth
    return newton.trial(valuation.point, logs)
