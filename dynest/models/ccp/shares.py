"""From values to log choice probabilities, for all players at once."""

from dataclasses import dataclass

import numpy as np

from dynest.arrays import Floats
from dynest.formula.evaluate import Program
from dynest.models.ccp.arena import Arena
from dynest.models.ccp.moves import ALL, Cells
from dynest.models.names import Point
from dynest.models.taste.family import log_probabilities


@dataclass(frozen=True)
class LogShares:
    logs: Floats
    in_values: Floats
    """(player, choice, choice, cell)."""
    slopes: Floats | None
    """With the parameter last."""


class Shares:
    def __init__(self, arena: Arena, cells: Cells = ALL) -> None:
        self.arena, self.available = arena, arena.available[:, :, cells]
        self._columns = arena.bindings({}, cells)
        self._settings = Program(arena.structure.family_settings)

    def __call__(self, point: Point, values: Floats, slopes: Floats | None = None) -> LogShares:
        bindings, players = {**self._columns, **point}, len(values)
        settings, values = self._settings(bindings), np.where(self.available, values, -np.inf)
        count = len(settings) // players
        found = [
            log_probabilities(self.arena.family, own, settings[i * count : (i + 1) * count])
            for i, own in enumerate(values)
        ]
        in_values = np.array([each.in_values for each in found])
        if slopes is not None:
            slopes = np.einsum("ijlx,ilxk->ijxk", in_values, slopes)
            for row, column, slope in self.arena.slopes[2](bindings):
                i, setting = divmod(row, count)
                slopes[i, :, :, column] += found[i].in_settings[setting] * slope
        return LogShares(np.array([each.result for each in found]), in_values, slopes)


def normalized(logs: Floats) -> Floats:
    """Log probabilities in proportion to these, on (player, choice, cell)."""
    shifted = logs - logs.max(axis=1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
