"""The Emax over normal shocks by Monte Carlo integration, in a compiled loop.

    Emax = sum over draws r of weight_r max_j [u_j(s, k, e_r) + beta F_j V]

Keane and Wolpin (1994). It serves models with no taste shocks. The same draws serve every state,
and a choice's probability is the weight of the draws at which it is best.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Array, Flags, Floats
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.operations import Numbers
from dynest.formula.pullback import Pullback
from dynest.numerics.quadrature import Nodes
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import aligned, load_kernel
from dynest.runtime.threads import blocks, run_each, run_shared
from dynest.shocks.logit_kernel import LookedUp
from dynest.shocks.monte_carlo_source import SIGNATURE, STATES_AT_ONCE, ChoiceFormulas, KernelSource
from dynest.spec.names import Point, draw_key

_DRAWS_AT_ONCE = 32
_ONE_CACHE_LINE = 8
"""Added to each row of draws, since rows a power of 2 apart push each other out of the cache."""
_CELLS_AT_ONCE = 16_384
_WORK_AT_ONCE, _WORK_FOR_A_THREAD = 8_400_000, 250_000
"""Cells times draws."""
_NO_INDEX = np.zeros((0, 0), dtype=np.uint32)


@dataclass(frozen=True)
class Maxima:
    """`emax` is (state, offer), `shares` (choice, state, offer), `derivatives` (state,
    parameter)."""

    emax: Floats
    shares: Floats
    derivatives: Floats


class MonteCarloEmax:
    """With `free`, it also differentiates in those parameters. See `KernelSource` for `soft`."""

    def __init__(
        self,
        formulas: ChoiceFormulas,
        nodes: Nodes,
        journal: Journal,
        free: Sequence[str] = (),
        soft: bool = False,
    ) -> None:
        self._count, is_even = len(nodes.weights), not np.ptp(nodes.weights)
        self._source = source = KernelSource(formulas, free, soft, is_even)
        self._scalars, self._draws = Program(source.scalars), Program(source.draws)
        self._states, self._leaves = Program(source.states), Pullback([*source.of_leaves], free)
        self._run = load_kernel(source.text(), SIGNATURE, journal)
        # Weightless copies of the last draw spare the loop a slow scalar tail.
        spare = 0 if soft else -len(nodes.weights) % _DRAWS_AT_ONCE
        self._weights = aligned(np.pad(nodes.weights, (0, spare)))
        points = np.pad(nodes.points, ((0, 0), (0, spare + _ONE_CACHE_LINE)), mode="edge")
        self._zeros = np.zeros(points.shape[1])
        self._points = {draw_key(n): row for n, row in enumerate(points)}
        self._latest: tuple[Point | None, tuple[Floats, Floats] | None] = (None, None)

    def _tables(self, point: Point) -> tuple[Floats, Floats] | None:
        """What the kernel needs of parameters and draws; None if some draw is undefined."""
        if (latest := self._latest)[0] is not point:
            rows = [x + self._zeros for x in self._draws({**point, **self._points})]
            draws = np.array(rows).reshape(-1, len(self._zeros))
            scalars = np.array(self._scalars(point), dtype=np.float64)
            self._latest = latest = (
                point,
                (scalars, aligned(draws)) if np.isfinite(draws).all() else None,
            )
        return latest[1]

    def __call__(
        self,
        point: Point,
        bindings: Bindings,
        continuation: Floats,
        available: Floats,
        offer_weights: Floats | None = None,
    ) -> Maxima | None:
        """`continuation` and `available` are (choice, state, offer). Without the offers' weights,
        only the expected maximum is found. It is NaN where an available value is undefined."""
        if (tables := self._tables(point)) is None:
            return None
        (choices, size, offers), source = available.shape, self._source
        detailed = offer_weights is not None
        found = Maxima(
            np.empty((size, offers)),
            np.zeros((choices, size * detailed, offers)),
            np.zeros((size * detailed, len(source.free))),
        )

        def work(rows: slice) -> None:
            own = {key: _of_rows(bindings[key], rows) for key in source.uses}
            flags = np.ascontiguousarray(available[:, rows], dtype=bool)
            masked = np.ascontiguousarray(np.where(flags, continuation[:, rows], -np.inf))
            own.update(zip(source.following_keys, masked[..., None], strict=True))
            sums = np.empty((len(source.sums), flags[0].size * (detailed or source.soft)))
            ahead = (masked.ravel(), _NO_INDEX, flags.reshape(choices, -1), 1.0)
            self._loop(tables, own, ahead, found.emax[rows], sums)
            if offer_weights is not None:
                sums = sums.reshape(-1, *flags.shape[1:])
                self._gather(own, sums, offer_weights[rows], found, rows)

        run_each(work, self._blocks(size, offers))
        return found

    def looked_up(
        self, point: Point, bindings: Bindings, means: LookedUp, discount: float, available: Flags
    ) -> Floats | None:
        """The expected maximum by state, where there is one offer, from next period's means. No
        table of continuation values is made. None if the loop needs one, or a draw is undefined."""
        if self._source.is_hoisted or (tables := self._tables(point)) is None:
            return None
        emax, sums = np.empty((available.shape[1], 1)), np.empty((0, 0))

        def work(rows: slice) -> None:
            own = {key: _of_rows(bindings[key], rows) for key in self._source.uses}
            index, flags = (np.ascontiguousarray(x[:, rows]) for x in (means.index, available))
            self._loop(tables, own, (means.values, index, flags, discount), emax[rows], sums)

        run_each(work, self._blocks(len(emax), 1))
        return emax[:, 0]

    def _blocks(self, size: int, offers: int) -> list[slice]:
        return blocks(size, min(_CELLS_AT_ONCE, _WORK_AT_ONCE // len(self._weights)) // offers)

    def _loop(
        self,
        tables: tuple[Floats, Floats],
        bindings: Bindings,
        ahead: tuple[Floats, Array, Flags, float],
        emax: Floats,
        sums: Floats,
    ) -> None:
        """Threads that have no block of their own share this one's states, inside the loop."""
        source, draws = self._source, len(self._weights)
        states = np.empty((len(source.states), *emax.shape, 1))
        for row, column in zip(states, self._states(bindings), strict=True):
            row[:] = column
        inputs = (*tables, self._weights, self._count, states.reshape(-1, emax.size), *ahead)
        outputs = (counter := np.zeros(2, dtype=np.int64), emax.reshape(-1), sums)
        terms = (len(source.terms) + 1, STATES_AT_ONCE)
        seeds = (len(source.following), (draws + _ONE_CACHE_LINE) * bool(source.free))
        run_shared(
            lambda: self._run(*inputs, *outputs, np.empty(terms), np.empty(seeds)),
            emax.size * draws // _WORK_FOR_A_THREAD,
            lambda: counter[1] * STATES_AT_ONCE >= emax.size,
        )

    def _gather(
        self, bindings: Bindings, sums: Floats, weights: Floats, found: Maxima, rows: slice
    ) -> None:
        source = self._source
        for choice, position in source.of_shares.items():
            found.shares[choice, rows] = sums[position]
        if source.free:
            weighted = np.where(weights > 0, sums * weights, 0.0)[..., None]
            seeds = [weighted[position] for position in source.of_leaves.values()]
            found.derivatives[rows] = self._leaves(bindings)[1](seeds, len(weights))[0]
            for column, position in source.of_parameters.items():
                found.derivatives[rows, column] += weighted[position].sum(axis=(1, 2))


def _of_rows(values: Numbers, rows: slice) -> Numbers:
    return values[rows] if np.ndim(values) == 3 else values
