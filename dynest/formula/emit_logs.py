"""Logarithms and the normal distribution's log tails as polynomials, so that a loop vectorizes.

    log(m 2^k) = k log 2 + 2 artanh((m - 1) / (m + 1))
    log Phi(-z) = log T(z) - z^2 / 2,        T(z) = Phi(-z) exp(z^2 / 2)

The quantile of a log probability is a Chebyshev approximation, corrected by one step of Halley's
method on the second line. Code that uses these needs `LOG_PRELUDE`.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from dynest.formula.emit import emit_scaled_tail, emit_vectorized, horner

LOG_PRELUDE = "from dynest.runtime.vectors import split_binary\n"

_LEAST_ROOT = math.sqrt(2 * math.log(2))
"""Of minus twice the log of a tail's probability."""


def emit_log(target: str, x: str) -> list[str]:
    m, k, s, tiny = (target + part for part in ("m", "k", "s", "y"))
    series = horner([2 / (2 * n + 1) for n in range(10)], f"{s}2")
    return [
        f"{tiny} = {x} < 1e-300",
        f"{m}, {k} = split_binary({x} * pick({tiny}, {2.0**100!r}, 1.0))",
        f"{s} = ({m} - 1.0) / ({m} + 1.0)",
        f"{s}2 = {s} * {s}",
        f"{target} = pick({tiny}, {k} - 100.0, {k}) * {math.log(2)!r} + {s} * {series}",
        f"{target} = pick({x} < math.inf, {target}, {x})",
        f"{target} = pick({x} > 0.0, {target}, pick({x} == 0.0, -math.inf, math.nan))",
    ]


def emit_log_normcdf(target: str, x: str) -> list[str]:
    """Its error is about 1e-14 in the lower tail relatively, and in the upper one absolutely."""
    size, square, tail, decay, inner = (target + part for part in ("a", "b", "c", "d", "e"))
    return [
        f"{size}, {square} = abs({x}), -0.5 * {x} * {x}",
        *emit_scaled_tail(tail, size),
        *emit_vectorized("exp", decay, [square]),
        f"{inner} = pick({x} > 0.0, 1.0 - {tail} * {decay}, {tail})",
        *emit_log(target, inner),
        f"{target} += pick({x} > 0.0, 0.0, {square})",
    ]


def emit_log_complement(target: str, x: str) -> list[str]:
    """log(1 - exp(x))."""
    rest = f"{target}r"
    series = horner([-1 / math.factorial(n) for n in range(1, 10)], x)
    return [
        *emit_vectorized("exp", rest, [x]),
        f"{rest} = pick({x} > -0.05, {x} * {series}, 1.0 - {rest})",
        *emit_log(target, rest),
    ]


def emit_tail_quantile(target: str, x: str) -> list[str]:
    """The z at which log Phi(-z) is x, for x up to log(1/2)."""
    root, u, z, tail, log, step = (target + part for part in ("a", "b", "c", "d", "e", "f"))
    return [
        f"{root} = np.sqrt(-2.0 * {x})",
        f"{u} = 2.0 * np.sqrt({_LEAST_ROOT!r} / {root}) - 1.0",
        f"{z} = {root} - {horner(_quantile_coefficients(), u)}",
        *emit_scaled_tail(tail, z),
        *emit_log(log, tail),
        f"{tail} *= {math.sqrt(2 * math.pi)!r}",
        f"{step} = {log} - 0.5 * {z} * {z} - {x}",
        f"{target} = {z} + {step} * {tail} / (1.0 + 0.5 * {step} * (1.0 - {z} * {tail}))",
        f"{target} = pick({root} > 1e7, {root}, {target})",
    ]


@cache
def _quantile_coefficients() -> list[float]:
    """r - z as a polynomial in 2 sqrt(least root / r) - 1, where log Phi(-z) = -r^2 / 2."""
    from scipy.special import ndtri_exp

    def gap(u: Any) -> Any:
        root = _LEAST_ROOT / ((u + 1) / 2) ** 2
        return root + ndtri_exp(-0.5 * root**2)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(gap, 12)).tolist()
