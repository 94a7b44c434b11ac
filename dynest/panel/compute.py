"""Evaluate formulas over the rows of data, with lags and leads.

A missing input gives a missing result. A result that is undefined for another reason, such as
log(0), is told apart, so that it is reported instead of passing for missing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.formula.evaluate import describe_operation
from dynest.formula.expr import Expr, ordered
from dynest.formula.operations import OPERATIONS
from dynest.formula.windows import RUNNING_MEANS
from dynest.panel.panel import Panel


@dataclass(frozen=True)
class Computed:
    values: Floats
    undefined: Flags
    cause: Callable[[int], str]


@np.errstate(all="ignore")
def compute(
    root: Expr,
    column: Callable[[str], Floats],
    rows_at: Callable[[int], Ints],
    panel: Panel | None = None,
) -> Computed:
    """`rows_at` is as a panel's. Running means need the `panel` too. A column that is named
    as it stands is not copied."""
    if root.op == "variable":
        values = column(root.name)
        return Computed(values, np.isinf(values), lambda _: "an infinite value")
    nodes = ordered([root])

    def evaluated(keep: bool) -> tuple[dict[Expr, Floats], Array]:
        count, last_use = len(rows_at(0)), {arg: expr for expr in nodes for arg in expr.args}
        value: dict[Expr, Floats] = {}
        origin: dict[Expr, Array] = {}  # 1 + the position in `nodes` of what went wrong, or 0
        for position, expr in enumerate(nodes, start=1):
            args, faults = [value[a] for a in expr.args], [origin[a] for a in expr.args]
            if expr.op == "shift":
                rows = rows_at(int(expr.args[1].value))
                value[expr] = np.where(rows < 0, np.nan, args[0][rows])
                origin[expr] = faults[0][rows] * (rows >= 0)
            elif expr.op in RUNNING_MEANS:
                assert panel is not None
                offset, backwards = int(expr.args[1].value), RUNNING_MEANS[expr.op]
                value[expr], origin[expr] = (
                    panel.running_mean(args[0], offset, backwards),
                    faults[0],
                )
            else:
                if args:
                    result = OPERATIONS[expr.op](*args)
                else:
                    result = column(expr.name) if expr.op == "variable" else expr.value
                value[expr] = np.broadcast_to(result, count)
                origin[expr] = _origin(expr.op, position, value[expr], args, faults)
            for spent in {arg for arg in expr.args if last_use[arg] is expr and not keep}:
                del value[spent], origin[spent]
        return value, origin[root]

    found, origin = evaluated(keep=False)
    values = np.array(found.pop(root))
    every_value = cache(np.errstate(all="ignore")(lambda: evaluated(keep=True)[0]))

    def cause(row: int) -> str:
        expr = nodes[origin[row] - 1]
        if not expr.args:
            return "an infinite value"
        return describe_operation(expr.op, [every_value()[arg][row] for arg in expr.args])

    return Computed(values, origin > 0, cause)


def _origin(
    op: str, position: int, result: Floats, args: list[Floats], faults: list[Array]
) -> Array:
    if not args:
        return np.isinf(result) * np.min_scalar_type(position).type(position)
    if op == "where":
        inherited = np.where(args[0] != 0, faults[1], faults[2]) * ~np.isnan(args[0])
        return np.maximum(faults[0], inherited)
    if op == "index":
        inherited = OPERATIONS["index"](args[0], *faults[1:])
        outside = np.isnan(inherited) & ~np.isnan(args[0])
        own = np.where(outside, position, np.nan_to_num(inherited)).astype(int)
        return np.where(faults[0] > 0, faults[0], own)
    inherited = reduce(np.maximum, faults)
    fresh = reduce(np.logical_and, map(np.isfinite, args), ~np.isfinite(result))
    return np.where(inherited > 0, inherited, fresh * np.min_scalar_type(position).type(position))
