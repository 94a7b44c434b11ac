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

    Many take each step of the bisection together and with no branch, so that none waits for its
    last comparison.
    """
    size, together = len(knots), 128
    lines, weights = np.empty(1, np.int64), np.ones(1)
    tables, flat = (values, slopes, inverses, inverses, knots), inverses.reshape(-1)
    scales, targets = np.empty(together), np.empty(together)
    firsts, lows = np.empty(together, np.uint64), np.empty(together, np.uint64)
    for start in range(0, len(rows), together):
        count, span = min(together, len(rows) - start), size
        for a in range(count):
            n = np.uint64(start + a)
            firsts[a], lows[a] = rows[n] * size, 0
            scales[a], targets[a] = shapes[0, n], means[n] + shapes[1, n]
        while span > 1:
            half, span = np.uint64(span // 2), span - span // 2
            for a in range(count):
                probe = lows[a] + half
                is_below = knots[probe] + scales[a] * flat[firsts[a] + probe] < targets[a]
                lows[a] += half * np.uint64(is_below)
        for a in range(count):
            n, low = np.uint64(start + a), lows[a]
            left, lines[0] = flat[firsts[a] + low], rows[n]
            right = flat[firsts[a] + min(low + np.uint64(1), np.uint64(size - 1))]
            i = int(np.int64(low)) if knots[low] + scales[a] * left < targets[a] else -1
            found[0, n], found[1, n], found[2, n] = root(
                tables, lines, weights, 1, (i, left, right), means[n], scales[a], shapes[1, n]
            )


ENVELOPE_HELPERS = (*HELPERS, bracket, utility, root)
