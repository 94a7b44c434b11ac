"""A compiled loop for the expected maximum over normal draws, in models with no taste shocks.

Each value is split by what it depends on. Parts that depend on parameters or draws alone come
in as arrays, parts that depend on the state are computed once a state, and the rest once a
state and draw. Parameter values are never written into the code, so it is compiled once.
"""

import numpy as np

from dynest.arrays import Floats
from dynest.formula.emit import PRELUDE, emit_number, emit_operation, indented
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, Expr, apply, ordered, variable, variables_of
from dynest.formula.split import Splitter
from dynest.models.dynamic.normals import draw_key
from dynest.models.dynamic.payoffs import Payoffs
from dynest.models.names import Point, key_of, keys_in, kind_of
from dynest.models.nodes import Nodes
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import aligned, load_kernel
from dynest.runtime.threads import blocks, run_each, thread_count

_VECTOR, _MATRIX = "float64[::1]", "float64[:, ::1]"
_SIGNATURE = (
    f"void({_VECTOR}, {_MATRIX}, {_VECTOR}, {_MATRIX}, {_MATRIX}, int64, int64, {_VECTOR},"
    f" {_MATRIX})"
)
_HEADER = "def kernel(scalars, draws, weights, states, continuation, first, last, emax, shares):"
_ARITHMETIC = ("add", "sub", "mul", "neg")
_DRAWS_AT_ONCE = 32
_LEAST_WORK_FOR_A_THREAD = 500_000


