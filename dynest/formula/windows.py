"""Functions that look along an agent's rows. All but the running means are made of shifts."""

from functools import reduce

from dynest.formula.expr import ONE, UNDEFINED, ZERO, Expr, constant, node

MAX_REACH = 200
RUNNING_MEANS = {"mean_before": True, "mean_after": False}
"""Whether each looks backwards. Its second argument is the nearest period's offset."""
WINDOWS = {"lag": (1, 2), "lead": (1, 2), "mean_over": (3, 3)}
"""The least and most arguments of each."""


def window(op: str, x: Expr, periods: list[int]) -> Expr:
    if op == "mean_over":
        values = [shifted(x, offset) for offset in range(min(periods), max(periods) + 1)]
        count = _sum([node("not", (node("is_missing", (each,)),)) for each in values])
        total = _sum([filled(each, ZERO) for each in values])
        return node("where", (count, node("div", (total, node("max", (count, ONE)))), UNDEFINED))
    offset = (periods or [1])[0] * (1 if op in ("lead", "mean_after") else -1)
    return node(op, (x, constant(offset))) if op in RUNNING_MEANS else shifted(x, offset)


def filled(x: Expr, otherwise: Expr) -> Expr:
    return node("where", (node("is_missing", (x,)), otherwise, x))


def shifted(x: Expr, offset: int) -> Expr:
    return node("shift", (x, constant(offset))) if offset else x


def _sum(terms: list[Expr]) -> Expr:
    return reduce(lambda left, right: node("add", (left, right)), terms)
