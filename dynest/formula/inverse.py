"""Solve a formula for one of its variables."""

from collections.abc import Callable

from dynest.formula.calculus import derivative, jumps_in
from dynest.formula.expr import ONE, ZERO, Expr, apply, ordered, rewrite, substitute, variable


def _log(root: Expr) -> Expr:
    """With factors of exp(x) taken out, which shows log(a / exp(x)) to be straight in x."""

    def split(expr: Expr) -> tuple[Expr, Expr]:
        if expr.op not in ("mul", "div"):
            return (ONE, expr.args[0]) if expr.op == "exp" else (expr, ZERO)
        (left, first), (right, second) = map(split, expr.args)
        return apply(expr.op, left, right), first + second if expr.op == "mul" else first - second

    rest, exponent = split(root)
    return apply("log", rest) + exponent


# Each takes the result and gives the argument.
_INVERSES: dict[str, Callable[[Expr], Expr]] = {
    "neg": lambda y: -y,
    "exp": _log,
    "log": lambda y: apply("exp", y),
    "sqrt": lambda y: apply("pow", apply("sqrt", y), 4),  # undefined for a negative result
    "logistic": lambda y: apply("log", y / (1 - y)),
    "normcdf": lambda y: apply("norminv", y),
}


def constant_slope(expr: Expr, name: str) -> Expr | None:
    """The derivative, if the formula is a straight line in this variable."""
    slope = derivative(expr, name)
    straight = slope is not ZERO and name not in slope.variables and name not in jumps_in([expr])
    return slope if straight else None


def solve_for(expr: Expr, name: str, result: Expr) -> Expr | None:
    """The value of a variable at which `expr` equals `result`, if it is surely the only one."""
    while expr is not variable(name):
        if name not in expr.variables:
            return None
        if (slope := constant_slope(expr, name)) is not None:
            return (result - substitute(expr, {name: ZERO})) / slope
        if expr.op in ("where", "index") and name not in expr.args[0].variables:
            branches = [solve_for(branch, name, result) for branch in expr.args[1:]]
            solved = [branch for branch in branches if branch is not None]
            return apply(expr.op, expr.args[0], *solved) if solved == branches else None
        if (peeled := _peel(expr, name, result) or _collect(expr, name, result)) is None:
            return None
        expr, result = peeled
    return result


def _peel(expr: Expr, name: str, result: Expr) -> tuple[Expr, Expr] | None:
    """Undo the outermost operation, if the variable is on one side of it only."""
    x, y = expr.args[0], expr.args[-1]
    if expr.op in _INVERSES:
        return x, _INVERSES[expr.op](result)
    if name in x.variables and name in y.variables:
        return None
    left = name in x.variables
    inside, other = (x, y) if left else (y, x)
    if expr.op == "add":
        return inside, result - other
    if expr.op == "sub":
        return inside, result + other if left else other - result
    if expr.op == "mul":
        return inside, result / other
    if expr.op == "div":
        return inside, result * other if left else other / result
    if expr.op == "pow" and not left:
        return inside, apply("log", result) / apply("log", other)
    if expr.op == "pow" and inside.op == "exp":
        return inside.args[0], apply("log", result) / other
    return None


def _collect(expr: Expr, name: str, result: Expr) -> tuple[Expr, Expr] | None:
    """Undo a sum of multiples of one part, as in 2 * exp(x) - a * exp(x)."""
    stand_in = "part:"
    for part in reversed(ordered([expr], lambda each: name not in each.variables)[:-1]):
        if name in part.variables and part.args:

            def rule(each: Expr, args: list[Expr], part: Expr = part) -> Expr:
                return (
                    variable(stand_in) if each is part else apply(each.op, *args) if args else each
                )

            outer = rewrite(expr, rule, [name])
            if name not in outer.variables and (slope := constant_slope(outer, stand_in)):
                return part, (result - substitute(outer, {stand_in: ZERO})) / slope
    return None


def sign_of(root: Expr, positive: frozenset[Expr] = frozenset()) -> int | None:
    """1 if the formula is never negative, -1 if never positive, 0 if both; None if not known."""
    signs: dict[Expr, int | None] = {}
    for expr in ordered([root]):
        args = [signs[arg] for arg in expr.args]
        signs[expr] = None
        if expr.op == "constant":
            signs[expr] = (expr.value > 0) - (expr.value < 0)
        elif expr in positive or expr.op in ("exp", "sqrt", "abs", "logistic", "normcdf"):
            signs[expr] = 1
        elif expr.op in ("where", "index") or None not in args:
            signs[expr] = _combined_sign(expr.op, args)
    return signs[root]


def _combined_sign(op: str, args: list[int | None]) -> int | None:
    if op in ("neg", "sub"):
        args = [*args[:-1], -(args[-1] or 0)]
    if op in ("mul", "scale", "div"):
        return (args[0] or 0) * (args[1] or 0)
    if op not in ("add", "sub", "neg", "where", "index"):
        return None
    distinct = set(args[1:] if op in ("where", "index") else args) - {0}
    return None if len(distinct) > 1 else next(iter(distinct), 0)
