"""Write the loop over draws for one model.

Each value is split by what it depends on. Parts that depend on parameters or draws alone come
in as arrays, parts that depend on the state are computed once a state, and the rest once a
state and draw. Parameter values are never written into the code, so it is compiled once.
Derivatives go backwards from the best choice at each draw to those parts, in further passes that
leave out any choice that is never best.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.formula.calculus import derivative
from dynest.formula.emit import (
    PRELUDE,
    emit_decay,
    emit_number,
    emit_operation,
    emit_vectorized,
    indented,
)
from dynest.formula.expr import ONE, ZERO, Expr, apply, ordered, total, variable, variables_of
from dynest.formula.pullback import backward_edges
from dynest.formula.split import Splitter
from dynest.runtime.threads import blocks
from dynest.spec.names import continuation_key, key_of, keys_in, kind_of

_VECTOR, _MATRIX = "float64[::1]", "float64[:, ::1]"
_ARGUMENTS = {
    "scalars": _VECTOR,
    "draws": _MATRIX,
    "weights": _VECTOR,
    "n_draws": "int64",
    "states": _MATRIX,
    "means": _VECTOR,
    "index": "uint32[:, ::1]",
    "available": "boolean[:, ::1]",
    "discount": "float64",
    "counter": "int64[::1]",
    "emax": _VECTOR,
    "sums": _MATRIX,
    "terms": _MATRIX,
    "seeds": _MATRIX,
}
SIGNATURE = f"void({', '.join(_ARGUMENTS.values())})"
STATES_AT_ONCE = 64
_MOST_SUMS_A_PASS = 7
"""More would not stay in the processor's registers."""
_ARITHMETIC = ("add", "sub", "mul", "neg")
_MOST_STEPS_A_STATE = 200
"""More would take long to compile, so NumPy does them."""


SOFT_INPUTS = ("kernel:chosen", "kernel:start", "kernel:sharpness")


@dataclass(frozen=True)
class ChoiceFormulas:
    """By choice, with each normal shock written in terms of standard draws."""

    payoffs: Sequence[Expr]
    available: Sequence[Expr]
    rules: Mapping[int, Expr]
    """Those rules of availability that depend on the draws."""


