"""An interpolant: a function of the states, kept at the knots of a grid and read anywhere."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.compiled import elementary_source
from dynest.formula.operations import Numbers
from dynest.numerics import splines
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel, source_of
from dynest.solvers.grids import period_loops
from dynest.solvers.grids.envelope import ENVELOPE_HELPERS, divide, divide_unfolded
from dynest.solvers.grids.points import PeriodGrid, contiguous

_TABLE = "float64[:, ::1]"
_QUERY = f"float64[::1], {_TABLE}, int64[::1], int64[::1], {_TABLE}, {_TABLE}"
_READ = f"void({_TABLE}, {_TABLE}, {_QUERY}, {_TABLE})"
_DIVIDE = f"int64({f'{_TABLE}, ' * 4}float64[::1], {_QUERY}, {_TABLE}, float64, float64[:, :, ::1])"
_UNFOLDED = f"void({f'{_TABLE}, ' * 3}float64[::1], int64[::1], float64[::1], {_TABLE}, {_TABLE})"
NOTHING = np.zeros((0, 0))


class Kernels:
    """Compiles each kernel when it is first used."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.kernel = cache(self._load)

    def _load(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return load_kernel(*_source_and_signature(function), self.journal)


@cache
def _source_and_signature(function: Callable[..., Any]) -> tuple[str, str]:
    if (signature := period_loops.SIGNATURES.get(function.__name__)) is not None:
        return source_of(function) + elementary_source(), signature
    signature = {"divide": _DIVIDE, "divide_unfolded": _UNFOLDED}.get(function.__name__, _READ)
    return source_of(function, *ENVELOPE_HELPERS), signature


@dataclass(frozen=True)
class Locations:
    """Arrays that broadcast to (line, event, place)."""

    rows: Numbers
    places: Sequence[Numbers]
    x: Numbers

    @cached_property
    def queries(self) -> tuple[tuple[int, ...], Floats, Floats, Floats]:
        outer = np.broadcast(self.rows, _POINT, *self.places).shape
        shape = np.broadcast_shapes(outer, np.shape(self.x))
        outer = (*shape[:2], outer[2])
        places = np.empty((*outer, len(self.places)))
        for axis, own in enumerate(self.places):
            places[..., axis] = own
        rows, x = contiguous(self.rows, outer, np.int64).reshape(-1), contiguous(self.x, shape)
        if self.places and (lost := np.isnan(places).any(axis=-1)).any():
            x = np.where(lost, np.nan, x)
        return shape, rows, places.reshape(len(rows), -1), x.reshape(len(rows), -1)


_POINT = np.zeros((1, 1, 1))


@dataclass(frozen=True)
class Budgets:
    """What `divide` needs to know of the agents. Their means are `at.x`."""

    at: Locations
    scale: Numbers
    shift: Numbers

    @cached_property
    def shapes(self) -> Floats:
        shapes = np.empty((2, len(self.at.queries[1]), 1, 1))
        shapes[0], shapes[1] = self.scale, self.shift
        return shapes.reshape(2, -1)


@dataclass(frozen=True)
class Interpolant:
    """Tables are (line, knot). An inverse is the slope to the power -1 / risk aversion, which is
    almost straight."""

    kernels: Kernels
    grid: PeriodGrid
    values: Floats
    slopes: Floats
    inverses: Floats
    known_drops: Floats | None = None

    @cached_property
    def _logs(self) -> Floats:
        return np.log(self.inverses) if self.grid.axes else NOTHING

    @cached_property
    def _drops(self) -> Floats:
        """How far each line's inverse ever falls."""
        if self.known_drops is not None:
            return self.known_drops
        falls = np.maximum.accumulate(self.inverses, axis=1) - self.inverses
        return np.fmax.reduce(falls, axis=1, initial=0.0)

    @cached_property
    def is_unfolded(self) -> bool:
        """Whether it has the one axis, along which no inverse ever falls."""
        return not (self.grid.axes or self._drops.any())

    def _read(
        self, function: Callable[..., None], tables: Sequence[Floats], at: Locations
    ) -> Floats:
        shape, rows, places, x = at.queries
        found = np.empty(x.shape)
        self.kernels.kernel(function)(*tables, *self.grid.packed, rows, places, x, found)
        return found.reshape(shape)

    def value(self, at: Locations) -> Floats:
        return self._read(splines.read_values, (self.values, self.slopes), at)

    def inverse(self, at: Locations) -> Floats:
        return self._read(splines.read_inverses, (self.inverses, self._logs), at)

    def divide(self, budgets: Budgets, power: float) -> tuple[Floats, int]:
        shape, rows, places, means = budgets.at.queries
        found, lacking = self.divided(rows, places, means, budgets.shapes, power)
        return found.reshape(3, *shape), lacking

    def divided(
        self, rows: Ints, places: Floats, means: Floats, shapes: Floats, power: float
    ) -> tuple[Floats, int]:
        """With arrays as the kernel takes them."""
        found = np.empty((3, *means.shape))
        lacking = self.kernels.kernel(divide)(
            *(self.values, self.slopes, self.inverses, self._logs, self._drops),
            *(*self.grid.packed, rows, places, means, shapes, power, found),
        )
        return found, lacking

    def divided_by_agents(
        self, rows: Ints, places: Floats, means: Floats, shapes: Floats, power: float
    ) -> Floats:
        """For very many, each with one amount."""
        if not self.is_unfolded:
            return self.divided(rows, places, means[:, None], shapes, power)[0][..., 0]
        found, tables = np.empty((3, len(rows))), (self.values, self.slopes, self.inverses)
        self.kernels.kernel(divide_unfolded)(*tables, self.grid.knots, rows, means, shapes, found)
        return found


def raised(base: Floats, exponent: float) -> Floats:
    """Quick for the usual degrees of risk aversion."""
    if exponent in (-1, -2):
        return 1 / (base * base if exponent == -2 else base)
    return 1 / np.sqrt(base) if exponent == -0.5 else base**exponent


def slopes_of(values: Floats, knots: Floats) -> Floats:
    """At each knot, the median of the slopes of the three parabolas through it and two neighbours.
    That is exact for a parabola, and is not thrown by a kink or a plunge on one side."""
    steps = np.diff(knots)
    chords = np.diff(values, axis=1) / steps
    bends = np.diff(chords, axis=1) / (steps[1:] + steps[:-1])
    three = np.full((3, *values.shape), np.nan)
    three[0, :, :-2] = chords[:, :-1] - bends * steps[:-1]
    three[1, :, 1:-1] = chords[:, :-1] + bends * steps[:-1]
    three[2, :, 2:] = chords[:, 1:] + bends * steps[1:]
    known = np.isfinite(three)
    three[~known] = 0.0
    count = known.sum(axis=0)
    chords = np.where(np.isfinite(chords), chords, 0.0)
    plain = np.concatenate([chords, chords[:, -1:]], axis=1)
    return np.where(count > 1, np.sort(three, axis=0)[1], np.where(count, three.sum(axis=0), plain))
