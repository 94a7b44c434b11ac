"""The data's moments m: which exist, their values, and how they vary from sample to sample.

That variation is given in two ways: by each agent's influence function, and by the bootstrap.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dynest.arrays import Floats
from dynest.faults import Fault, Faults, counted, listing
from dynest.moments.blocks import Block, Selection, expand, fit, influence, select, usable_rows
from dynest.moments.entries import MomentEntry
from dynest.moments.iterative import Binary, Iterative, Quantiles, bandwidth_for
from dynest.moments.scored import ScoredProducts, ScoredRows
from dynest.moments.statistics import Bilinear, Expansion, Ols, collinear_regressors
from dynest.moments.system import System
from dynest.numerics.grouping import group_rows
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory
from dynest.runtime.threads import run_each
from dynest.simulation.samples import PanelRows

MOST_CELLS = 2000

_WORTH_THREADS = 20_000
"""Rows."""


class DataMoments:
    """`groups` holds the blocks of each entry. Weights are scaled to average 1."""

    def __init__(self, entries: list[MomentEntry], data: PanelRows, journal: Journal) -> None:
        self.data, self.journal = data, journal
        self.sampling = data.sampling
        self.weights = data.unit_weights / data.unit_weights.mean()
        self._selections: dict[Block, Selection] = {}
        faults = Faults()
        self.groups = [self._blocks_of(entry, faults) for entry in entries]
        faults.raise_any()
        self.blocks = [block for group in self.groups for block in group]
        self.values = np.concatenate(
            [block.guess for block in self.blocks if block.guess is not None]
        )
        self.names = _distinct(
            [name for block in self.blocks for name in block.entry.names(block.cell)]
        )
        self.rows = np.array(
            [int(self._size(self._selections[b])) for b in self.blocks for _ in b.entry.parts]
        )
        needed = 8.0 * len(self.values) * (4 * len(self.weights) + 8 * len(self.values))
        subject = f"{len(self.values):,} moments of {len(self.weights):,} agents"
        require_memory(needed, subject, entries[0].place, "Use fewer moments.")

    def _blocks_of(self, entry: MomentEntry, faults: Faults) -> list[Block]:
        by, *_, kept = usable_rows(entry, self.data)
        first, _ = group_rows([column[kept] for column in by], len(kept), 9)
        if not len(kept):
            hint = "Check its 'where', and that the data have its variables."
            faults.add(
                f"the moment {entry.title} is an empty cell: no row of the data has all it needs",
                entry.place,
                hint,
            )
            return []
        if len(first) > MOST_CELLS:
            hint = "Group the values of 'by', as in floor(x / 10)."
            faults.add(
                f"the moment {entry.title} has {len(first):,} cells, more than {MOST_CELLS:,}",
                entry.place,
                hint,
            )
            return []
        cells = [Block(entry, np.array([column[row] for column in by])) for row in kept[first]]
        usable, failures = [], []
        for block, selection in zip(cells, select(cells, self.data), strict=True):
            values = self._fit(block, selection, self.weights)
            if np.isfinite(values).all():
                usable.append(
                    replace(
                        block,
                        guess=values,
                        bandwidth=bandwidth_for(selection.rows[1], selection.weights),
                    )
                )
                self._selections[usable[-1]] = selection
            else:
                failures.append(
                    f"{entry.title}{entry.cell_title(block.cell)}:"
                    f" {_why_undefined(entry, selection)}"
                )
        if not usable:
            faults.extend([Fault(f"the data do not define the moment {failures[0]}", entry.place)])
        elif failures:
            self.journal.warn(
                f"Left out {counted(len(failures), 'cell')} that the data do not define."
                f" {'; '.join(failures[:3])}."
            )
        return usable

    def _size(self, selection: Selection) -> float:
        return float(self.sampling.counts[selection.unit].sum())

    def _fit(self, block: Block, selection: Selection, weights: Floats) -> Floats:
        return fit(block, selection, weights[selection.unit], self._size(selection), smooth=False)

    def under(self, weights: Floats) -> Floats:
        """The moments with other weights on the agents."""
        return np.concatenate(
            [self._fit(block, rows, weights) for block, rows in self._selections.items()]
        )

    @cached_property
    def influence(self) -> Floats:
        """(moment, agent). The sum over agents is the moments' sampling error, to first order."""

        parts = [
            influence(self._expansion(b), self.rows_of(b)[0], len(self.weights))
            for b in self.blocks
        ]
        return np.vstack(parts) * self.weights

    def terms(self, influence: Floats) -> Floats:
        """(agent, moment): an influence as `Sampling` takes it, without the agents' weights."""
        return (influence / self.sampling.weights).T

    def rows_of(self, block: Block) -> tuple[Selection, Floats]:
        return self._selections[block], self.weights[self._selections[block].unit]

    def _expansion(self, block: Block) -> Expansion:
        assert block.guess is not None
        return expand(block, *self.rows_of(block), block.guess, smooth=False)

    def scored(self, block: Block) -> Block:
        """The block as the score criterion takes it. A penalty stays on the moment itself."""
        if block.entry.penalty:
            return block
        expansion, (selection, weights) = self._expansion(block), self.rows_of(block)
        # The score is 0 at a variance with n in its denominator. The data's has fewer, and a step
        # from that would bias the estimates by the difference.
        is_linear = isinstance(expansion, Bilinear)
        root = fit(block, selection, weights, np.inf, smooth=False) if is_linear else block.guess
        # A quantile's smoothed score is not quite 0 in the data.
        estimate = root - expansion.bread @ (expansion.scores(selection.rows) @ weights)
        step = expansion.bread * weights.sum()
        statistic = (
            ScoredProducts(estimate, expansion, step)
            if isinstance(expansion, Bilinear)
            else ScoredRows(estimate, expansion, step)
        )
        return replace(block, entry=replace(block.entry, statistic=statistic))

    def resampled(self, counts: Floats) -> Floats:
        """(resample, moment), where `counts` says how often each resample holds each agent."""
        weights, found = counts * self.weights, dict[Block, Floats]()

        def work(block: Block) -> None:
            found[block] = self._resampled(block, self._selections[block], weights)

        run_each(work, list(self._selections), len(self.data.panel) >= _WORTH_THREADS)
        return np.hstack([found[block] for block in self._selections])

    def _resampled(self, block: Block, selection: Selection, weights: Floats) -> Floats:
        statistic, size = block.entry.statistic, len(selection.rows)
        if isinstance(statistic, Quantiles):  # sorted once for all resamples
            order = np.argsort(selection.rows[1])
            parts = (selection.weights[order], selection.unit[order])
            selection = Selection(selection.rows.take(order, axis=1), *parts)
        if isinstance(statistic, Iterative):
            return np.array([self._fit(block, selection, each) for each in weights])
        agents, position = np.unique(selection.unit, return_inverse=True)
        by_agent = sparse.csr_array((np.ones(len(position)), (position, np.arange(len(position)))))
        own = weights[:, agents]
        products = np.stack(
            [own @ (by_agent @ (selection.rows * row).T) for row in selection.rows], axis=1
        )
        return statistic.from_products(
            products.reshape(-1, size, size), np.full(len(weights), self._size(selection))
        )

    def spans(self) -> Iterator[tuple[Block, slice]]:
        start = 0
        for block in self.blocks:
            yield block, slice(start, start := start + len(block.entry.parts))