class KernelSource:
    """If `soft`, the loop gives a logit probability of the chosen alternative instead of the
    maximum, and each state starts at its own place among the draws. If none is chosen, which is -1,
    the shares are every alternative's probability."""

    def __init__(
        self, formulas: ChoiceFormulas, free: Sequence[str], soft: bool, is_even: bool
    ) -> None:
        self.is_even = is_even
        """Whether all draws have the same weight."""
        exprs, self.free, self.soft = [*formulas.payoffs, *formulas.rules.values()], free, soft
        draws, scalars = (frozenset(keys_in(exprs, kind)) for kind in ("draw", "parameter"))
        self.splitter = Splitter(draws, scalars)
        available = formulas.available
        self.following_keys = [continuation_key(n) for n in range(len(available))]
        self.following = [variable(key) for key in self.following_keys]
        self.always = next((n for n, x in enumerate(available) if x is ONE), None)
        self.values, self.checked = dict[int, Expr](), dict[int, list[Expr]]()
        for position, each in enumerate(available):
            if each is not ZERO:
                self._add(position, formulas.payoffs[position], formulas.rules.get(position))
        self._extras = [variable(key) for key in SOFT_INPUTS if soft]
        roots = [*self.values.values(), *(x for exprs in self.checked.values() for x in exprs)]
        steps = ordered(roots, self.splitter.of_draw)
        self.is_hoisted = (
            bool(free) or soft or sum(map(self.splitter.of_state, steps)) > _MOST_STEPS_A_STATE
        )
        self.nodes = ordered([*roots, *self.following, *self._extras], self._is_input)
        self.sums: dict[Expr, int] = {}
        """What is summed over the draws, and its row in the output."""
        self.seeds = {n: variable(key_of("seed", str(n))) for n in self.values}
        self.of_shares = {n: self._sum(seed) for n, seed in self.seeds.items()}
        self.of_leaves, self.of_parameters = dict[Expr, int](), dict[int, int]()
        more_draws = self._differentiate() if free else []
        inputs = [e for e in self.nodes if self._is_input(e) and e.op != "constant"]
        self.scalars = [e for e in inputs if e.variables <= scalars]
        self.draws = [
            *dict.fromkeys([*(e for e in inputs if not self.splitter.of_state(e)), *more_draws])
        ]
        self.states = [
            e for e in inputs if not self.splitter.of_draw(e) and e not in self.following
        ]
        self.uses = variables_of([*self.states, *self.of_leaves]) - set(self.following_keys)
        self._given = {*inputs, *self.draws, *self.seeds.values()}
        backwards = ordered(self.sums, self._given.__contains__)
        every = dict.fromkeys([*self.nodes, *self.draws, *self.seeds.values(), *backwards])
        self.name = {expr: f"x{number}" for number, expr in enumerate(every)}

    def _add(self, position: int, payoff: Expr, rule: Expr | None) -> None:
        value = checked = self.splitter.split(payoff + self.following[position])
        if rule is not None:
            rule = self.splitter.split(rule)
            value, checked = (apply("where", rule, value, other) for other in (-np.inf, 0))
        self.values[position], self.checked[position] = value, self._could_be_undefined(checked)

    def _is_input(self, expr: Expr) -> bool:
        if not expr.args or self.splitter.of_draw(expr):
            return True
        # Long lists are quicker to index in NumPy than to unroll.
        uses_continuation = any(kind_of(key) == "continuation" for key in expr.variables)
        is_lookup = expr.op in ("index", "take") and not uses_continuation
        return (self.is_hoisted or is_lookup) and self.splitter.of_state(expr)

    def _could_be_undefined(self, value: Expr) -> list[Expr]:
        """Sums and products of defined numbers are defined, so those need no check in the loop."""
        nodes = ordered([value], lambda expr: not self.splitter.mixed(expr))
        if all(expr.op in _ARITHMETIC for expr in nodes if self.splitter.mixed(expr)):
            return [expr for expr in nodes if self.splitter.of_state(expr)]
        return [value]

    def _sum(self, expr: Expr) -> int:
        return self.sums.setdefault(expr, len(self.sums))

    def _differentiate(self) -> list[Expr]:
        """Gives the derivatives of the parts that depend on draws alone."""
        names, adjoints = frozenset(self.free), dict[Expr, Expr]()
        for position, value in self.values.items():
            adjoints[value] = adjoints.get(value, ZERO) + self.seeds[position]
        for expr, arg, slope in backward_edges([*self.values.values()], names, self._is_input):
            # A choice that is not the best adds 0, even where its payoff is undefined.
            op = "mul" if self.splitter.of_draw(slope) else "scale"
            adjoints[arg] = adjoints.get(arg, ZERO) + apply(op, adjoints.get(expr, ZERO), slope)
        leaves = [e for e in adjoints if self._is_input(e) and names & e.variables]
        self.of_leaves = {e: self._sum(adjoints[e]) for e in leaves if self.splitter.of_state(e)}
        drawn, more_draws = [e for e in leaves if e not in self.of_leaves], []
        for column, key in enumerate(self.free):
            if derivatives := {e: derivative(e, key) for e in drawn if key in e.variables}:
                terms = total(adjoints[e] * slope for e, slope in derivatives.items())
                self.of_parameters[column] = self._sum(terms)
                more_draws += [slope for slope in derivatives.values() if slope.op != "constant"]
        return more_draws

    def text(self) -> str:
        name = self.name
        once = [f"{name[e]} = scalars[{n}]" for n, e in enumerate(self.scalars)]
        once += [f"{name[e]} = {emit_number(e.value)}" for e in name if e.op == "constant"]
        some_states = [
            f"first = np.uint64({STATES_AT_ONCE} * take_next(counter))",
            *["if np.int64(first) >= len(emax):", "    break"],
            f"count = np.uint64(min({STATES_AT_ONCE}, len(emax) - np.int64(first)))",
            *_over_states([line for n in self.values for line in self._continuation(n)]),
            *_over_states(self._terms_of_state()),
            *_over_states(self._expected_maximum()),
            "take_next(counter[1:])",
        ]
        body = ["use_wide_vectors()", *once, "while True:", *indented(some_states)]
        imports = [PRELUDE, "from dynest.runtime.vectors import take_next", ""]
        return "\n".join([*imports, f"def kernel({', '.join(_ARGUMENTS)}):", *indented(body), ""])

    @cached_property
    def terms(self) -> list[Expr]:
        """What is worked out for several states at once, in a loop that vectorizes over them, and
        kept for the loop over draws. The continuation values are first, and the checks' sum follows
        the last."""
        mixed = [e for e in self.nodes if self.splitter.mixed(e)]
        used = [*self.values.values(), *(arg for e in mixed for arg in e.args)]
        own = (e for e in used if not (self._is_input(e) or self.splitter.mixed(e)))
        return [*dict.fromkeys([*self.following, *own])]

    def _continuation(self, n: int) -> list[str]:
        """With no index, the means are a whole table on (choice, row)."""
        in_table = f"{n} * len(emax) + np.int64(row)"
        return [
            f"at = np.uint64(np.int64(index[{n}, row]) if index.shape[1] else {in_table})",
            f"terms[{n}, s] = pick(available[{n}, row], discount * means[at], -math.inf)",
        ]

    def _state_inputs(self, terms: Sequence[Expr]) -> list[str]:
        return [
            *(f"{self.name[e]} = states[{n}, row]" for n, e in enumerate(self.states)),
            *(f"{self.name[e]} = terms[{n}, s]" for n, e in enumerate(terms)),
        ]

    def _terms_of_state(self) -> list[str]:
        kept = [*(self.name[e] for e in self.terms), "total"]
        return [
            *self._state_inputs(self.following),
            *self._operations(in_loop=False),
            "total = 0.0",
            *self._checks(in_loop=False),
            *(f"terms[{n}, s] = {x}" for n, x in enumerate(kept) if n >= len(self.following)),
        ]

    def _expected_maximum(self) -> list[str]:
        name = self.name
        # The value of an unavailable choice may be NaN, which loses every comparison.
        first = "-math.inf" if self.always is None else name[self.values[self.always]]
        rivals = [name[value] for n, value in self.values.items() if n != self.always]
        best = [f"best = {first}", *(f"best = pick({v} > best, {v}, best)" for v in rivals)]
        best += self._checks(in_loop=True)
        plain = self._over_draws([*best, "total += weights[d] * best"])
        if self.is_even:  # an addition leaves the processor's multipliers to the rest
            plain = [*self._over_draws([*best, "total += best"], "n_draws"), "total *= weights[0]"]
        best += self._logit() if self.soft else ["total += weights[d] * best"]
        detailed = [
            *(f"s{n} = 0.0" for n in self.sums.values()),
            *self._over_draws([*best, *self._seeds(), *self._additions([*self.seeds.values()])]),
            *self._backward_passes(),
            *(f"sums[{n}, row] = s{n}" for n in self.sums.values()),
        ]
        either = ["if sums.shape[1]:", *indented(detailed), "else:", *indented(plain)]
        return [
            *self._state_inputs(self.terms),
            f"total = terms[{len(self.terms)}, s]",
            f"start = np.uint32({name[self._extras[1]]})" if self.soft else "start = 0",
            *(detailed if self.free or self.soft else either),
            "emax[row] = total",
        ]

    def _logit(self) -> list[str]:
        chosen, _, sharpness = (self.name[each] for each in self._extras)
        lines = ["whole = 0.0", "own = 0.0"]
        for n, value in self.values.items():
            gap = (
                f"pick({self.name[value]} > -math.inf, ({self.name[value]} - best) * {sharpness},"
                " -math.inf)"
            )
            lines += [
                *emit_decay(f"odds{n}", gap),
                f"whole += odds{n}",
                f"own = pick({chosen} == {n}, odds{n}, own)",
            ]
        lines += [
            "whole = 1.0 / whole",
            "own *= weights[d] * whole",
            "total += own",
            f"own *= {sharpness}",
            f"every = pick({chosen} < 0, weights[d] * whole, 0.0)",
        ]
        return lines + [
            f"{self.name[seed]} = own * (pick({chosen} == {n}, 1.0, 0.0) - odds{n} * whole)"
            f" + odds{n} * every"
            for n, seed in self.seeds.items()
        ]

    def _seeds(self) -> list[str]:
        """Of tied choices, the first takes the draw's weight."""
        name, lines = self.name, ["left = weights[d]"]
        for position, value in () if self.soft else self.values.items():
            seed = name[self.seeds[position]]
            lines += [f"{seed} = pick({name[value]} == best, left, 0.0)", f"left -= {seed}"]
        kept = self.seeds.items() if self.free else ()
        return [*lines, *(f"seeds[{n}, d] = {name[seed]}" for n, seed in kept)]

    def _additions(self, exprs: Sequence[Expr]) -> list[str]:
        return [f"s{self.sums[expr]} += {self.name[expr]}" for expr in exprs]

    def _backward_passes(self) -> list[str]:
        by_choices: dict[tuple[int, ...], list[Expr]] = {}
        for expr in self.sums:
            if expr not in self.seeds.values():
                choices = tuple(n for n, seed in self.seeds.items() if seed.name in expr.variables)
                by_choices.setdefault(choices, []).append(expr)
        lines = []
        for choices, exprs in by_choices.items():
            # Under a kernel a seed may be negative, so its sum does not show whether all are 0.
            shares = [] if self.soft else [f"s{self.of_shares[n]}" for n in choices]
            lines.append(f"if {' + '.join(shares) or 1} != 0:")
            for part in blocks(len(exprs), _MOST_SUMS_A_PASS):
                lines += indented(self._backward_pass(choices, exprs[part]))
        return lines

    def _backward_pass(self, choices: Sequence[int], exprs: Sequence[Expr]) -> list[str]:
        name, used = self.name, ordered(exprs, self._given.__contains__)
        body = [
            *(f"{name[self.seeds[n]]} = seeds[{n}, d]" for n in choices),
            *(f"{name[e]} = draws[{n}, start + d]" for n, e in enumerate(self.draws) if e in used),
            *(line for e in used if e.args and e not in self._given for line in self._emitted(e)),
            *self._additions(exprs),
        ]
        return ["for d in range(weights.shape[0]):", *indented(body)]

    def _over_draws(self, lines: list[str], count: str = "len(weights)") -> list[str]:
        used = [(n, e) for n, e in enumerate(self.draws) if e in self.nodes]
        loads = [f"{self.name[e]} = draws[{n}, start + d]" for n, e in used]
        body = [*loads, *self._operations(in_loop=True), *lines]
        return [f"for d in range({count}):", *indented(body)]

    def _emitted(self, expr: Expr) -> list[str]:
        emit = (
            emit_vectorized if expr.op == "exp" and self.splitter.of_state(expr) else emit_operation
        )
        return emit(expr.op, self.name[expr], [self.name[arg] for arg in expr.args])

    def _operations(self, in_loop: bool) -> list[str]:
        steps = [
            e for e in self.nodes if not self._is_input(e) and self.splitter.mixed(e) == in_loop
        ]
        return [line for expr in steps for line in self._emitted(expr)]

    def _checks(self, in_loop: bool) -> list[str]:
        """Zero times a value spoils the total exactly when that value is NaN or infinite."""
        return [
            f"total += pick({self.name[self.following[n]]} == -math.inf, 0.0, 0.0 * {self.name[x]})"
            for n, exprs in self.checked.items()
            for x in exprs
            if self.splitter.mixed(x) == in_loop
        ]


def _over_states(lines: list[str]) -> list[str]:
    return ["for s in range(count):", *indented(["row = first + s", *lines])]
