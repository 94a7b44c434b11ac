"""The logit and nested logit Emax, and its derivatives, in one compiled pass over the states.

    v_j(s) = payoffs[cell[j, s]] + discount[s] * means[row[j, s]]
    I_n = sigma_n log sum over j in nest n of exp(v_j / sigma_n),      Emax = log sum_n exp(I_n)

The formulas are those of `logit`, less Euler's constant; a plain logit is one nest. Payoffs and
next period's means are looked up, so the loop is the same for every model, and no table on choices
and states is written unless the choice probabilities are asked for.

Where a plain logit has one discount, exp(v_j / sigma) is a product of two factors that can be
looked up too. Then the loop needs no exponential.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.formula.emit import PRELUDE, emit_decay, indented
from dynest.formula.operations import Numbers
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel, source_of
from dynest.runtime.threads import blocks, run_each
from dynest.shocks.shared_terms import SharedTerms, shared_kernel, spread_kernel

_BLOCK = 256
"""States whose values of all choices stay in the processor's cache."""
_CELLS_AT_ONCE, _EXPONENTIALS_AT_ONCE = 500_000, 32_000
_CELLS_FOR_EACH_FACTOR, _WIDEST = 3, 600.0
_INDEX, _VECTOR, _MATRIX = "uint32[:, ::1]", "float64[::1]", "float64[:, ::1]"
_ARGUMENTS = {
    **dict.fromkeys(["first", "last"], "int64"),
    **dict.fromkeys(["cell", "row"], _INDEX),
    **dict.fromkeys(["payoffs", "means", "discount", "sigmas", "inverses"], _VECTOR),
    "factored_level": "float64",
    **dict.fromkeys(["members", "ends", "nest_of"], "int64[::1]"),
    **dict.fromkeys(["of_payoffs", "of_means"], _MATRIX),
    "emax": _VECTOR,
    **dict.fromkeys(["shares", "in_sigmas", "derivatives", "odds", "work"], _MATRIX),
}


@dataclass(frozen=True)
class LookedUp:
    """A table on (choice, state), as its distinct values and the position of each cell's."""

    index: Array
    values: Floats
    derivatives: Floats | None = None
    """(value, parameter)."""


@dataclass(frozen=True)
class LogitEmax:
    """What was not asked for is empty."""

    values: Floats
    shares: Floats
    """(choice, state)."""
    in_sigmas: Floats
    """(nest, state)."""
    derivatives: Floats
    """(state, parameter), through the payoffs and the means."""


