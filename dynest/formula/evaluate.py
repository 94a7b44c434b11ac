"""Evaluate expressions on NumPy arrays, which broadcast against each other."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np

from dynest.formula.expr import Expr, ordered
from dynest.formula.operations import OPERATIONS, Numbers, look_up

Bindings = Mapping[str, Numbers]

PARAMETER = "parameter:"
"""What the names of parameters begin with."""
_WORTH_KEEPING = 200
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}


class Program:
    """Expressions laid out once as a list of array operations, to be run many times."""

    def __init__(self, outputs: Iterable[Expr]) -> None:
        self.outputs = tuple(outputs)
        nodes, self._parameter_program = ordered(self.outputs), None
        of_parameters = [expr for expr in nodes if expr.args and _of_parameters_alone(expr)]
        if len(of_parameters) > _WORTH_KEEPING and not all(map(_of_parameters_alone, self.outputs)):
            nodes = ordered(self.outputs, _of_parameters_alone)
            self._parameter_program = _ParameterProgram(
                [expr for expr in nodes if expr.args and _of_parameters_alone(expr)]
            )
        kept = set(self._parameter_program.outputs if self._parameter_program else ())
        slot = {expr: position for position, expr in enumerate(nodes)}
        self._start: list[Numbers] = [
            expr.array if expr.op == "column" else np.float64(expr.value) for expr in nodes
        ]
        self._inputs = [(slot[expr], expr.name) for expr in nodes if expr.op == "variable"]
        self._kept = [slot[expr] for expr in nodes if expr in kept]
        self._results = [slot[expr] for expr in self.outputs]
        self._steps: list[tuple[Callable[..., Numbers], list[int], int, list[int]]] = []
        needed_later = set(self._results)
        for expr in reversed(nodes):
            if expr.args and expr not in kept:
                operation, args = _operation(expr)
                reads = [slot[arg] for arg in args]
                spent = [position for position in reads if position not in needed_later]
                needed_later.update(reads)
                self._steps.append((operation, reads, slot[expr], spent))
        self._steps.reverse()

    def __call__(self, bindings: Bindings) -> list[Numbers]:
        slots = self._start.copy()
        for position, name in self._inputs:
            slots[position] = bindings[name]
        if self._parameter_program:
            for position, value in zip(self._kept, self._parameter_program(bindings), strict=True):
                slots[position] = value
        for operation, reads, target, spent in self._steps:
            slots[target] = operation(*[slots[position] for position in reads])
            for position in spent:
                slots[position] = None
        return [slots[position] for position in self._results]


def _of_parameters_alone(expr: Expr) -> bool:
    return all(name.startswith(PARAMETER) for name in expr.variables)


class _ParameterProgram(Program):
    """Of parameters alone, such as a long recursion. It runs again only when they change."""

    def __init__(self, outputs: Iterable[Expr]) -> None:
        super().__init__(outputs)
        self._latest: tuple[object, list[Numbers]] = (None, [])

    def __call__(self, bindings: Bindings) -> list[Numbers]:
        key, latest = (
            [np.asarray(bindings[name]).tobytes() for _, name in self._inputs],
            self._latest,
        )
        if latest[0] != key:
            latest = self._latest = (key, super().__call__(bindings))
        return latest[1]


def _operation(expr: Expr) -> tuple[Callable[..., Numbers], tuple[Expr, ...]]:
    if expr.op == "index" and all(item.op == "constant" for item in expr.args[1:]):
        return partial(look_up, np.array([item.value for item in expr.args[1:]])), expr.args[:1]
    return OPERATIONS[expr.op], expr.args


def evaluate(expr: Expr, bindings: Bindings) -> Numbers:
    if expr.op == "constant":
        return np.float64(expr.value)
    with np.errstate(all="ignore"):
        return Program([expr])(bindings)[0]


def cause_of_undefined(root: Expr, point: Bindings) -> str:
    """The operation that first makes `root` NaN or infinite at a point, such as `log(-1)`."""
    nodes = ordered([root], lambda expr: expr.op == "take")
    with np.errstate(all="ignore"):
        value = dict(zip(nodes, map(float, Program(nodes)(point)), strict=True))
    expr = root
    while True:
        if expr.op == "take":
            return "a covariate that is not known"
        broken = [arg for arg in _used_arguments(expr, value) if not np.isfinite(value[arg])]
        if not broken:
            return describe_operation(expr.op, [value[arg] for arg in expr.args])
        expr = broken[0]


def _used_arguments(expr: Expr, value: Mapping[Expr, float]) -> tuple[Expr, ...]:
    if expr.op not in ("where", "index"):
        return expr.args
    selector, options = value[expr.args[0]], expr.args[1:]
    if expr.op == "where":
        return expr.args[0], options[0 if selector else 1]
    if selector in range(len(options)):
        return expr.args[0], options[int(selector)]
    return expr.args[:1]


def describe_operation(op: str, values: list[float]) -> str:
    shown = [f"{value:.6g}" for value in values]
    if not values:
        return "an undefined constant, or a table with no entry for this case"
    if op == "index":
        return f"position {shown[0]} of a list whose positions are 0 to {len(values) - 2}"
    if op in _SIGNS:
        return f" {_SIGNS[op]} ".join(f"({text})" if text[0] == "-" else text for text in shown)
    return f"{op}({', '.join(shown)})"
