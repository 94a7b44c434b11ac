"""The compiled loops of the forward filter, whose recursions `filter` gives.

A position is one period of one record. Its `step` lists the edges from the states that are possible
now to those that are possible next.
"""

from functools import cache
from typing import Any

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.runtime.kernels import source_of

Positions = tuple[Ints, Ints]
"""Each one's step, and where its factors begin."""
Edges = tuple[Ints, Ints, Ints, Ints, Ints, Ints, Floats]
"""The bounds of each step's edges; their sources, targets, cases and columns of factors; each
step's numbers of states before and after; and the edges' scales, or none."""
Weights = tuple[Floats, Floats, Floats]
"""The cases' logs, their exponentials, and the factors."""

_EDGES = "Tuple((i8[::1], i4[::1], i4[::1], i4[::1], i4[::1], i8[:, ::1], f8[::1]))"
_SHARED = f"i8[::1], UniTuple(i8[::1], 2), {_EDGES}, UniTuple(f8[::1], 3)"
_TABLE = "f8[:, ::1]"


@cache
def forward_kernel() -> tuple[str, str]:
    """Its source and its signature."""
    helpers = (_chance, _widest, _flow, _largest_log, _carry_slopes, _centre_slopes)
    signature = f"void({_SHARED}, UniTuple({_TABLE}, 2), i8[::1], {_TABLE}, {_TABLE}, f8[::1])"
    return source_of(_forward, *helpers), signature


@cache
def backward_kernel() -> tuple[str, str]:
    signature = f"void({_SHARED}, {_TABLE}, f8[::1], f8[::1], f8[::1], f8[::1])"
    return source_of(_backward, _chance, _widest), signature


def _chance(edges: Edges, weights: Weights, edge: int, shift: float) -> float:
    """An edge's weight without its factor, over the exponential of `shift`."""
    case, scale = np.uint64(edges[3][edge]), edges[6]
    chance = np.exp(min(weights[0][case] - shift, 0.0)) if shift else weights[1][case]
    return chance * scale[edge] if len(scale) else chance


def _widest(segments: Ints, steps: Ints, sizes: Ints) -> int:
    widest = 1
    for position in range(segments[0], segments[-1]):
        widest = max(widest, sizes[steps[position], 1])
    return widest


def _flow(edges: Edges, weights: Weights, at: Any, now: Floats, then: Floats) -> float:
    """Move the probabilities along a step's edges, and give their sum. `at` is the step, where its
    factors begin, and the shift."""
    (bounds, source, target, _, column, sizes, _), (step, offset, shift) = edges, at
    total, u = 0.0, np.uint64  # unsigned positions need no test for a sign
    for state in range(sizes[step, 1]):
        then[state] = 0.0
    for edge in range(u(bounds[step]), u(bounds[step + 1])):
        chance = _chance(edges, weights, edge, shift)
        flow = now[u(source[edge])] * chance * weights[2][u(offset + column[edge])]
        then[u(target[edge])] += flow
        total += flow
    return total


def _largest_log(edges: Edges, weights: Weights, step: int, offset: int, now: Floats) -> float:
    (bounds, source, _, case, column, _, _), largest = edges, -1e300
    for edge in range(bounds[step], bounds[step + 1]):
        if now[source[edge]] > 0 and weights[2][offset + column[edge]] > 0:
            largest = max(largest, weights[0][case[edge]])
    return largest


def _carry_slopes(
    edges: Edges, weights: Weights, derivatives: Any, at: Any, now: Floats, slopes: Floats
) -> None:
    """From the derivatives of `now` in `slopes[0]` to those of `_flow`'s result in `slopes[1]`."""
    (bounds, source, target, case, column, sizes, _), (step, offset, shift) = edges, at
    (of_logs, of_factors), count, u = derivatives, slopes.shape[2], np.uint64
    for state in range(sizes[step, 1]):
        for n in range(count):
            slopes[1, state, n] = 0.0
    for edge in range(u(bounds[step]), u(bounds[step + 1])):
        own, factor = u(case[edge]), u(offset + column[edge])
        here, there = u(source[edge]), u(target[edge])
        chance, mass = _chance(edges, weights, edge, shift), now[here]
        weight, flow = chance * weights[2][factor], chance * mass
        for n in range(count):
            slopes[1, there, n] += (
                weight * (slopes[0, here, n] + mass * of_logs[own, n])
                + flow * of_factors[factor, n]
            )


