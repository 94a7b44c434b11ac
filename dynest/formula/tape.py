"""Expressions as a list of instructions on rows of numbers, for a compiled loop to carry out.

Each instruction is one vectorized pass over a row that stays in the processor's cache. The loop
holds every operation and nothing of any model, so it is compiled once for each install.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from dynest.formula.emit import emit_vectorized, indented
from dynest.formula.emit_logs import (
    emit_log,
    emit_log_complement,
    emit_log_normcdf,
    emit_tail_quantile,
)
from dynest.formula.expr import UNDEFINED, Expr, apply, node, ordered

_OWN = {
    "log": emit_log,
    "log_normcdf": emit_log_normcdf,
    "log_complement": emit_log_complement,
    "tail_quantile": emit_tail_quantile,
}
_ARITY = {
    **dict.fromkeys(["mul", "add", "sub", "scale", "div", "min", "max", "pow"], 2),
    **dict.fromkeys(["lt", "le", "eq", "and", "or"], 2),
    **dict.fromkeys(["neg", "exp", "sqrt", "abs", "floor", "not", "normcdf", *_OWN], 1),
    "where": 3,
}
_CODES = {op: code for code, op in enumerate(["fill", *_ARITY])}


def _quantile(log: Expr) -> Expr:
    other = node("log_complement", (log,))
    size = node("tail_quantile", (apply("min", log, other),))
    return apply("where", apply("lt", log, other), -size, size)


def _index(position: Expr, *items: Expr) -> Expr:
    def pick(rest: Expr, n: int) -> Expr:
        return apply("where", apply("eq", position, n), items[n], rest)

    return reduce(pick, range(len(items)), UNDEFINED)


_IN_OTHER_TERMS: dict[str, Callable[..., Expr]] = {
    "gt": lambda x, y: apply("lt", y, x),
    "ge": lambda x, y: apply("le", y, x),
    "ne": lambda x, y: apply("not", apply("eq", x, y)),
    "ceil": lambda x: -apply("floor", -x),
    "logistic": lambda x: 1 / (1 + apply("exp", -x)),
    "norminv_exp": _quantile,
    "index": _index,
}


class Tape:
    """The `fixed` expressions are the first rows, and are set once. Each of the `numbers` is the
    same all along a row, and is filled in anew for each run. Constants must be among the former,
    and `constants` lists those that the instructions add."""

    def __init__(self, outputs: Sequence[Expr], fixed: Sequence[Expr], numbers: Sequence[Expr]):
        given = {*fixed, *numbers}
        outputs = _in_own_terms(outputs, given)
        nodes = ordered(outputs, given.__contains__)
        self.constants = [x for x in nodes if x.op == "constant" and x not in given]
        row = {expr: n for n, expr in enumerate([*fixed, *self.constants])}
        steps, number = [x for x in nodes if x not in row], {x: n for n, x in enumerate(numbers)}
        last_use = {arg: step for step in steps if step not in number for arg in step.args}
        lasting, spare, self.rows, code = {*row, *outputs}, list[int](), len(row), []
        for step in steps:
            # A result never overwrites its own argument, or the loop would not vectorize.
            row[step] = spare.pop() if spare else self.rows
            self.rows = max(self.rows, row[step] + 1)
            if step in number:
                code.append([_CODES["fill"], row[step], number[step], 0, 0])
                continue
            code.append([_CODES[step.op], row[step], *(row[arg] for arg in step.args), 0, 0][:5])
            done = (x for x in dict.fromkeys(step.args) if last_use[x] is step and x not in lasting)
            spare += [row[arg] for arg in done]
        self.code = np.array(code, dtype=np.uint32).reshape(-1, 5)
        """By instruction: the operation, the row of its result, and those of its arguments."""
        self.results = np.array([row[each] for each in outputs], dtype=np.uint32)

    @staticmethod
    def takes(op: str) -> bool:
        return op in _ARITY or op in _IN_OTHER_TERMS


def _in_own_terms(outputs: Sequence[Expr], given: set[Expr]) -> list[Expr]:
    new: dict[Expr, Expr] = {}
    for expr in ordered(outputs, given.__contains__):
        if expr in given or not expr.args:
            new[expr] = expr
        elif expr.op in _IN_OTHER_TERMS:
            new[expr] = _IN_OTHER_TERMS[expr.op](*(new[arg] for arg in expr.args))
        else:
            new[expr] = node(expr.op, tuple(new[arg] for arg in expr.args))
    return [new[each] for each in outputs]


def emit_run(code: str, numbers: str, rows: str) -> list[str]:
    """Lines that carry out a tape's `code` in the matrix `rows`. `numbers` is a vector."""
    along = f"for d in range(np.uint64({rows}.shape[1])):"
    lines = [
        f"op, to = {code}[step, 0], {code}[step, 1]",
        f"in0, in1, in2 = {code}[step, 2], {code}[step, 3], {code}[step, 4]",
        f"if op == {_CODES['fill']}:",
        *indented([f"number = {numbers}[in0]", along, f"    {rows}[to, d] = number"]),
    ]
    for op, arity in _ARITY.items():
        args, result = [f"{op}_{n}" for n in range(arity)], f"{op}_z"
        body = [f"{arg} = {rows}[in{n}, d]" for n, arg in enumerate(args)]
        body += _OWN[op](result, *args) if op in _OWN else emit_vectorized(op, result, args)
        if op == "exp":
            body.append(f"{result} = pick({args[0]} < {math.log(1e-300)!r}, 0.0, {result})")
        body.append(f"{rows}[to, d] = {result}")
        lines += [f"elif op == {_CODES[op]}:", *indented([along, *indented(body)])]
    return [f"for step in range(len({code})):", *indented(lines)]
