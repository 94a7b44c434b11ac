"""The compiled loops of one period of the endogenous grid method, on grids with one axis.

    W(a) = bequest(a) + sum over events of beta Pr(event) V(s'),      and likewise its slope

Tables are (line, knot). numba compiles the functions from this text, after `elementary_source`.
"""

from typing import TYPE_CHECKING

import numpy as np

from dynest.arrays import Floats, Ints

if TYPE_CHECKING:

    def fast_log(x: float) -> float: ...
    def fast_exp(x: float) -> float: ...


def raise_all(bases: Floats, exponent: float, found: Floats) -> None:
    """To a negative power. The bases are flat."""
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


def greatest_drops(inverses: Floats, drops: Floats) -> None:
    """How far each line ever falls."""
    for line in range(len(inverses)):
        highest, drop = -np.inf, 0.0
        for knot in range(inverses.shape[1]):
            here = inverses[line, knot]
            highest = here if here > highest else highest
            drop = highest - here if highest - here > drop else drop
        drops[line] = drop


def flow_values(spent: Floats, shapes: Floats, power: float, found: Floats) -> None:
    """Add the payoff of spending, whose scale, shift and constant are the rows of `shapes`."""
    divisor = 1 / (1 - power) if power != 1 else 0.0
    for n in range(len(spent)):
        level = fast_log((spent[n] + shapes[1, n]) / shapes[0, n])
        curved = fast_exp((1 - power) * level) * divisor
        found[n] += shapes[2, n] + shapes[0, n] * (level if power == 1 else curved)


SIGNATURES = {
    "raise_all": "void(float64[::1], float64, float64[::1])",
    "add_expected": "void(float64[:, ::1], int64[:, ::1], float64[:, ::1], float64[:, ::1])",
    "greatest_drops": "void(float64[:, ::1], float64[::1])",
    "flow_values": "void(float64[::1], float64[:, ::1], float64, float64[::1])",
}