def _centre_slopes(size: int, total: float, now: Floats, slopes: Floats, score: Floats) -> None:
    """Back into `slopes[0]`, for the probabilities over their `total`. `score` gains its log's."""
    for n in range(slopes.shape[2]):
        mean = 0.0
        for state in range(size):
            mean += slopes[1, state, n]
        for state in range(size):
            slopes[0, state, n] = (slopes[1, state, n] - now[state] * mean) / total
        score[n] += mean / total


def _forward(
    segments: Ints,
    positions: Positions,
    edges: Edges,
    weights: Weights,
    derivatives: tuple[Floats, Floats],
    slots: Ints,
    scores: Floats,
    scales: Floats,
    kept: Floats,
) -> None:
    """`scales` gets the log by which a position's weights were divided, and then c. `kept` gets
    each position's a, unless it is empty."""
    (steps, offsets), sizes, written = positions, edges[5], 0
    widest = _widest(segments, steps, sizes)
    now, then, slopes = np.zeros(widest), np.zeros(widest), np.zeros((2, widest, scores.shape[1]))
    for segment in range(len(segments) - 1):
        now[0], slopes[0, 0], total = 1.0, 0.0, 1.0
        for position in range(segments[segment], segments[segment + 1]):
            step, offset, shift = steps[position], offsets[position], 0.0
            for state in range(sizes[step, 0] if len(kept) else 0):
                kept[written + state] = now[state] if total > 0 else 0.0
            written += sizes[step, 0]
            scales[position, 0], scales[position, 1] = 0.0, 1.0
            if not total > 0:
                continue
            total = _flow(edges, weights, (step, offset, 0.0), now, then)
            if not 1e-100 < total < 1e100:  # taken relative to the largest, so as not to underflow
                shift = _largest_log(edges, weights, step, offset, now) or 1e-300
                total = _flow(edges, weights, (step, offset, shift), now, then)
            scales[position, 0], scales[position, 1] = shift, total
            if total > 0 and scores.shape[1]:
                _carry_slopes(edges, weights, derivatives, (step, offset, shift), now, slopes)
            for state in range(sizes[step, 1]):
                now[state] = then[state] / total
            if total > 0 and scores.shape[1]:
                _centre_slopes(sizes[step, 1], total, now, slopes, scores[slots[position]])


def _backward(
    segments: Ints,
    positions: Positions,
    edges: Edges,
    weights: Weights,
    scales: Floats,
    kept: Floats,
    on_positions: Floats,
    on_logs: Floats,
    on_factors: Floats,
) -> None:
    (steps, offsets), (bounds, source, target, case, column, sizes, _) = positions, edges
    widest, unread, factors, u = _widest(segments, steps, sizes), len(kept), weights[2], np.uint64
    later, earlier = np.zeros(widest), np.zeros(widest)
    for segment in range(len(segments) - 2, -1, -1):
        later[: sizes[steps[segments[segment + 1] - 1], 1]], following = 0.0, 0.0
        for position in range(segments[segment + 1] - 1, segments[segment] - 1, -1):
            step, shift, total = steps[position], scales[position, 0], scales[position, 1]
            unread -= sizes[step, 0]
            own_weight = on_positions[position] if total > 0 else 0.0
            earlier[: sizes[step, 0]] = 0.0
            for edge in range(u(bounds[step]), u(bounds[step + 1] if total > 0 else 0)):
                at, here = u(offsets[position] + column[edge]), u(source[edge])
                chance, mass = _chance(edges, weights, edge, shift), kept[u(unread) + here]
                gain = chance * (later[u(target[edge])] + own_weight - following) / total
                earlier[here] += gain * factors[at]
                on_factors[at] += gain * mass
                on_logs[u(case[edge])] += gain * mass * factors[at]
            later, earlier, following = earlier, later, own_weight
