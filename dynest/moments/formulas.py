"""Formulas over a panel's variables, real or simulated."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Faults
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program
from dynest.formula.expr import UNDEFINED, Expr, node, ordered, variable, variables_of
from dynest.formula.labels import label_code, number_text
from dynest.formula.resolve import FAULTY, Scalar, Value, resolve
from dynest.formula.windows import RUNNING_MEANS
from dynest.simulation.samples import Replicates, Window
from dynest.spec.formulas import FormulaReader
from dynest.spec.spec import Spec

_MAY_BE_HIDDEN = ("factors", "traits", "shocks")


class _PanelScope:
    """What data record, and those of the model's definitions that need nothing else."""

    def __init__(self, spec: Spec, replicates: Replicates) -> None:
        self.vocabulary = replicates.vocabulary
        self.definitions = spec.document.model.define

    def lookup(self, name: str) -> Value | None:
        if name in self.vocabulary or name not in self.definitions:
            return self.vocabulary.get(name)
        value, errors = resolve(self.definitions[name], self, "panel")
        return None if errors or value is FAULTY else value

    def names(self) -> Iterable[str]:
        return self.vocabulary.keys()


def panel_reader(spec: Spec, replicates: Replicates, faults: Faults) -> FormulaReader:
    reader = FormulaReader(spec, _PanelScope(spec, replicates), faults, "panel")
    model = spec.tree.entries["model"].entries
    named = [name for key in _MAY_BE_HIDDEN if key in model for name in model[key].entries]
    hidden = set(named) - replicates.vocabulary.keys()
    reader.why_unknown = dict.fromkeys(hidden, "The data cannot show it: it is not observed.")
    return reader


def value_text(scalar: Scalar, value: float) -> str:
    return next(
        (label for label in scalar.labels or () if label_code(label) == value), number_text(value)
    )


class Timed:
    """Expressions with their lags and leads moved onto the variables, as in `wage@-1`.
    A running mean counts as a variable."""

    def __init__(self, exprs: Sequence[Expr]) -> None:
        means: dict[tuple[str, Expr], str] = {}
        self.exprs = [_at_offsets(expr, means) for expr in exprs]
        self.running = {name: (RUNNING_MEANS[op], Timed([x])) for (op, x), name in means.items()}
        self.inputs = {key: _split(key) for key in sorted(variables_of(self.exprs))}
        plain = [each for each in self.inputs.values() if each[0] not in self.running]
        offsets = [0, *(offset for _, offset in plain)]
        self.lags, self.leads = -min(offsets), max(offsets)
        self.names: frozenset[str] = frozenset(name for name, _ in plain).union(
            *(x.names for _, x in self.running.values())
        )

    @cached_property
    def _program(self) -> Program:
        return Program(self.exprs)

    def __call__(self, window: Window) -> list[Floats]:
        results = self._program(
            {key: self._column(window, *source) for key, source in self.inputs.items()}
        )
        return [np.broadcast_to(result, len(window.weights)) for result in results]

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.exprs, [*self.inputs])

    def derivatives(self, window: Window) -> list[tuple[int, tuple[str, int], Floats]]:
        """An expression's position, a variable with its offset, and the derivative by row."""
        sources, count = [*self.inputs.values()], len(window.weights)
        bindings = {key: self._column(window, *source) for key, source in self.inputs.items()}
        found = self._jacobian(bindings)
        return [(row, sources[column], np.broadcast_to(x, count)) for row, column, x in found]

    def _column(self, window: Window, name: str, offset: int) -> Floats:
        if name not in self.running:
            return window.column(name, offset)
        assert window.panel is not None
        backwards, inner = self.running[name]
        return window.panel.running_mean(inner(window)[0], offset, backwards)


def _split(key: str) -> tuple[str, int]:
    name, _, offset = key.rpartition("@")
    return name, int(offset)


def _at_offsets(root: Expr, means: dict[tuple[str, Expr], str]) -> Expr:
    def moved(expr: Expr, steps: int) -> Expr:
        shifted: dict[Expr, Expr] = {}
        for part in ordered([expr]):
            if part.op == "variable":
                name, offset = _split(part.name)
                shifted[part] = variable(f"{name}@{offset + steps}")
            else:
                shifted[part] = (
                    node(part.op, tuple(shifted[a] for a in part.args)) if part.args else part
                )
        return shifted[expr]

    new: dict[Expr, Expr] = {}
    for expr in ordered([root], lambda expr: expr.op in RUNNING_MEANS):
        if expr.op in RUNNING_MEANS:
            name = means.setdefault((expr.op, expr.args[0]), f"mean:{len(means)}")
            new[expr] = variable(f"{name}@{expr.args[1].value:.0f}")
            continue
        args = tuple(new[arg] for arg in expr.args)
        if expr.op == "shift":
            new[expr] = moved(args[0], steps := int(expr.args[1].value))
            if any(_split(key)[1] * steps > 0 for key in args[0].variables):
                # Unlike lag(x, 2), lag(lag(x)) needs the row in between.
                absent = node("is_missing", (variable(f"period@{steps}"),))
                new[expr] = node("where", (absent, UNDEFINED, new[expr]))
        else:
            new[expr] = (
                variable(f"{expr.name}@0")
                if expr.op == "variable"
                else node(expr.op, args)
                if args
                else expr
            )
    return new[root]
