"""Write operations as scalar Python for numba. Nothing a user typed is copied but numbers."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import special

PRELUDE = """\
import math

import numpy as np

from dynest.runtime.vectors import assume_no_overlap, pick, power_of_two, use_wide_vectors
"""

_TAIL_SCALE = 0.2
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
_UNLESS_UNDEFINED = "pick(({{0}} != {{0}}) | ({{1}} != {{1}}), math.nan, {})"
_TEMPLATES = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "scale": "pick(({0} == 0.0) | ({1} == 0.0), 0.0, {0} * {1})",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "pow": _UNLESS_UNDEFINED.format("np.power({0}, {1})"),
    "min": _UNLESS_UNDEFINED.format("pick({0} < {1}, {0}, {1})"),
    "max": _UNLESS_UNDEFINED.format("pick({0} > {1}, {0}, {1})"),
    **{name: f"np.{name}({{0}})" for name in ("exp", "log", "sqrt", "abs", "floor", "ceil")},
    "logistic": "1.0 / (1.0 + np.exp(-{0}))",
    "normcdf": f"0.5 * math.erfc(-{{0}} * {math.sqrt(0.5)!r})",
    "is_below": "pick({0} < {1}, 1.0, 0.0)",
    "is_at_most": "pick({0} <= {1}, 1.0, 0.0)",
    "if_positive": "pick({0} > 0.0, {1}, {2})",
    "is_missing": "pick({0} != {0}, 1.0, 0.0)",
    "not": "pick({0} != {0}, math.nan, pick({0} == 0.0, 1.0, 0.0))",
    "where": "pick({0} != {0}, math.nan, pick({0} != 0.0, {1}, {2}))",
    **{op: _UNLESS_UNDEFINED.format(f"pick({test}, 1.0, 0.0)") for op, test in _TESTS.items()},
}


def emit_number(value: float) -> str:
    return (
        f"({value!r})"
        if math.isfinite(value)
        else f"(math.{abs(value)} * {math.copysign(1, value)})"
    )


def can_emit(op: str) -> bool:
    return op in _TEMPLATES or op == "index"


def emit_operation(op: str, target: str, args: list[str]) -> list[str]:
    """Lines that assign the operation's result to `target`. They mirror `operations`."""
    if op != "index":
        return [f"{target} = {_TEMPLATES[op].format(*args)}"]
    picks = [
        f"{target} = pick({args[0]} == {n}, {item}, {target})" for n, item in enumerate(args[1:])
    ]
    return [f"{target} = math.nan", *picks]


def emit_vectorized(op: str, target: str, args: list[str]) -> list[str]:
    """As `emit_operation`, but with exp and the normal cdf as polynomials, good to about 1e-14.

    A call to the C library would keep the whole loop scalar.
    """
    x, part = args[0], f"{target}_"
    if op == "exp":
        return [*_exp(target, x), f"{target} = math.inf if {x} > 709.0 else {target}"]
    if op == "logistic":
        return [*_exp(part, f"-{x}"), f"{target} = 1.0 / (1.0 + {part})"]
    if op == "excess":
        return [
            *_exp(part, f"-0.5 * {x} * {x}"),
            f"{target} = {x} * {args[1]} + {part} * {(2 * math.pi) ** -0.5!r}",
        ]
    if op != "normcdf":
        return emit_operation(op, target, args)
    return [
        *_exp(part, f"-0.5 * {x} * {x}"),
        *emit_scaled_tail(f"{part}s", f"abs({x})"),
        f"{part} *= {part}s",
        f"{target} = 1.0 - {part} if {x} > 0.0 else {part}",
    ]


def emit_scaled_tail(target: str, z: str) -> list[str]:
    """Phi(-z) exp(z^2 / 2), for a z that is not negative."""
    return [
        f"{target}t = 1.0 / (1.0 + {_TAIL_SCALE!r} * {z})",
        f"{target}u = 2.0 * {target}t - 1.0",
        f"{target} = {target}t * {horner(_tail_coefficients(), f'{target}u')}",
    ]


def emit_decay(target: str, argument: str) -> list[str]:
    """exp of a number that is not positive. Far down it is 0, so that no product is subnormal."""
    return [
        f"{target}g = {argument}",
        *_exp(target, f"{target}g"),
        f"{target} = pick({target}g < -300.0, 0.0, {target})",
    ]


def _exp(target: str, argument: str) -> list[str]:
    x, k = f"{target}x", f"{target}k"
    taylor = [1 / math.factorial(n) for n in range(13)]
    return [
        f"{x} = {argument}",
        f"{x} = pick({x} < -708.0, -708.0, pick({x} > 709.0, 709.0, {x}))",
        f"{k} = np.floor({x} * {1 / math.log(2)!r} + 0.5)",
        f"{x} -= {k} * {math.log(2)!r}",
        f"{target} = power_of_two({k}) * {horner(taylor, x)}",
    ]


def horner(coefficients: list[float], x: str) -> str:
    """Even and odd powers make two chains, which the processor works on side by side."""

    def chain(own: list[float]) -> str:
        text = repr(own[-1])
        for coefficient in reversed(own[:-1]):
            text = f"({coefficient!r} + ({x} * {x}) * {text})"
        return text

    return f"({chain(coefficients[::2])} + {x} * {chain(coefficients[1::2])})"


@cache
def _tail_coefficients() -> list[float]:
    """Phi(-x) exp(x^2 / 2) / t as a polynomial in 2t - 1, where t = 1 / (1 + x * scale)."""

    def ratio(u: Any) -> Any:
        t = (u + 1) / 2
        return special.erfcx((1 / t - 1) / _TAIL_SCALE / math.sqrt(2)) / (2 * t)

    return np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(ratio, 20)
    ).tolist()


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
