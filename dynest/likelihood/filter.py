"""The forward filter: the probability of a record, summed over every path of the hidden states.

    a_t+1(s') = sum_s a_t(s) w_t(s, s') / c_t,        log L = sum_t log c_t

Here w_t is the probability of period t's record and of the move, and c_t makes a_t+1 sum to 1. So
a_t is the distribution of the state given the earlier rows, and c_t the row's probability given
them. This is the scaled forward recursion of a hidden Markov model (Rabiner, 1989). Scores are
carried forward with a_t. A gradient comes from the backward recursion, whatever the number of
parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.likelihood.filter_loops import backward_kernel, forward_kernel
from dynest.numerics.ragged import bounds_of
from dynest.observation.steps import Steps
from dynest.panel.blockwise import of_each
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel
from dynest.runtime.threads import blocks, run_each

_STATES_AT_ONCE = 200_000
_LANES = 8
"""Threads add into this many sums, however many they are."""


@dataclass(frozen=True)
class EdgeWeights:
    """An edge's weight is the exponential of one of the `logs`, times one of the `factors`.
    Derivatives have the parameter on a second axis."""

    logs: Floats
    factors: Floats
    log_derivatives: Floats
    factor_derivatives: Floats

    @cached_property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.logs, np.exp(self.logs), self.factors


class ForwardFilter:
    """`bounds` are those of each segment's positions. By position, `step` is one of the `steps`,
    and `offsets` says where its factors begin."""

    def __init__(
        self, steps: Steps, bounds: Ints, step: Ints, offsets: Ints, journal: Journal
    ) -> None:
        self.bounds, self.journal = bounds, journal
        edges = (steps.bounds, steps.source, steps.target, steps.case, steps.column, steps.sizes)
        self._structure = ((step, offsets), (*edges, steps.scale))
        self._sizes = bounds_of(steps.sizes[step, 0])
        work = bounds_of(steps.sizes[step, 0] + 1)[self.bounds]
        size = min(_STATES_AT_ONCE, work[-1] // _LANES + 1000)
        cuts = np.flatnonzero(np.diff(work[:-1] // size, prepend=-1)).tolist()
        self._blocks = [self.bounds[a : b + 1] for a, b in pairwise([*cuts, len(work) - 1])]
        self._forward = load_kernel(*forward_kernel(), journal)

    def _run(
        self,
        block: Ints,
        weights: EdgeWeights,
        scales: Floats,
        slots: Ints,
        scores: Floats,
        keep: bool,
    ) -> Floats:
        kept = np.zeros(self._sizes[block[-1]] - self._sizes[block[0]] if keep else 0)
        derivatives = (weights.log_derivatives, weights.factor_derivatives)
        self._forward(
            block, *self._structure, weights.arrays, derivatives, slots, scores, scales, kept
        )
        return kept

    def __call__(self, weights: EdgeWeights, slots: Ints) -> tuple[Floats, Floats]:
        """log c by position, and its derivatives summed over the positions of each slot."""
        scales, scores = (
            np.zeros((len(slots), 2)),
            np.zeros((slots[-1] + 1, weights.log_derivatives.shape[1])),
        )
        weights.arrays  # noqa: B018 (made once, before the threads want it)

        def work(block: Ints) -> None:
            self._run(block, weights, scales, slots, scores, keep=False)

        run_each(work, self._blocks)
        return scales[:, 0] + np.log(scales[:, 1]), scores

    def _kept(self, block: Ints, weights: EdgeWeights, scales: Floats) -> Floats:
        return self._run(block, weights, scales, self.bounds, np.zeros((0, 0)), keep=True)

    def gradient(self, weights: EdgeWeights, on_positions: Floats) -> tuple[Floats, Floats]:
        """Of the weighted sum of log c, in the `logs` and in the `factors`."""
        backward = load_kernel(*backward_kernel(), self.journal)
        scales, lanes = np.zeros((len(on_positions), 2)), min(_LANES, len(self._blocks))
        on_logs, on_factors = (np.zeros((lanes, len(x))) for x in weights.arrays[1:])

        def work(lane: int) -> None:
            for block in self._blocks[lane::lanes]:
                found = (scales, self._kept(block, weights, scales), on_positions)
                backward(
                    block,
                    *self._structure,
                    weights.arrays,
                    *found,
                    on_logs[lane],
                    on_factors[lane],
                )

        run_each(work, range(lanes))
        return on_logs.sum(axis=0), on_factors.sum(axis=0)

    def distributions(self, weights: EdgeWeights) -> Iterator[tuple[Ints, Floats]]:
        """Some positions at a time, and a over the possible states of each in turn."""
        scales = np.zeros((len(self._sizes), 2))
        kept = partial(self._kept, weights=weights, scales=scales)
        for own in (self._blocks[group] for group in blocks(len(self._blocks), _LANES)):
            for block, found in zip(own, of_each(own, kept), strict=True):
                yield np.arange(block[0], block[-1]), found
