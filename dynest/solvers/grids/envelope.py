"""The compiled loop of the endogenous grid method, which inverts the Euler equation.

Carroll (2006). Where discrete choices make the endogenous grid fold back, it takes the upper
envelope of the branches, as Iskhakov, Jorgensen, Rust and Schjerning (2017) do. Tables are as in
`numerics.splines`. numba compiles the functions from this text.
"""

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.numerics.splines import HELPERS, between, blend_logs, cell, stencil, value_at


def bracket(
    inverses: Floats,
    logs: Floats,
    knots: Floats,
    lines: Ints,
    weights: Floats,
    count: int,
    scale: float,
    target: float,
    start: int,
) -> tuple[int, float, float]:
    """A knot after which knot + scale * inverse crosses `target` (-1 if before the first), and the
    inverses on both sides. It strides out from `start`, or bisects if that is -1."""
    low, high, left, right = -1, len(knots), 0.0, 0.0
    probe, stride = (high // 2, high) if start < 0 else (start, 1)
    while high - low > 1:
        probe = probe if low < probe < high else (low + high) // 2
        here = blend_logs(inverses, logs, lines, weights, count, probe)
        if knots[probe] + scale * here < target:
            low, left, probe = probe, here, probe + stride
        else:
            high, right, probe = probe, here, probe - stride
        stride = min(2 * stride, len(knots))
    return low, left, right


def utility(amount: float, scale: float, power: float) -> float:
    level = np.log(amount / scale)
    return scale * (level if power == 1 else np.exp((1 - power) * level) / (1 - power))


def root(
    tables: tuple[Floats, Floats, Floats, Floats, Floats],
    lines: Ints,
    weights: Floats,
    count: int,
    crossing: tuple[int, float, float],
    means: float,
    scale: float,
    shift: float,
) -> tuple[float, float, float]:
    """Spending, the inverse marginal value and the savings' value, at a `crossing` as `bracket`
    gives it."""
    (values, slopes, inverses, logs, knots), (i, left, right) = tables, crossing
    size, target, saved, later = len(knots), means + shift, 0.0, 0.0
    if i >= 0:
        below = knots[i] + scale * left - target
        if i + 1 < size:
            above = knots[i + 1] + scale * right - target
            saved = knots[i] + (knots[i + 1] - knots[i]) * below / (below - above)
        else:
            before = blend_logs(inverses, logs, lines, weights, count, i - 1)
            rise = max(left - before, 0.0) / (knots[i] - knots[i - 1])
            saved = knots[i] - below / (1 + scale * rise)
    inverse, saved = (target - saved) / scale, min(saved, means)
    j = cell(knots, size, saved, min(max(i, 0), size - 2))
    if means == saved and shift > 0:
        inverse = between(
            blend_logs(inverses, logs, lines, weights, count, j),
            blend_logs(inverses, logs, lines, weights, count, j + 1),
            (saved - knots[j]) / (knots[j + 1] - knots[j]),
        )
    if len(values):
        later = value_at(values, slopes, knots, lines, weights, count, j, saved)
    return means - saved, inverse, later


def divide(
    values: Floats,
    slopes: Floats,
    inverses: Floats,
    logs: Floats,
    drops: Floats,
    knots: Floats,
    grids: Floats,
    sizes: Ints,
    rows: Ints,
    places: Floats,
    means: Floats,
    shapes: Floats,
    power: float,
    found: Floats,
) -> int:
    """Divide `means` between spending z, worth scale^power (z + shift)^(1 - power) / (1 - power),
    and saving. Whoever saves a knot's amount spends scale * inverse - shift: that is the endogenous
    grid. Where it folds back, the best of its branches is taken: the upper envelope.

    `found` gets spending, the inverse marginal value of means, and the value of the savings.
    Returns how often it needed `values` and they were empty.
    """
    most, size, lacking = 4 ** len(sizes), len(knots), 0
    lines, weights, own = np.empty(most, np.int64), np.empty(most), np.empty(4)
    tables = (values, slopes, inverses, logs, knots)
    for n in range(len(rows)):
        count = stencil(rows[n], places[n], grids, sizes, lines, weights, own)
        scale, shift, fold, low = shapes[0, n], shapes[1, n], 0.0, -1
        for k in range(count):
            fold += (1 + (count > 1)) * scale * abs(weights[k]) * drops[lines[k]]
        for k in range(means.shape[1]):
            target, start = means[n, k] + shift, max(low, 0) if k else -1
            low, left, right = bracket(
                inverses, logs, knots, lines, weights, count, scale, target, start
            )
            first = low
            while fold > 0 and first >= 0 and knots[first] + scale * left > target - fold:
                first, right = first - 1, left
                left = blend_logs(inverses, logs, lines, weights, count, max(first, 0))
            best, roots = -np.inf, 0
            for i in range(first, size):
                below = knots[i] + scale * left - target if i >= 0 else -1.0
                above = knots[i + 1] + scale * right - target if i + 1 < size else np.inf
                if below < 0 and not above < 0:
                    spent, inverse, later = root(
                        tables, lines, weights, count, (i, left, right), means[n, k], scale, shift
                    )
                    total, roots = 0.0, roots + 1
                    if len(values) and fold > 0:
                        total = utility(spent + shift, scale, power) + later
                    if roots == 1 or total > best:
                        best = total
                        found[0, n, k], found[1, n, k], found[2, n, k] = spent, inverse, later
                if i >= low and not (above < fold and knots[i + 1] < means[n, k]):
                    break
                left = right
                right = blend_logs(inverses, logs, lines, weights, count, min(i + 2, size - 1))
            lacking += roots > 1 and not len(values)
    return lacking


def bisect_together(
    inverses: Floats, knots: Floats, firsts: Ints, wanted: Floats, lows: Ints, count: int
) -> None:
    """As `bracket`, but 0 if before the first knot. `inverses` is flat, and `wanted` has the scales
    and the targets. All take each step together, so that none waits for its last comparison."""
    span = len(knots)
    for a in range(count):
        lows[a] = 0
    while span > 1:
        half, span = np.uint64(span // 2), span - span // 2
        for a in range(count):
            probe = lows[a] + half
            is_below = knots[probe] + wanted[0, a] * inverses[firsts[a] + probe] < wanted[1, a]
            lows[a] += half * np.uint64(is_below)


def usual_root(
    ends: Floats, a: int, means: float, scale: float, target: float
) -> tuple[float, ...]:
    """As `root`, with no branch, from a cell's knots, inverses, values and slopes. Its first result
    is NaN unless something is spent, the rest is inside the cell, and the values rise there."""
    start, step, rise, end = ends[0, a], ends[1, a] - ends[0, a], ends[6, a], ends[7, a]
    below, above = start + scale * ends[2, a] - target, ends[1, a] + scale * ends[3, a] - target
    t = below / (below - above) if below < 0 else 0.0
    saved, gain, rise, end = start + step * t, ends[5, a] - ends[4, a], rise * step, end * step
    bend = rise + end - 2 * gain
    later = ends[4, a] + gain * t * (gain * t + rise * (1 - t)) / (gain + bend * t * (1 - t))
    is_usual = (t <= 1) & (saved < means) & (gain > 0) & (rise > 0) & (end > 0) & (later < np.inf)
    is_usual &= (later > -np.inf) & ((below >= 0) | (above >= 0)) & (bend < np.inf)
    return means - saved if is_usual else np.nan, (target - saved) / scale, later


def divide_unfolded(
    values: Floats,
    slopes: Floats,
    inverses: Floats,
    knots: Floats,
    rows: Ints,
    means: Floats,
    shapes: Floats,
    found: Floats,
) -> None:
    """`divide` for agents with one amount each, where there is no other axis and no line folds.
    It works on many at a time, so that the usual case runs on vectors."""
    size, together, one = len(knots), 128, np.uint64(1)
    lines, weights = np.empty(1, np.int64), np.ones(1)
    tables, flat = (values, slopes, inverses, inverses, knots), inverses.reshape(-1)
    # Without values, anything that rises will do.
    levels, rises = (values.reshape(-1), slopes.reshape(-1)) if len(values) else (flat, flat)
    wanted, ends, usual = np.empty((2, together)), np.empty((8, together)), np.empty((3, together))
    firsts, lows = np.empty(together, np.uint64), np.empty(together, np.uint64)
    for start in range(0, len(rows), together):
        count = min(together, len(rows) - start)
        for a in range(count):
            n = np.uint64(start + a)
            firsts[a], wanted[0, a], wanted[1, a] = (
                rows[n] * size,
                shapes[0, n],
                means[n] + shapes[1, n],
            )
        bisect_together(flat, knots, firsts, wanted, lows, count)
        for a in range(count):
            low = min(lows[a], np.uint64(size - 2))
            at = firsts[a] + low
            ends[0, a], ends[1, a] = knots[low], knots[low + one]
            ends[2, a], ends[3, a] = flat[at], flat[at + one]
            ends[4, a], ends[5, a] = levels[at], levels[at + one]
            ends[6, a], ends[7, a] = rises[at], rises[at + one]
        for a in range(count):
            own = usual_root(ends, a, means[np.uint64(start + a)], wanted[0, a], wanted[1, a])
            usual[0, a], usual[1, a], usual[2, a] = own
        for a in range(count):
            n, own = np.uint64(start + a), (usual[0, a], usual[1, a], usual[2, a])
            if np.isnan(own[0]):
                low, left, lines[0] = int(np.int64(lows[a])), flat[firsts[a] + lows[a]], rows[n]
                low = low if knots[low] + wanted[0, a] * left < wanted[1, a] else -1
                crossing = (low, left, ends[3, a])
                own = root(
                    tables, lines, weights, 1, crossing, means[n], wanted[0, a], shapes[1, n]
                )
            found[0, n], found[1, n], found[2, n] = own[0], own[1], own[2] if len(values) else 0.0


ENVELOPE_HELPERS = (*HELPERS, bracket, utility, root, bisect_together, usual_root)
