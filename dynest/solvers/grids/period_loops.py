"""The compiled loops of one period of the endogenous grid method, on grids with one axis.

    W(a) = bequest(a) + sum over events of beta Pr(event) V(s'),      and likewise its slope

Tables are (line, knot). numba compiles the functions from this text, after `elementary_source`.
"""

from typing import TYPE_CHECKING

import numpy as np

from dynest.arrays import Flags, Floats, Ints

if TYPE_CHECKING:

    def fast_log(x: float) -> float: ...
    def fast_exp(x: float) -> float: ...


def raise_all(bases: Floats, exponent: float, found: Floats) -> None:
    """Flat tables, to a negative power."""
    for n in range(len(bases)):
        found[n] = fast_exp(exponent * fast_log(bases[n]))


def add_expected(weights: Floats, sources: Ints, later: Floats, totals: Floats) -> None:
    """`weights` and the rows of `later` that they go with are (line, event). What has no weight
    does not count, even if it is infinite."""
    for line in range(len(weights)):
        for event in range(weights.shape[1]):
            weight, source = weights[line, event], np.uint64(sources[line, event])
            if weight != 0:
                for knot in range(totals.shape[1]):
                    totals[line, knot] += weight * later[source, knot]


def invert_slopes(
    values: Floats, slopes: Floats, allowed: Flags, power: float, inverses: Floats, drops: Floats
) -> int:
    """Fill in the inverses, and how far each line's ever falls. Gives the number of undefined
    entries where something may be saved. Elsewhere they count as minus infinity."""
    undefined = 0
    for line in range(len(slopes)):
        for knot in range(slopes.shape[1]):
            if not slopes[line, knot] >= 0 or np.isnan(values[line, knot]):
                undefined += allowed[line] and knot > 0
                slopes[line, knot], values[line, knot] = np.inf, -np.inf
    bases, found = slopes.reshape(-1), inverses.reshape(-1)
    for n in range(len(bases)):
        found[n] = fast_exp(fast_log(bases[n]) * (-1 / power))
    for line in range(len(inverses)):
        highest, drop = -np.inf, 0.0
        for knot in range(inverses.shape[1]):
            here = inverses[line, knot]
            highest = here if here > highest else highest
            drop = highest - here if highest - here > drop else drop
        drops[line] = drop
    return undefined


def conditional_values(
    divided: Floats, terms: Floats, allowed: Flags, power: float, values: Floats, slopes: Floats
) -> None:
    """Flat tables. `divided` is what `divide` found. `terms` has the payoff's scale, shift and
    constant, and the slope of the means."""
    divisor = 1 / (1 - power) if power != 1 else 0.0
    for n in range(len(values)):
        level = fast_log((divided[0, n] + terms[1, n]) / terms[0, n])
        curved = fast_exp((1 - power) * level) * divisor
        value = divided[2, n] + terms[2, n] + terms[0, n] * (level if power == 1 else curved)
        values[n] = value if allowed[n] else -np.inf
    for n in range(len(values)):
        slope = terms[3, n] * fast_exp(-power * fast_log(divided[1, n]))
        slopes[n] = slope if allowed[n] & (terms[3, n] != 0) else 0.0


def logit_emax(
    values: Floats, slopes: Floats, available: Flags, scale: float, found: Floats
) -> None:
    """The Emax and its slope, from flat tables by alternative. Where all values are minus infinity,
    those that are available count as equal."""
    best, total = np.full(values.shape[1], -np.inf), np.zeros(values.shape[1])
    for choice in range(len(values)):
        for n in range(len(best)):
            best[n], found[1, n] = max(best[n], values[choice, n]), 0.0
    for choice in range(len(values)):
        for n in range(len(best)):
            share = fast_exp((values[choice, n] - best[n]) / scale)
            share = share if best[n] > -np.inf else 1.0 * available[choice, n]
            total[n] += share
            found[1, n] += share * slopes[choice, n] if share != 0 else 0.0
    for n in range(len(best)):
        total[n] = max(total[n], 1.0)
        found[0, n] = best[n] + scale * (fast_log(total[n]) + np.euler_gamma)
        found[1, n] /= total[n]


_TABLE, _FLAT = "float64[:, ::1]", "float64[::1]"
SIGNATURES = {
    "raise_all": f"void({_FLAT}, float64, {_FLAT})",
    "add_expected": f"void({_TABLE}, int64[:, ::1], {_TABLE}, {_TABLE})",
    "invert_slopes": f"int64({_TABLE}, {_TABLE}, boolean[::1], float64, {_TABLE}, {_FLAT})",
    "conditional_values": f"void({_TABLE}, {_TABLE}, boolean[::1], float64, {_FLAT}, {_FLAT})",
    "logit_emax": f"void({_TABLE}, {_TABLE}, boolean[:, ::1], float64, {_TABLE})",
}
