"""Reverse-mode differentiation: one pass backwards through a formula, for all its variables.

    adjoint(x) = sum over the steps z that use x of adjoint(z) dz/dx

`Jacobian` makes an array for each variable at every step. Over draws that is the whole cost. Here
each step is visited once, and is summed over the draws as soon as it no longer depends on them.
Griewank and Walther (2008).
"""

from collections.abc import Callable, Sequence

import numpy as np

from dynest.arrays import Floats
from dynest.formula.calculus import partials
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, ZERO, Expr, ordered
from dynest.formula.operations import Numbers

Back = Callable[[Sequence[Numbers | None], int], tuple[Floats, dict[str, Floats]]]
"""From a weight for each output (None for 0) and the number of rows, to the derivatives of the
weighted outputs. Those in `names` are (row, variable), summed over all other axes. Those in the
variables under `also` keep those variables' shapes."""


class Pullback:
    """Rows lie along `axis`, counted from the last."""

    def __init__(
        self,
        outputs: Sequence[Expr],
        names: Sequence[str],
        axis: int = -3,
        also: Sequence[str] = (),
    ) -> None:
        self.outputs, self.names, self.axis = tuple(outputs), tuple(names), axis
        self._edges = backward_edges(outputs, frozenset([*names, *also]))
        self.also = frozenset(also)
        self._kept = list(dict.fromkeys([*outputs, *(x for e in self._edges for x in e[1:])]))
        self._program = Program(self._kept)

    def __call__(self, bindings: Bindings) -> tuple[list[Numbers], Back]:
        value = dict(zip(self._kept, self._program(bindings), strict=True))

        def back(seeds: Sequence[Numbers | None], rows: int) -> tuple[Floats, dict[str, Floats]]:
            adjoints: dict[Expr, Floats] = {}
            along = (rows, *[1] * (-self.axis - 1))

            def add(expr: Expr, term: Floats) -> None:
                adjoints[expr] = adjoints[expr] + term if expr in adjoints else term

            for output, seed in zip(self.outputs, seeds, strict=True):
                if seed is not None:
                    whole = np.broadcast_shapes(np.shape(seed), np.shape(value[output]), along)
                    add(output, self._summed(np.broadcast_to(seed, whole), value[output]))
            for expr, arg, partial in self._edges:
                if expr in adjoints:
                    derivative = None if partial is ONE else value[partial]
                    add(arg, self._through(adjoints[expr], derivative, value[arg]))
            derivatives = np.zeros((len(self.names), rows))
            column = {name: position for position, name in enumerate(self.names)}
            for expr, adjoint in adjoints.items():
                if expr.name in column:
                    derivatives[column[expr.name]] = self._summed(adjoint, 0.0).reshape(rows)
            return derivatives.T, {e.name: x for e, x in adjoints.items() if e.name in self.also}

        return [value[output] for output in self.outputs], back

    def _through(self, adjoint: Floats, derivative: Numbers | None, target: Numbers) -> Floats:
        if derivative is None:
            return self._summed(adjoint, target)
        if not np.isfinite(derivative.sum()):  # as in a branch that is not taken
            return self._summed(np.where(adjoint == 0, 0.0, adjoint * derivative), target)
        if self.axis != -1 and np.shape(target)[-1:] in ((), (1,)) and adjoint.shape[-1] > 1:
            if np.shape(derivative)[-1:] == adjoint.shape[-1:]:
                return self._summed(np.vecdot(adjoint, derivative)[..., None], target)
            adjoint = adjoint.sum(axis=-1, keepdims=True)
        return self._summed(adjoint * derivative, target)

    def _summed(self, adjoint: Floats, target: Numbers) -> Floats:
        """Over the axes along which the target does not vary."""
        sizes = (1,) * (adjoint.ndim - np.ndim(target)) + np.shape(target)
        spare = tuple(
            axis
            for axis in range(-adjoint.ndim, 0)
            if axis != self.axis and sizes[axis] == 1 < adjoint.shape[axis]
        )
        return adjoint.sum(axis=spare, keepdims=True) if spare else adjoint


def backward_edges(
    outputs: Sequence[Expr], names: frozenset[str], stop: Callable[[Expr], bool] | None = None
) -> list[tuple[Expr, Expr, Expr]]:
    """Each step, an argument of it that uses the names, and the derivative in that argument.
    A step comes after all those that use it."""

    def closed(expr: Expr) -> bool:
        return names.isdisjoint(expr.variables) or bool(stop and stop(expr))

    return [
        (expr, arg, partial)
        for expr in reversed(ordered(outputs, closed))
        if not closed(expr)
        for arg, partial in partials(expr)
        if not names.isdisjoint(arg.variables)
    ]


def gradient(root: Expr, names: frozenset[str]) -> dict[str, Expr]:
    """The derivatives as expressions, which share their steps. All of `root` must be defined, even
    in a branch that is not taken."""
    adjoints = {root: ONE}
    for expr, arg, partial in backward_edges([root], names):
        if expr in adjoints:
            adjoints[arg] = adjoints.get(arg, ZERO) + adjoints[expr] * partial
    return {expr.name: each for expr, each in adjoints.items() if expr.name in names}