class MaxKernel:
    def __init__(self, payoffs: Payoffs, nodes: Nodes, journal: Journal) -> None:
        plan = _Plan(payoffs)
        self._scalars, self._draws = Program(plan.scalars), Program(plan.draws)
        self._states = Program(plan.states)
        self._run = load_kernel(plan.source(), _SIGNATURE, journal)
        # Weightless copies of the last draw spare the loop a slow scalar tail.
        spare = -len(nodes.weights) % _DRAWS_AT_ONCE
        self._weights = aligned(np.pad(nodes.weights, (0, spare)))
        points = np.pad(nodes.points, ((0, 0), (0, spare)), mode="edge")
        self._points = {draw_key(n): row for n, row in enumerate(points)}
        self._latest: tuple[Point | None, tuple[Floats, Floats] | None] = (None, None)

    def _tables(self, point: Point) -> tuple[Floats, Floats] | None:
        """What the kernel needs of parameters and draws; None if some draw is undefined."""
        if self._latest[0] is not point:
            draws = np.array(self._draws({**point, **self._points})).reshape(-1, len(self._weights))
            scalars = np.array(self._scalars(point), dtype=np.float64)
            self._latest = (point, (scalars, aligned(draws)) if np.isfinite(draws).all() else None)
        return self._latest[1]

    def __call__(
        self, point: Point, bindings: Bindings, continuation: Floats, with_shares: bool
    ) -> tuple[Floats, Floats] | None:
        """`continuation` is (choice, state, offer), and -inf where a choice is unavailable.

        The expected maximum is NaN where some available choice's value is undefined.
        """
        if (tables := self._tables(point)) is None:
            return None
        choices, *shape = continuation.shape
        count, weights = shape[0] * shape[1], self._weights
        columns = self._states(bindings)
        states = np.empty((len(columns), *shape, 1))
        for row, column in zip(states, columns, strict=True):
            row[:] = column
        emax, shares = np.empty(count), np.empty((choices, count * with_shares))
        inputs = (*tables, weights, states.reshape(-1, count), continuation.reshape(choices, count))
        size = max(-(-count // (2 * thread_count())), _LEAST_WORK_FOR_A_THREAD // len(weights))
        run_each(lambda b: self._run(*inputs, b.start, b.stop, emax, shares), blocks(count, size))
        return emax.reshape(shape), shares.reshape(continuation.shape) if with_shares else shares


class _Plan:
    def __init__(self, payoffs: Payoffs) -> None:
        exprs = [*payoffs.exprs, *payoffs.rules.values()]
        draws, scalars = (frozenset(keys_in(exprs, kind)) for kind in ("draw", "parameter"))
        self.splitter = Splitter(draws, scalars)
        self.always = [each.available is ONE for each in payoffs.structure.alternatives]
        self.following = [
            variable(key_of("continuation", str(n))) for n in range(len(payoffs.exprs))
        ]
        self.values, self.checked = list[Expr](), list[list[Expr]]()
        for position, (payoff, following) in enumerate(
            zip(payoffs.exprs, self.following, strict=True)
        ):
            value = checked = self.splitter.split(payoff + following)
            if position in payoffs.rules:
                rule = self.splitter.split(payoffs.rules[position])
                value, checked = (apply("where", rule, value, other) for other in (-np.inf, 0))
            self.values.append(value)
            self.checked.append(self._could_be_undefined(checked))
        roots = [*self.values, *(expr for exprs in self.checked for expr in exprs)]
        self.nodes = ordered(roots, self._is_input)
        inputs = [e for e in self.nodes if self._is_input(e) and e.op != "constant"]
        self.scalars = [e for e in inputs if e.variables <= scalars]
        self.draws = [e for e in inputs if not self.splitter.of_state(e)]
        self.states = [
            e for e in inputs if not self.splitter.of_draw(e) and e not in self.following
        ]
        self.name = {expr: f"x{number}" for number, expr in enumerate(self.nodes)}

    def _is_input(self, expr: Expr) -> bool:
        if not expr.args or self.splitter.of_draw(expr):
            return True
        # Long lists are quicker to index in NumPy than to unroll.
        uses_continuation = any(kind_of(key) == "continuation" for key in variables_of([expr]))
        return expr.op == "index" and self.splitter.of_state(expr) and not uses_continuation

    def _could_be_undefined(self, value: Expr) -> list[Expr]:
        """Sums and products of defined numbers are defined, so those need no check in the loop."""
        nodes = ordered([value], lambda expr: not self.splitter.mixed(expr))
        if all(expr.op in _ARITHMETIC for expr in nodes if self.splitter.mixed(expr)):
            return [expr for expr in nodes if self.splitter.of_state(expr)]
        return [value]

    def source(self) -> str:
        choices = range(len(self.values))
        once = [f"{self.name[e]} = scalars[{n}]" for n, e in enumerate(self.scalars)]
        once += [
            f"{self.name[e]} = {emit_number(e.value)}" for e in self.nodes if e.op == "constant"
        ]
        # The value of an unavailable choice may be NaN, which loses every comparison.
        rivals = self._value_names
        first = rivals.pop(self.always.index(True)) if any(self.always) else "-math.inf"
        best = [f"best = {first}", *(f"best = {v} if {v} > best else best" for v in rivals)]
        share = [f"s{n} += weights[d] if first_best == {n} else 0.0" for n in choices]
        first_best = [
            f"first_best = {n} if {self._value_names[n]} == best else first_best"
            for n in reversed(choices)
        ]
        per_state = [
            *(f"{self.name[e]} = states[{n}, row]" for n, e in enumerate(self.states)),
            *(f"{self.name[e]} = continuation[{n}, row]" for n, e in enumerate(self.following)),
            *self._operations(in_loop=False),
            "total = 0.0",
            *self._checks(in_loop=False),
            *self._over_draws([*best, "total += weights[d] * best", *self._checks(in_loop=True)]),
            "emax[row] = total",
            "if shares.shape[1]:",
            *indented([f"s{n} = 0.0" for n in choices]),
            *indented(self._over_draws([*best, "first_best = 0", *first_best, *share])),
            *indented([f"shares[{n}, row] = s{n}" for n in choices]),
        ]
        body = [
            "use_wide_vectors()",
            *once,
            "for row in range(first, last):",
            *indented(per_state),
        ]
        return "\n".join([PRELUDE, "", _HEADER, *indented(body), ""])

    @property
    def _value_names(self) -> list[str]:
        return [self.name[value] for value in self.values]

    def _over_draws(self, lines: list[str]) -> list[str]:
        loads = [f"{self.name[e]} = draws[{n}, d]" for n, e in enumerate(self.draws)]
        body = [*loads, *self._operations(in_loop=True), *lines]
        return ["for d in range(weights.shape[0]):", *indented(body)]

    def _operations(self, in_loop: bool) -> list[str]:
        return [
            line
            for expr in self.nodes
            if not self._is_input(expr) and self.splitter.mixed(expr) == in_loop
            for line in emit_operation(expr.op, self.name[expr], [self.name[a] for a in expr.args])
        ]

    def _checks(self, in_loop: bool) -> list[str]:
        """Zero times a value spoils the total exactly when that value is NaN or infinite."""
        return [
            f"total += 0.0 if {self.name[following]} == -math.inf else 0.0 * {self.name[expr]}"
            for following, exprs in zip(self.following, self.checked, strict=True)
            for expr in exprs
            if self.splitter.mixed(expr) == in_loop
        ]
