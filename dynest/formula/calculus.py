"""Symbolic derivatives, by the chain rule from a formula's variables up to its root.

Comparisons and roundings have derivative 0. `jumps_in` finds the variables that they hide.
"""

import math
from collections.abc import Callable, Iterable, Sequence

from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, ZERO, Expr, apply, ordered
from dynest.formula.operations import Numbers

STEP_OPERATIONS = frozenset(
    {"floor", "ceil", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_missing", "take"}
)


def _density(x: Expr) -> Expr:
    return apply("exp", -0.5 * (x * x)) * (1 / math.sqrt(2 * math.pi))


# Each takes the argument x and the result y, and gives dy/dx.
_DERIVATIVES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "log": lambda x, y: 1 / x,
    "sqrt": lambda x, y: 0.5 / y,
    "abs": lambda x, y: apply("where", apply("lt", x, 0), -1, 1),
    "logistic": lambda x, y: y * apply("logistic", -x),
    "normcdf": lambda x, y: _density(x),
    "log_normcdf": lambda x, y: apply("exp", -0.5 * (x * x) - y) * (1 / math.sqrt(2 * math.pi)),
    "norminv": lambda x, y: 1 / _density(y),
    "norminv_exp": lambda x, y: apply("exp", x + 0.5 * (y * y)) * math.sqrt(2 * math.pi),
}


def derivative(root: Expr, name: str) -> Expr:
    derivatives: dict[Expr, Expr] = {}
    for expr in ordered([root], lambda expr: name not in expr.variables):
        if name not in expr.variables or expr.op in STEP_OPERATIONS:
            derivatives[expr] = ZERO
        elif not expr.args:
            derivatives[expr] = ONE
        else:
            inner = [derivatives[arg] for arg in expr.args]
            flat = all(each is ZERO for each in inner)
            derivatives[expr] = ZERO if flat else _chain(expr, inner)
    return derivatives[root]


def partials(expr: Expr) -> list[tuple[Expr, Expr]]:
    """Each argument with the operation's derivative in it, unless that is 0."""
    if expr.op in STEP_OPERATIONS:
        return []
    found = [
        (arg, _chain(expr, [ONE if n == position else ZERO for n in range(len(expr.args))]))
        for position, arg in enumerate(expr.args)
        if arg.variables and (position == 0 or expr.op != "rouwenhorst")
    ]
    return [(arg, partial) for arg, partial in found if partial is not ZERO]


def _chain(expr: Expr, inner: list[Expr]) -> Expr:
    op, x, y, dx, dy = expr.op, expr.args[0], expr.args[-1], inner[0], inner[-1]
    if op in ("add", "sub"):
        return apply(op, dx, dy)
    if op in ("mul", "scale"):
        return apply(op, dx, y) + apply(op, x, dy)
    if op == "div":
        return (dx - expr * dy) / y
    if op in ("min", "max"):
        return apply("where", apply("le" if op == "min" else "ge", x, y), dx, dy)
    if op in ("where", "index"):
        return ZERO if all(each is ZERO for each in inner[1:]) else apply(op, x, *inner[1:])
    if op == "excess":
        return y * dx
    if op == "rouwenhorst":
        return apply("rouwenhorst_slope", *expr.args) * dx
    # At a state of 0, sqrt(a * state) and state**a have derivative 0 in a, not 0 times inf.
    if op == "pow":
        in_base = apply("scale", apply("scale", y, apply("pow", x, y - 1)), dx)
        return in_base + apply("scale", expr, apply("log", x)) * dy
    return apply("scale" if op == "sqrt" else "mul", _DERIVATIVES[op](x, expr), dx)


def jumps_in(roots: Iterable[Expr]) -> frozenset[str]:
    """The variables inside a comparison, a rounding, a condition or a position in a list.

    Whether a variable is missing does not depend on its value, so that test is no jump.
    """
    found: set[str] = set()
    used: dict[Expr, frozenset[str]] = {}
    for expr in ordered(roots):
        inside = [used[arg] for arg in expr.args if expr.op != "is_missing"]
        used[expr] = frozenset().union(*inside) if expr.args else expr.variables
        if expr.op in STEP_OPERATIONS:
            found |= used[expr]
        elif expr.op in ("where", "index"):
            found |= inside[0]
    return frozenset(found)


def cut_arguments(roots: Iterable[Expr]) -> list[Expr]:
    """The expressions that are compared or rounded, or that pick a branch or a position."""
    found: list[Expr] = []
    for expr in ordered(roots):
        if expr.op in STEP_OPERATIONS and expr.op != "is_missing":
            found += expr.args
        elif expr.op in ("where", "index"):
            found.append(expr.args[0])
    return found


class Jacobian:
    """The derivatives of several expressions in several variables, less those that are zero."""

    def __init__(self, outputs: Sequence[Expr], names: Sequence[str]) -> None:
        derivatives = {
            (row, column): each
            for row, output in enumerate(outputs)
            for column, name in enumerate(names)
            if name in output.variables and (each := derivative(output, name)) is not ZERO
        }
        self._cells = list(derivatives)
        self._program = Program(derivatives.values())

    def __bool__(self) -> bool:
        return bool(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __call__(self, bindings: Bindings) -> list[tuple[int, int, Numbers]]:
        """Triples of an output's position, a variable's position and the derivative."""
        values = self._program(bindings)
        return [(*cell, value) for cell, value in zip(self._cells, values, strict=True)]
