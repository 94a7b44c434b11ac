"""Linear least squares within a box that holds 0, by a primal active-set method.

    minimize |A x - b|  subject to  lower <= x <= upper

Each pass solves for the variables that are not held on a bound. It then holds the first that would
leave the box or, if none would, frees the one that its bound hinders most. SciPy has such a method
too, but importing it takes longer than a small model's whole search.
"""

import numpy as np

from dynest.arrays import Flags, Floats

_PASSES_A_VARIABLE = 10


def squares_in_box(
    matrix: Floats, target: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Flags]:
    """The solution, and which variables their bounds hold."""
    x, side, least = np.zeros(len(lower)), np.zeros(len(lower)), np.inf
    for _ in range(_PASSES_A_VARIABLE * len(x)):
        free, step = side == 0, np.zeros(len(x))
        step[free] = np.linalg.lstsq(matrix[:, free], target - matrix @ x, rcond=1e-16)[0]
        bound = np.where(step > 0, upper, lower)
        room = np.divide(bound - x, step, out=np.full(len(x), np.inf), where=step != 0)
        if room[first := np.argmin(room)] < 1:
            x = np.clip(x + room[first] * step, lower, upper)
            x[first], side[first] = bound[first], np.sign(step[first])
            continue
        x = np.clip(x + step, lower, upper)
        residuals = matrix @ x - target
        hindered = side * (residuals @ matrix)
        # Without a gain, what seems to hinder is rounding.
        if hindered.max() <= 0 or residuals @ residuals >= least:
            break
        side[np.argmax(hindered)], least = 0, float(residuals @ residuals)
    return x, side != 0
