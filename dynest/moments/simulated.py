"""The moments of simulated copies, m(copies at theta), pooled over the copies.

Each statistic is fitted once, to the rows of all copies together. The draws stay fixed as theta
moves (McFadden, 1989).
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Protocol

import numpy as np

from dynest.arrays import Floats
from dynest.faults import refusal
from dynest.formula.calculus import jumps_in
from dynest.formula.expr import ZERO, node
from dynest.moments import compiled_rows
from dynest.moments.blocks import Block, expand, fit, influence, select
from dynest.moments.branching import BranchingMoments
from dynest.moments.entries import MomentEntry
from dynest.moments.iterative import Binary
from dynest.moments.observed import DataMoments
from dynest.moments.row_derivatives import row_jacobian
from dynest.moments.rows import RowMoments
from dynest.moments.statistics import Expansion
from dynest.runtime.journal import Journal
from dynest.runtime.threads import run_each
from dynest.simulation.samples import BranchSample, Copies, Replicates, Rows
from dynest.spec.estimator import Smoothing

_AGENTS_A_MOMENT = 200
_MOST_SAMPLES = 100
_LARGEST_REUSED_BYTES = 32_000_000


class Engine(Protocol):
    """Each method takes parameter values and the agents' weights. Undefined moments are NaN."""

    def moments(self, values: Floats, weights: Floats) -> Floats: ...

    def influence(self, values: Floats, weights: Floats) -> Floats:
        """(moment, agent): what each agent's copies add, to first order."""
        ...


class SimulatedMoments:
    def __init__(
        self,
        replicates: Replicates,
        data: DataMoments,
        replications: int,
        smoothing: Smoothing,
        journal: Journal,
    ) -> None:
        entries = [group[0].entry for group in data.groups]
        names = frozenset().union(*(entry.timed.names for entry in entries))
        reach = max(entry.timed.lags + entry.timed.leads for entry in entries)
        if (running := next((each for each in entries if each.timed.running), None)) is not None:
            if smoothing.kind not in ("auto", "none"):
                hint = "Use mean_over, whose window has two ends, or 'smoothing: none'."
                raise refusal(
                    "a mean over all earlier or later periods cannot be smoothed",
                    running.place,
                    hint,
                )
            smoothing = Smoothing(kind="none")
        _keep_freed_memory()
        self.copies = copies = replicates.copies(replications, smoothing, names, reach)
        self.journal = journal
        self.replicates, self.data, self.names = replicates, data, names
        self.replications = replications
        self.smoothing = copies.smoothing
        self.jumpy = (
            [entry.title for entry in entries if _jumps(entry, copies)] if copies.is_smooth else []
        )
        """Entries that cut a continuous variable, so that smoothing choices is not enough."""
        self.is_smooth = copies.is_smooth and not self.jumpy
        self._attach(data.groups)
        self.fitted: Engine = self.engine
        """It gives the statistics themselves, whatever the criterion."""

    def scored(self) -> "SimulatedMoments":
        """The same copies, under the score criterion."""
        other = copy(self)
        other._attach([[self.data.scored(block) for block in group] for group in self.data.groups])
        return other

    def _attach(self, groups: list[list[Block]]) -> None:
        copies, blocks = self.copies, [block for group in groups for block in group]
        self.engine: Engine
        self.jacobian: Callable[[Floats, Floats], tuple[Floats, Floats] | None] | None = None
        """Moments and their exact derivatives (moment, free parameter), where there are any."""
        if isinstance(copies.sample, BranchSample):
            self.engine = branching = BranchingMoments(
                copies.sample, blocks, copies.is_smooth, self.journal
            )
            self.jacobian = branching.jacobian if self.is_smooth else None
        else:
            rows = len(self.replicates.data.panel) * self.replications
            is_large = copies.smoothing == "none" and rows >= compiled_rows.WORTH_COMPILING
            journal = self.journal if is_large else None
            self.engine = RowMoments(copies.sample, groups, copies.is_smooth, journal)
            if copies.differentiated and self.is_smooth:
                self.jacobian = partial(row_jacobian, copies.differentiated, groups)

    def gap_covariance(self, values: Floats, of_copies: Floats) -> Floats:
        """The covariance that the model implies for the data's moments less the simulated ones,
        in a simple random sample.

        Fresh samples play the data. Its own agents would be too few for the inverse that a test
        needs. `of_copies` is the engine's influence.
        """
        data, units = self.data, len(self.data.weights)
        count = int(np.clip(-(-_AGENTS_A_MOMENT * len(of_copies) // units), 2, _MOST_SAMPLES))
        pooled = self.replicates.replicate(values, count, self.names)
        expansions: dict[Block, Expansion] = {}
        is_large = count * len(data.data.panel) >= compiled_rows.WORTH_COMPILING

        def expand_all(group: list[Block]) -> None:
            for block, selection in zip(group, select(group, pooled), strict=True):
                weights = selection.weights * data.weights[selection.unit]
                if np.isfinite(moments := fit(block, selection, weights, np.inf, False)).all():
                    expansions[block] = expand(block, selection, weights, moments, False)

        def by_agent(sample: Rows, found: dict[Block, Floats], group: list[Block]) -> None:
            for block, selection in zip(group, select(group, sample), strict=True):
                found[block] = np.zeros((len(block.entry.parts), units))
                if block in expansions:
                    found[block] = influence(expansions[block], selection, units)

        run_each(expand_all, data.groups, is_large)
        covariance = np.zeros((len(of_copies), len(of_copies)))
        for sample in pooled.each_copy():
            found: dict[Block, Floats] = {}
            run_each(partial(by_agent, sample, found), data.groups, is_large)
            gaps = np.vstack([found[block] for block in data.blocks]) * data.weights - of_copies
            covariance += data.sampling.as_simple.covariance(data.terms(gaps)) / count
        return covariance


def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system once there is twice as much as the largest block
    that it has freed. Every evaluation would then fault its columns in afresh. This block is never
    touched, and so costs nothing."""
    np.empty(_LARGEST_REUSED_BYTES, np.uint8)


def _jumps(entry: MomentEntry, copies: Copies) -> bool:
    cuts = [entry.where, *(each.expr for each in entry.by.values())]
    cuts += entry.columns[:1] if isinstance(entry.statistic, Binary) else []
    stepped = jumps_in([*entry.columns, *(node("ne", (cut, ZERO)) for cut in cuts)])
    return not stepped.isdisjoint(copies.moving)
