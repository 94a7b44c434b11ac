"""Evaluate expressions in one compiled loop over long arrays, with no temporaries.

Arithmetic is done as written, so it has NumPy's bits: an amount that is spent in full leaves
exactly 0. Only exponentials, logarithms and powers differ. They are polynomials, good to about
1e-14, unless a formula compares or rounds them.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.emit import (
    PRELUDE,
    can_emit,
    emit_number,
    emit_operation,
    emit_vectorized,
    indented,
)
from dynest.formula.emit_logs import LOG_PRELUDE, emit_log
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, Expr, apply, ordered
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel

MOST_STEPS = 1500
"""More would take numba longer than they save."""
_TILE, _HIGHEST_POWER = 128, 5
_ELEMENTARY = {"exp": "fast_exp", "log": "fast_log", "pow": "fast_power"}
_HELPER = (
    "@numba.extending.register_jitable("
    "error_model='numpy', forceinline=True, _nrt=False, fastmath={})"
)
_ONE_ROW = np.zeros(0, np.int64)


class CompiledProgram:
    """The variables in `varying` are arrays. Parts that use none of them are worked out beforehand,
    in a `table`. They may differ between its rows if they use the variables `by_row`.

    The steps in `cut` lead to a comparison or a rounding, and so call the C library. Equal
    outputs share a row of the result, except that the first `kept` are its first rows.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        varying: frozenset[str],
        by_row: frozenset[str],
        cut: Iterable[Expr],
        journal: Journal,
        kept: int = 0,
    ) -> None:
        self._outputs = [
            *outputs[:kept],
            *(x for x in dict.fromkeys(outputs) if x not in outputs[:kept]),
        ]
        self.positions = [self._outputs.index(each) for each in outputs]
        """Of the outputs among the result's rows."""
        self._nodes = ordered(outputs, lambda expr: varying.isdisjoint(expr.variables))
        self._inputs = [x for x in self._nodes if x.op == "variable" and x.name in varying]
        steady = [x for x in self._nodes if x.op != "constant" and varying.isdisjoint(x.variables)]
        self._by_row = [x for x in steady if not by_row.isdisjoint(x.variables)]
        self._shared = [x for x in steady if by_row.isdisjoint(x.variables)]
        self._steady = Program([*self._by_row, *self._shared])
        self._exact = set(cut)
        arrays = ["Array(float64, 1, 'C', readonly=True)"] * len(self._inputs)
        arrays += ["float64[::1]"] * len(self._outputs)
        signature = f"void(float64[:, ::1], int64[::1], float64[::1], {', '.join(arrays)})"
        self._run = load_kernel(self._source(), signature, journal)

    def table(self, bindings: Bindings, rows: int = 1) -> Floats:
        table = np.empty((rows, len(self._steady.outputs)))
        for column, values in zip(table.T, self._steady(bindings), strict=True):
            column[:] = values
        return table

    def room(self, count: int) -> Floats:
        """For the results, on (distinct output, element)."""
        return np.empty((len(self._outputs), count))

    def __call__(
        self, table: Floats, bindings: Bindings, found: Floats, rows: Ints = _ONE_ROW
    ) -> None:
        """Parts that use no variable `by_row` come from the table's first row."""
        scratch = np.empty(len(self._by_row) * _TILE)
        self._run(table, rows, scratch, *(bindings[x.name] for x in self._inputs), *found)

    def _source(self) -> str:
        name = {expr: f"x{number}" for number, expr in enumerate(self._nodes)}
        given = {x: f"in{n}[j]" for n, x in enumerate(self._inputs)}
        given |= {x: f"scratch[{n * _TILE} + i]" for n, x in enumerate(self._by_row)}
        given |= {x: f"s{n}" for n, x in enumerate(self._shared)}
        pointwise = ["j = np.uint64(start + i)"]
        for expr in self._nodes:
            if expr in given or not expr.args:
                pointwise.append(f"{name[expr]} = {given.get(expr) or emit_number(expr.value)}")
            else:
                pointwise += self._operation(expr, name[expr], [name[arg] for arg in expr.args])
        pointwise += [f"out{n}[j] = {name[expr]}" for n, expr in enumerate(self._outputs)]
        split = len(self._by_row)
        copies = [f"scratch[{n * _TILE} + i] = table[row, {n}]" for n in range(split)]
        copies = ["row = np.uint64(rows[np.uint64(start + i)])", *copies]
        by_tile = [
            f"count = min({_TILE}, len(out0) - start)",
            *(["for i in range(count):", *indented(copies)] if split else []),
            *("for i in range(count):", *indented(pointwise)),
        ]
        body = [
            *("use_wide_vectors()", "assume_no_overlap()"),
            *(f"s{n} = table[0, {split + n}]" for n in range(len(self._shared))),
            *(f"for start in range(0, len(out0), {_TILE}):", *indented(by_tile)),
        ]
        arrays = [f"in{n}" for n in range(len(self._inputs))]
        arrays += [f"out{n}" for n in range(len(self._outputs))]
        head = f"(table, rows, scratch, {', '.join(arrays)})"
        # A kernel may reorder its own sums, but not those of a function that it calls.
        lines = [_HELPER.format(False), f"def strict{head}:", *indented(body), ""]
        lines += [f"def kernel{head}:", "    use_wide_vectors()", f"    strict{head}", ""]
        return elementary_source() + "\n".join(lines)

    def _operation(self, expr: Expr, target: str, args: list[str]) -> list[str]:
        if expr.op not in _ELEMENTARY or expr in self._exact:
            return emit_operation(expr.op, target, args)
        if (
            expr.op == "pow"
            and (last := expr.args[1]).op == "constant"
            and is_half_power(last.value)
        ):
            return [f"{target} = {_half_power(args[0], last.value)}"]
        return [f"{target} = {_ELEMENTARY[expr.op]}({', '.join(args)})"]


