"""Moments of a sample of weighted rows, and each agent's influence on them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.moments.blocks import Block, expand, fit, influence, select
from dynest.moments.compiled_rows import CompiledRows
from dynest.runtime.journal import Journal
from dynest.runtime.threads import run_each
from dynest.simulation.samples import PanelRows, Rows


class RowMoments:
    """With a `journal`, the rows are many whole copies of a panel, and their pass is compiled."""

    def __init__(
        self,
        sample: Callable[[Floats], Rows],
        groups: list[list[Block]],
        smooth: bool,
        journal: Journal | None,
    ) -> None:
        self.sample, self.groups, self.smooth, self.journal = sample, groups, smooth, journal
        self._by_row: tuple[Floats, Floats] | None = None
        """The agents' latest weights, and the rows'."""

    @cached_property
    def _compiled(self) -> CompiledRows | None:
        found = CompiledRows(self.groups, self.journal) if self.journal else None
        return found if found and found.taken else None

    def moments(self, values: Floats, weights: Floats) -> Floats:
        rows, found = self.sample(values), dict[int, list[Floats]]()
        if isinstance(rows, PanelRows) and self._compiled:
            found = self._compiled(rows.column, self._row_weights(rows, weights), self.smooth)
        return np.concatenate(self._by_block(rows, weights, found, with_influence=False))

    def influence(self, values: Floats, weights: Floats) -> Floats:
        rows = self.sample(values)
        return np.vstack(self._by_block(rows, weights, {}, with_influence=True)) * weights

    def _row_weights(self, rows: Rows, weights: Floats) -> Floats:
        known = self._by_row
        if known is None or not np.array_equal(known[0], weights):
            window = rows.window(0, 0)
            by_row = window.weights * np.bincount(rows.unit_of_agent, weights)[window.unit]
            known = self._by_row = weights.copy(), by_row
        return known[1]

    def _by_block(
        self, rows: Rows, weights: Floats, found: dict[int, list[Floats]], with_influence: bool
    ) -> list[Floats]:
        """`found` has the results of some entries already."""
        unit_weights = np.bincount(rows.unit_of_agent, weights)

        def work(position: int) -> None:
            group, found[position] = self.groups[position], []
            for block, selection in zip(group, select(group, rows), strict=True):
                own = selection.weights * unit_weights[selection.unit]
                result = fit(block, selection, own, np.inf, self.smooth)
                if with_influence and np.isfinite(result).all():
                    expansion = expand(block, selection, own, result, self.smooth)
                    by_unit = influence(expansion, selection, len(unit_weights))
                    result = by_unit[:, rows.unit_of_agent]
                elif with_influence:
                    result = np.zeros((len(result), len(weights)))
                found[position].append(result)

        run_each(work, [n for n in range(len(self.groups)) if n not in found])
        return [result for position in sorted(found) for result in found[position]]
