"""Write operations as scalar Python for numba. Nothing a user typed is copied but numbers."""

import math

PRELUDE = """\
import math

import numpy as np

from dynest.runtime.vectors import use_wide_vectors
"""

_TESTS = {
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "and": "({0} != 0.0) & ({1} != 0.0)",
    "or": "({0} != 0.0) | ({1} != 0.0)",
}
_EITHER_UNDEFINED = "math.nan if ({0} != {0}) | ({1} != {1}) else "
_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "pow": _EITHER_UNDEFINED + "np.power({0}, {1})",
    "min": _EITHER_UNDEFINED + "({0} if {0} < {1} else {1})",
    "max": _EITHER_UNDEFINED + "({0} if {0} > {1} else {1})",
    **{name: f"np.{name}({{0}})" for name in ("exp", "log", "sqrt", "abs", "floor", "ceil")},
    "logistic": "1.0 / (1.0 + np.exp(-{0}))",
    "normcdf": f"0.5 * math.erfc(-{{0}} * {math.sqrt(0.5)!r})",
    "not": "math.nan if {0} != {0} else (1.0 if {0} == 0.0 else 0.0)",
    "where": "math.nan if {0} != {0} else ({1} if {0} != 0.0 else {2})",
    **{op: f"{_EITHER_UNDEFINED}(1.0 if {test} else 0.0)" for op, test in _TESTS.items()},
}


def emit_number(value: float) -> str:
    return (
        f"({value!r})"
        if math.isfinite(value)
        else f"(math.{abs(value)} * {math.copysign(1, value)})"
    )


def emit_operation(op: str, target: str, args: list[str]) -> list[str]:
    """Lines that assign the operation's result to `target`. They mirror `operations`."""
    if op != "index":
        return [f"{target} = {_TEMPLATES[op].format(*args)}"]
    picks = [
        f"{target} = {item} if {args[0]} == {n} else {target}" for n, item in enumerate(args[1:])
    ]
    return [f"{target} = math.nan", *picks]