class LogitKernel:
    def __init__(self, nest_of: Ints, journal: Journal) -> None:
        self.journal, self.n_nests = journal, int(nest_of.max()) + 1
        self._nests = (np.argsort(nest_of, kind="stable"), np.cumsum(np.bincount(nest_of)), nest_of)
        self._shared_kernel = cache(partial(shared_kernel, journal=journal))
        self._kernels: dict[int, Callable[..., None]] = {}

    def __call__(
        self,
        payoffs: LookedUp,
        means: LookedUp,
        discount: Numbers,
        sigmas: Floats,
        with_shares: bool = False,
        with_sigmas: bool = False,
        shared: Callable[[], SharedTerms | None] = lambda: None,
    ) -> LogitEmax:
        """A choice is unavailable where its payoff is -inf. A mean that is NaN spoils the Emax.
        The `shared` terms of these tables are asked for only where they could save time."""
        (choices, size), nothing = payoffs.index.shape, np.zeros((0, 0))
        slopes = [nothing if x.derivatives is None else x.derivatives for x in (payoffs, means)]
        factors = None if with_sigmas else self._factors(payoffs, means, discount, sigmas)
        if factors and not with_shares and (terms := shared()):
            run = self._shared_kernel(slopes[0].shape[1])
            values, derivatives = terms.emax(factors, slopes, discount, sigmas[0], run)
            return LogitEmax(values, np.empty((choices, 0)), np.empty((1, 0)), derivatives)
        if (width := slopes[0].shape[1]) not in self._kernels:
            signature = f"void({', '.join(_ARGUMENTS.values())})"
            self._kernels[width] = load_kernel(_source(width), signature, self.journal)
        found = LogitEmax(
            np.empty(size),
            np.empty((choices, size * with_shares)),
            np.empty((self.n_nests, size * with_sigmas)),
            np.zeros((size, width)),
        )
        *tables, level = factors or (payoffs.values, means.values, np.inf)
        settings = (np.ravel(discount) + np.zeros(size), sigmas, 1 / sigmas, level)
        inputs = (payoffs.index, means.index, *tables, *settings)
        outputs = (found.values, found.shares, found.in_sigmas, found.derivatives)

        def work(rows: slice) -> None:
            room = (np.empty((n, _BLOCK)) for n in (choices, 3 * self.n_nests))
            self._kernels[width](
                rows.start, rows.stop, *inputs, *self._nests, *slopes, *outputs, *room
            )

        run_each(work, blocks(size, _BLOCK * max(_CELLS_AT_ONCE // (choices * _BLOCK), 1)))
        return found

    def _factors(
        self, payoffs: LookedUp, means: LookedUp, discount: Numbers, sigmas: Floats
    ) -> tuple[Floats, Floats, float] | None:
        distinct = len(payoffs.values) + len(means.values)
        are_few = _CELLS_FOR_EACH_FACTOR * distinct < payoffs.index.size
        if self.n_nests > 1 or np.ndim(discount) or not are_few:
            return None
        return _factors(payoffs.values, discount * means.values, sigmas[0])

    @cached_property
    def _shared_spread(self) -> Callable[..., None]:
        return spread_kernel(self.journal)

    def spread_shared(
        self,
        payoffs: LookedUp,
        means: LookedUp,
        discount: Numbers,
        sigmas: Floats,
        mass: Floats,
        shared: Callable[[], SharedTerms | None],
    ) -> tuple[Floats, Floats] | None:
        """The `spread` over both tables, with no table of shares. None without shared terms."""
        if (factors := self._factors(payoffs, means, discount, sigmas)) and (terms := shared()):
            return terms.spread(factors, mass, self._shared_spread)
        return None

    @cached_property
    def _spread(self) -> Callable[..., None]:
        signature = f"void({_INDEX}, {_MATRIX}, {_VECTOR}, {_VECTOR})"
        return load_kernel(source_of(_spread), signature, self.journal)

    def spread(self, table: LookedUp, shares: Floats, mass: Floats) -> Floats:
        """By value of the table: the sum over its cells of their share times their state's mass."""
        found = np.zeros(len(table.values))
        self._spread(table.index, shares, mass, found)
        return found


def _factors(one: Floats, other: Floats, sigma: float) -> tuple[Floats, Floats, float] | None:
    """Their exponentials, scaled to at most 1, and the level that was taken off. None if some
    product might underflow."""
    tops = (one.max(), other.max())
    lowest = one.min(where=one > -np.inf, initial=np.inf) + other.min()
    if not 0 <= (sum(tops) - lowest) / sigma < _WIDEST:
        return None
    found = np.empty(len(other))

    def work(rows: slice) -> None:
        np.exp((other[rows] - tops[1]) * (1 / sigma), out=found[rows])

    run_each(work, blocks(len(other), _EXPONENTIALS_AT_ONCE))
    return np.exp((one - tops[0]) / sigma), found, sum(tops)


def _over_states(*lines: str) -> list[str]:
    return ["for s in range(count):", *indented([*lines])]


def _within_nest() -> list[str]:
    """They leave the nest's value in `level`, the factor from odds to shares in `total`, and an
    entropy in `spread`."""
    of_nest = "level, total, spread = work[3 * nest], work[3 * nest + 1], work[3 * nest + 2]"
    each_member = "for j in members[ends[nest - 1] if nest else 0 : ends[nest]]:"
    values = [
        "own, cells, rows = odds[j], cell[j, start:], row[j, start:]",
        *_over_states(
            "own[s] = value = payoffs[cells[s]] + beta[s] * means[rows[s]]",
            "level[s] = pick(value > level[s], value, level[s])",
        ),
    ]
    exponentials = [
        "own = odds[j]",
        *_over_states(
            "gap = (own[s] - level[s]) * sharpness",
            *emit_decay("odd", "gap"),
            "own[s] = odd",
            "total[s] += odd",
            "spread[s] += pick(odd > 0.0, odd * gap, 0.0)",
        ),
    ]
    products = [
        values[0],
        *_over_states("own[s] = odd = payoffs[cells[s]] * means[rows[s]]", "total[s] += odd"),
    ]
    return [
        of_nest,
        "sharpness, is_factored = inverses[nest], factored_level < math.inf",
        "floor = factored_level if is_factored else -1e300",
        *_over_states("level[s], total[s], spread[s] = floor, 0.0, 0.0"),
        *["if is_factored:", *indented([each_member, *indented(products)]), "else:"],
        *indented([each_member, *indented(values), each_member, *indented(exponentials)]),
        *_over_states(
            "whole = pick(total[s] < 1e-300, 1e-300, total[s])",
            "log = math.log(whole)",
            "level[s] += sigmas[nest] * log",
            "total[s], spread[s] = 1.0 / whole, log - spread[s] / whole",
        ),
    ]


def _across_nests() -> list[str]:
    """They weight each nest's factor and entropy by its share, and leave the Emax in row 0."""
    return _over_states(
        "best, whole = -1e300, 0.0",
        "for nest in range(len(sigmas)):",
        "    best = max(best, work[3 * nest, s])",
        "for nest in range(len(sigmas)):",
        "    work[3 * nest, s] = math.exp(work[3 * nest, s] - best)",
        "    whole += work[3 * nest, s]",
        "for nest in range(len(sigmas)):",
        "    work[3 * nest + 1, s] *= work[3 * nest, s] / whole",
        "    work[3 * nest + 2, s] *= work[3 * nest, s] / whole",
        "work[0, s] = best + math.log(whole)",
    )


def _source(width: int) -> str:
    """For so many parameters."""
    derivatives = _over_states(
        "c, r = np.uint64(cells[s]), np.uint64(rows[s])",
        "now, ahead = (of_payoffs, c, own[s]), (of_means, r, own[s] * beta[s])",
        f"add_rows({width}, (derivatives, start + s), now, ahead)",
    )
    shares = [
        "own, total = shares[j, start:] if shares.shape[1] else odds[j], work[3 * nest_of[j] + 1]",
        "given, cells, rows = odds[j], cell[j, start:], row[j, start:]",
        *_over_states("own[s] = given[s] * total[s]"),
        *(derivatives if width else ()),
    ]
    block = [
        f"count, beta = min({_BLOCK}, last - start), discount[start:]",
        *["for nest in range(len(sigmas)):", *indented(_within_nest())],
        *["if len(sigmas) > 1:", *indented(_across_nests())],
        *_over_states("emax[start + s] = work[0, s]"),
        "for nest in range(len(sigmas) if in_sigmas.shape[1] else 0):",
        *indented(_over_states("in_sigmas[nest, start + s] = work[3 * nest + 2, s]")),
        f"for j in range(len(odds) if {width} + shares.shape[1] else 0):",
        *indented(shares),
    ]
    body = ["use_wide_vectors()", f"for start in range(first, last, {_BLOCK}):", *indented(block)]
    imports = [PRELUDE, "from dynest.runtime.vectors import add_rows", ""]
    return "\n".join([*imports, f"def kernel({', '.join(_ARGUMENTS)}):", *indented(body), ""])


def _spread(index: Array, shares: Floats, mass: Floats, found: Floats) -> None:
    # Neighbouring states often share a value, and sums to one place would wait for each other.
    for choice in range(len(index)):
        last, total = index[choice, 0], 0.0
        for state in range(len(mass)):
            if index[choice, state] != last:
                found[last] += total
                last, total = index[choice, state], 0.0
            total += shares[choice, state] * mass[state]
        found[last] += total