def _why_undefined(entry: MomentEntry, selection: Selection) -> str:
    count = len(selection.unit)
    if isinstance(entry.statistic, System) and count >= len(selection.rows):
        products, parts = selection.products(selection.weights), iter(entry.parts)
        for own in entry.statistic.equations:
            names = [next(parts) for _ in own[1:]][1:]
            if culprits := [
                f"'{names[n]}'" for n in collinear_regressors(products[np.ix_(own, own)])
            ]:
                return f"these regressors are collinear or constant: {listing(culprits)}"
    if isinstance(entry.statistic, Ols | Binary) and count >= len(selection.rows):
        culprits = [
            f"'{entry.parts[n + 1]}'"
            for n in collinear_regressors(selection.products(selection.weights))
        ]
        if culprits:
            several = len(culprits) > 1
            return (
                f"its regressor{'s' * several} {listing(culprits)} {'are' if several else 'is'}"
                " collinear or constant"
            )
        return "its regressors predict it perfectly, or it never varies"
    return (
        f"it has only {counted(count, 'row')}"
        if count < len(selection.rows)
        else "a variable is constant"
    )


def _distinct(names: list[str]) -> list[str]:
    seen: dict[str, int] = {}
    numbered = []
    for name in names:
        seen[name] = seen.get(name, 0) + 1
        numbered.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return numbered
