"""A distribution over time as weighted rows. Rows that look back or ahead are chains of arcs."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.simulation.distribution import OF_CHANCE, OF_WEIGHT
from dynest.simulation.samples import Window


class TooManyRowsError(Exception):
    pass


@dataclass(frozen=True)
class Arcs:
    """Those in the data's gaps are blank links. `source` and `target` number the particles.

    The last arc is a blank that stands where a chain runs off the panel.
    """

    unit_of_agent: Ints
    unit: Ints
    """-1 in a gap."""
    source: Ints
    target: Ints
    chance: Floats
    mass: Floats
    """Of the source."""
    columns: Mapping[str, Floats]
    most_rows: float
    derivatives: Mapping[str, Floats]
    """Of the chances, the weights and the columns that move, if they were asked for."""
    _windows: dict[tuple[int, int], Window] = field(default_factory=dict)

    def window(self, lags: int, leads: int) -> Window:
        if (lags, leads) not in self._windows:
            self._windows[lags, leads] = self._chains(lags, leads)
        return self._windows[lags, leads]

    def _chains(self, lags: int, leads: int) -> Window:
        blank, own = len(self.unit) - 1, np.flatnonzero(self.unit >= 0)
        chain, chance, mass = {0: own}, self.chance[own], self.mass[own]
        for offset in (*range(1, leads + 1), *range(-1, -lags - 1, -1)):
            near, far = (self.target, self.source) if offset > 0 else (self.source, self.target)
            rows, linked = self._join(near[chain[offset - np.sign(offset)]], far[:-1])
            chain = {**{key: arcs[rows] for key, arcs in chain.items()}, offset: linked}
            chance, mass = chance[rows] * self.chance[linked], mass[rows]
            if offset < 0:
                mass = np.where(linked == blank, mass, self.mass[linked])
        columns = self.columns
        derivatives = _ChainDerivatives(self.derivatives, self.chance, self.mass, chain)
        return Window(
            chance * mass,
            self.unit[chain[0]],
            lambda name, at: columns[name][chain[at]],
            derivatives=derivatives if self.derivatives else None,
        )

    def _join(self, wanted: Ints, offered: Ints) -> tuple[Ints, Ints]:
        """Each row with each arc that offers what it wants, or with the blank if none does."""
        order = np.argsort(offered, kind="stable")
        low, high = (np.searchsorted(offered[order], wanted, side) for side in ("left", "right"))
        unmatched = (high == low) | (wanted < 0)
        counts = np.where(unmatched, 1, high - low)
        if counts.sum() > self.most_rows:
            raise TooManyRowsError
        rows = np.repeat(np.arange(len(wanted)), counts)
        first = np.where(unmatched, len(order), low) - (np.cumsum(counts) - counts)
        return rows, np.append(order, len(order))[first[rows] + np.arange(len(rows))]


@dataclass(frozen=True)
class _ChainDerivatives:
    """A chain weighs its first arc's mass and chance, times the chances of the later ones."""

    of_arcs: Mapping[str, Floats]
    chance: Floats
    mass: Floats
    chain: Mapping[int, Ints]
    """Each row's arc, by offset."""

    def of_weights(self, rows: Ints) -> Floats:
        blank, steps = len(self.chance) - 1, [self.chain[at][rows] for at in sorted(self.chain)]
        first = steps[-1]
        for arcs in steps[-2::-1]:
            first = np.where(arcs == blank, first, arcs)
        weight, found = self.chance[first] * self.mass[first], self.of_arcs[OF_WEIGHT][first]
        for arcs in steps[1:]:
            later = np.where(arcs == first, blank, arcs)
            found *= self.chance[later, None]
            found += self.of_arcs[OF_CHANCE][later] * weight[:, None]
            weight = weight * self.chance[later]
        return found

    def of_column(self, name: str, offset: int, rows: Ints) -> Floats | None:
        return self.of_arcs[name][self.chain[offset][rows]] if name in self.of_arcs else None
