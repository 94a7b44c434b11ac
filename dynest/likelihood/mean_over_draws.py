"""The log of a simulated probability, and its derivatives, in one compiled pass over the draws.

    L = log sum over draws r of weight_r exp(x_r),        dL = sum_r posterior_r dx_r

The log weight x is that of the GHK simulator. Its parts that hold no draw are computed once for
each case, and the loop differentiates in those, backwards (Griewank and Walther, 2008). A draw at
which x is undefined counts for nothing.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.formula.emit import PRELUDE, emit_decay, indented
from dynest.formula.emit_logs import LOG_PRELUDE
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, ZERO, Expr, apply, ordered
from dynest.formula.operations import Numbers
from dynest.formula.pullback import Back, Pullback, backward_edges
from dynest.formula.tape import Tape, emit_run
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import aligned, load_kernel

_ARGUMENTS = {
    "code": "uint32[:, ::1]",
    "results": "uint32[::1]",
    **dict.fromkeys(["numbers", "rows", "found"], "float64[:, ::1]"),
    **dict.fromkeys(["weights", "posterior"], "float64[::1]"),
}
_DRAWS_AT_ONCE = 16


class LogMeanOverDraws:
    """It stands in for the exponent's `Program` and `Pullback`, as if there were one draw."""

    def __init__(
        self,
        exponent: Expr,
        draws: Mapping[str, Floats],
        weights: Floats,
        names: tuple[Sequence[str], Sequence[str]],
        journal: Journal,
    ) -> None:
        """`names` are a `Pullback`'s: the parameters, and the variables that it `also` takes."""
        self.exponent, self.names, self._keys = exponent, names, frozenset(draws)
        # Weightless copies of the last draw spare each loop a slow scalar tail.
        spare = (0, -len(weights) % _DRAWS_AT_ONCE)
        self._draws = {key: np.pad(row, spare, mode="edge") for key, row in draws.items()}
        self._weights = np.pad(weights, spare)
        self._run = load_kernel(_source(), f"void({', '.join(_ARGUMENTS.values())})", journal)

    @staticmethod
    def takes(exponent: Expr, keys: Sequence[str]) -> bool:
        steps = (x for x in ordered([exponent]) if x.args and not x.variables.isdisjoint(keys))
        return all(Tape.takes(each.op) for each in steps)

    def _is_input(self, expr: Expr) -> bool:
        return self._keys.isdisjoint(expr.variables) or expr.variables <= self._keys

    @cached_property
    def _adjoints(self) -> dict[Expr, Expr]:
        """The exponent's derivative in each part that holds no draw."""
        names, found = frozenset([*self.names[0], *self.names[1]]), {self.exponent: ONE}
        for expr, arg, slope in backward_edges([self.exponent], names, self._is_input):
            found[arg] = found.get(arg, ZERO) + _chained(found.get(expr, ZERO), slope)
        return {x: slope for x, slope in found.items() if self._is_input(x) and names & x.variables}

    @cached_property
    def _pullback(self) -> Pullback:
        return Pullback([*self._adjoints], self.names[0], also=self.names[1])

    @cached_property
    def _plain(self) -> tuple[Tape, Program, Floats]:
        return self._prepared([self.exponent])

    @cached_property
    def _differentiated(self) -> tuple[Tape, Program, Floats]:
        return self._prepared([self.exponent, *self._adjoints.values()])

    def _prepared(self, outputs: list[Expr]) -> tuple[Tape, Program, Floats]:
        inputs = [x for x in ordered(outputs, self._is_input) if self._is_input(x)]
        fixed = [x for x in inputs if x.variables <= self._keys]
        numbers = [x for x in inputs if not x.variables <= self._keys]
        tape = Tape(outputs, fixed, numbers)
        rows = np.zeros((tape.rows, len(self._weights)))
        for row, values in zip(rows, Program([*fixed, *tape.constants])(self._draws), strict=False):
            row[:] = values
        return tape, Program(numbers), rows

    def _means(self, prepared: tuple[Tape, Program, Floats], bindings: Bindings) -> Floats:
        """(output, case, offer, 1): the log mean, and then the others' posterior means."""
        tape, program, rows = prepared
        columns = program(bindings)
        shape = np.broadcast_shapes((1, 1, 1), *map(np.shape, columns))
        numbers = np.empty((*shape, len(columns)))
        for position, column in enumerate(columns):
            numbers[..., position] = column
        numbers = numbers.reshape(int(np.prod(shape)), len(columns))
        found, posterior = np.empty((len(tape.results), len(numbers))), np.empty(rows.shape[1])
        self._run(tape.code, tape.results, numbers, aligned(rows), found, self._weights, posterior)
        return found.reshape(-1, *shape)

    def __call__(self, bindings: Bindings) -> list[Numbers]:
        return [self._means(self._plain, bindings)[0]]

    def pullback(self, bindings: Bindings) -> tuple[list[Numbers], Back]:
        logs, *slopes = self._means(self._differentiated, bindings)

        def back(seeds: Sequence[Numbers | None], rows: int) -> tuple[Floats, dict[str, Floats]]:
            weighted = [np.where(seeds[0] == 0, 0.0, seeds[0] * slope) for slope in slopes]
            return self._pullback(bindings)[1](weighted, rows)

        return [logs], back


def _chained(adjoint: Expr, slope: Expr) -> Expr:
    """A branch that is not taken adds 0, even where its own derivative is undefined."""
    return apply("mul" if slope.op == "constant" else "scale", adjoint, slope)


@cache
def _source() -> str:
    def over_draws(*lines: str) -> list[str]:
        return ["for d in range(np.uint64(len(weights))):", *indented([*lines])]

    each_case = [
        "own = numbers[case]",
        *emit_run("code", "own", "rows"),
        "first, top, whole = results[0], -1e300, 0.0",
        *over_draws("top = pick(rows[first, d] > top, rows[first, d], top)"),
        *over_draws(
            *emit_decay("odds", "rows[first, d] - top"),
            "posterior[d] = share = pick(odds > 0.0, odds * weights[d], 0.0)",
            "whole += share",
        ),
        "found[0, case] = pick(top < math.inf, top + np.log(whole), top)",
        "for n in range(1, len(results)):",
        *indented(
            [
                "other, mean = results[n], 0.0",
                *over_draws("mean += pick(posterior[d] > 0.0, posterior[d] * rows[other, d], 0.0)"),
                "found[n, case] = pick(whole > 0.0, mean / whole, 0.0)",
            ]
        ),
    ]
    body = ["use_wide_vectors()", "for case in range(len(numbers)):", *indented(each_case)]
    header = f"def kernel({', '.join(_ARGUMENTS)}):"
    return "\n".join([PRELUDE + LOG_PRELUDE, header, *indented(body), ""])