def is_half_power(exponent: float) -> bool:
    """Whether a few products and a root give it, as with the usual degrees of risk aversion."""
    return 0 < abs(exponent) <= _HIGHEST_POWER and (2 * exponent).is_integer()


def _half_power(base: str, exponent: float) -> str:
    whole, half = divmod(abs(exponent), 1)
    # Adding 0 makes a root of minus zero positive.
    base = f"({base} + 0.0)" if half else base
    text = " * ".join([base] * int(whole) + [f"np.sqrt{base}"] * bool(half))
    return text if exponent > 0 else f"1.0 / ({text})"


def below(one: Expr | float, other: Expr | float) -> Expr:
    """1 or 0, and 0 if either is undefined."""
    return apply("is_below", one, other)


def at_most(one: Expr | float, other: Expr | float) -> Expr:
    return apply("is_at_most", one, other)


def is_finite(expr: Expr) -> Expr:
    return below(apply("abs", expr), math.inf)


def either(test: Expr, chosen: Expr | float, otherwise: Expr | float) -> Expr:
    """`chosen` where the test is positive."""
    return apply("if_positive", test, chosen, otherwise)


def all_of(tests: Iterable[Expr]) -> Expr:
    """1 where every test is positive, and else 0."""
    found = ONE
    for test in dict.fromkeys(tests):
        found = either(test, found, 0)
    return found


def can_compile(outputs: Sequence[Expr], varying: frozenset[str]) -> bool:
    nodes = ordered(outputs, lambda expr: varying.isdisjoint(expr.variables))
    steps = [expr for expr in nodes if expr.args and not varying.isdisjoint(expr.variables)]
    size = sum(len(expr.args) if expr.op == "index" else 1 for expr in steps)
    return size <= MOST_STEPS and all(can_emit(expr.op) for expr in steps)


def elementary_source() -> str:
    """That of `fast_exp`, `fast_log` and `fast_power`, which a loop can call and stay on vectors.
    They treat 0, infinity and NaN as NumPy does."""
    functions = {
        "fast_exp(x)": [*emit_vectorized("exp", "y", ["x"]), "return pick(x < -708.0, 0.0, y)"],
        "fast_log(x)": [*emit_log("y", "x"), "return y"],
        "fast_power(x, p)": [
            "y = pick((p == 0.0) | (abs(x) == 1.0), 1.0, fast_exp(p * fast_log(abs(x))))",
            "signed = pick(np.floor(p / 2) == p / 2, y, -y)",
            "signed = pick(np.floor(p) == p, signed, pick(x == -math.inf, y, math.nan))",
            "return pick((x != x) | (p != p), math.nan, pick(x < 0.0, signed, y))",
        ],
    }
    lines = [PRELUDE, LOG_PRELUDE, "import numba.extending", ""]
    for head, body in functions.items():
        lines += [_HELPER.format({"contract"}), f"def {head}:", *indented(body), ""]
    return "\n".join([*lines, ""])
