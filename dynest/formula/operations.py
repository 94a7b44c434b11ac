"""What each operation does to NumPy arrays.

Everything is a float. NaN stands for undefined or missing, and passes through comparisons and
conditions, so that it is never taken for false.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from dynest.arrays import Floats

Numbers = Any
"""A NumPy float or an array of them."""


def _undefined_with(result: Numbers, *inputs: Numbers) -> Numbers:
    for values in inputs:
        undefined = values != values
        if np.count_nonzero(undefined):
            result = np.where(undefined, np.nan, result)
    return result


def _truth(test: Callable[..., Numbers]) -> Callable[..., Numbers]:
    return lambda *inputs: _undefined_with(test(*inputs).astype(np.float64), *inputs)


def _where(condition: Numbers, chosen: Numbers, otherwise: Numbers) -> Numbers:
    return _undefined_with(np.where(condition, chosen, otherwise), condition)


def _scale(factor: Numbers, other: Numbers) -> Numbers:
    return np.where((factor == 0) | (other == 0), 0.0, factor * other)


def look_up(table: Floats, position: Numbers) -> Numbers:
    """Pick along the table's first axis; NaN where the position is not one of its own."""
    if table.ndim == 1 and len(table):
        whole = np.fmin(np.fmax(position, 0), len(table) - 1).astype(np.intp)
        if not np.count_nonzero(whole != position):
            return table[whole]
    valid = (position >= 0) & (position < len(table)) & (position == np.floor(position))
    whole = np.where(valid, position, 0).astype(np.intp)
    if table.ndim == 1:
        picked = table[whole]
    else:
        picked = table[(whole, *np.indices(table.shape[1:], sparse=True))]
    return picked if valid.all() else np.where(valid, picked, np.nan)


def _index(position: Numbers, *items: Numbers) -> Numbers:
    if any(item.ndim for item in items):
        return look_up(np.stack(np.broadcast_arrays(*items)), position)
    return look_up(np.array(items), position)


@lru_cache(maxsize=16)
def _rouwenhorst_tables(rho: float, points: int) -> tuple[Floats, Floats]:
    """The transition matrix of Rouwenhorst (1995) and its derivative in rho, flat by rows.

    The state counts how many of `points - 1` switches are on. Each keeps its position with
    probability (1 + rho) / 2.
    """
    keep, switches = (1 + rho) / 2, points - 1
    on = [np.ones(1)]
    for _ in range(switches):
        on.append(np.convolve(on[-1], [1 - keep, keep]))
    derivatives = [np.zeros(1)] + [
        n * np.convolve(on[n - 1], [-0.5, 0.5]) for n in range(1, points)
    ]
    pairs = [(n, switches - n) for n in range(points)]
    matrix = [np.convolve(on[up], on[down][::-1]) for up, down in pairs]
    in_rho = [
        np.convolve(derivatives[up], on[down][::-1]) + np.convolve(on[up], derivatives[down][::-1])
        for up, down in pairs
    ]
    return np.ravel(matrix), np.ravel(in_rho)


def _rouwenhorst(part: int) -> Callable[..., Numbers]:
    return lambda rho, points, cell: look_up(
        _rouwenhorst_tables(float(rho), int(points))[part], cell
    )


OPERATIONS: dict[str, Callable[..., Numbers]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": lambda base, power: _undefined_with(np.power(base, power), base, power),
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
    "min": np.minimum,
    "max": np.maximum,
    "logistic": special.expit,
    "normcdf": special.ndtr,
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "gt": _truth(np.greater),
    "ge": _truth(np.greater_equal),
    "eq": _truth(np.equal),
    "ne": _truth(np.not_equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
    "where": _where,
    "index": _index,
    # The rest cannot be typed in a formula.
    "scale": _scale,  # a product in which zero beats NaN and infinity
    # A row that is not known is the last, where every column holds NaN.
    "row": lambda row: np.where(row == row, row, -1).astype(np.intp),
    "take": lambda row, column: column.take(row, mode="wrap"),
    # These three take NaN for false, which spares a compiled loop most of its work.
    "is_below": lambda one, other: np.less(one, other).astype(np.float64),
    "is_at_most": lambda one, other: np.less_equal(one, other).astype(np.float64),
    "if_positive": lambda test, chosen, otherwise: np.where(test > 0, chosen, otherwise),
    "is_missing": lambda values: np.isnan(values).astype(np.float64),
    "norminv": special.ndtri,
    "norminv_exp": special.ndtri_exp,
    "log_normcdf": special.log_ndtr,
    # E max(0, x + a standard normal), given x and its cdf, which others need too.
    "excess": lambda x, cdf: x * cdf + np.exp(-0.5 * x * x) * (2 * np.pi) ** -0.5,
    "rouwenhorst": _rouwenhorst(0),
    "rouwenhorst_slope": _rouwenhorst(1),
}
