"""Exact derivatives of the cross-products of a sample of branches.

    d products = sum over people and copies of  dw x x' + w (dx x' + x dx')

Each derivative dw or dx is a sum of tangents. A tangent is a part that varies over a person's
copies, such as a factor, times a part that does not, such as a covariate. Many parameters share
the first part, so it is summed over the copies once, by one matrix product for each person. The
second part and the personal variables meet only those sums.

Weights are sums and differences of a few terms, and each term is differentiated once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.formula.calculus import derivative
from dynest.formula.emit import PRELUDE
from dynest.formula.evaluate import Bindings, Program
from dynest.formula.expr import ONE, ZERO, Expr, apply, ordered, variables_of
from dynest.formula.pullback import gradient
from dynest.moments.variants import Group
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel, source_of
from dynest.simulation.samples import BranchSample

if TYPE_CHECKING:
    from dynest.runtime.vectors import assume_no_overlap

Item = TypeVar("Item")
Pair = tuple[Expr, Expr]
"""It stands for its product."""
_SIGNATURE = (
    "void(float64[:, :, ::1], int64[:, ::1], int64[:, ::1], int64[::1], float64[:, ::1],"
    " float64[:, :, ::1], float64[:, ::1], float64[:, ::1], float64[:, ::1], float64[:, ::1])"
)


@dataclass(frozen=True)
class _Tangent:
    of: Expr
    parameter: int
    drawn: Pair
    personal: Expr


class ProductDerivatives:
    """`drawn` has the variables that differ between a person's copies. With a `journal`, the sums
    over copies are compiled."""

    def __init__(
        self,
        groups: Sequence[Group],
        sample: BranchSample,
        drawn: frozenset[str],
        journal: Journal | None,
    ) -> None:
        self.groups, self.sample = groups, sample
        self._terms = [_signed_terms(group.weight) for group in groups]
        self._factors = _Factors(drawn)
        self._in_parameters = {
            key: [(n, derivative(x, p)) for n, p in enumerate(sample.free) if p in x.variables]
            for key, x in sample.inner.items()
        }
        terms = dict.fromkeys(term for own in self._terms for term in own)
        self._sums = {term: sums for term in terms if (sums := self._of_weight(term)).tangents}
        self._of_columns = self._columns()
        self._all = [*self._sums.values(), self._of_columns]
        self._drawn = _numbered(x for s in self._all for p in (*s.bases, *s.pairs) for x in p)
        self._personal = _numbered(x for sums in self._all for x in sums.personal)
        for sums in self._all:
            sums.locate(self._drawn, self._personal)
        used = variables_of(outputs := [*self._drawn, *self._personal])
        self._keys = [key for key in sample.inner if key in used]
        self._inner, self._program = Program(sample.inner[k] for k in self._keys), Program(outputs)
        self._over_copies = _compiled(journal) if journal else _all_at_once

    def _tangents(self, of: Expr, in_inner: Mapping[str, Expr]) -> list[_Tangent]:
        found = []
        for key, outer in in_inner.items():
            for parameter, inner in self._in_parameters[key]:
                if ZERO not in (outer, inner):
                    (a, one), (b, other) = self._factors(outer), self._factors(inner)
                    found.append(_Tangent(of, parameter, (a, b), one * other))
        return found

    def _of_weight(self, term: Expr) -> "_Sums":
        groups = [g for g, terms in zip(self.groups, self._terms, strict=True) if term in terms]
        personal = [pair for g in groups for pair in combinations_with_replacement(g.personal, 2)]
        drawn = [pair for g in groups for pair in combinations_with_replacement(g.drawn, 2)]
        singles = (
            [(ONE, x) for group in groups for x in group.drawn],
            [(ONE, x) for group in groups for x in group.personal],
        )
        tangents = self._tangents(term, gradient(term, frozenset(self.sample.inner)))
        return _Sums(tangents, [([(ONE, ONE)], personal), singles], drawn)

    def _columns(self) -> "_Sums":
        tangents = [
            tangent
            for x in dict.fromkeys(x for group in self.groups for x in group.columns)
            for tangent in self._tangents(
                x, {key: derivative(x, key) for key in self.sample.inner if key in x.variables}
            )
        ]
        weights = [(group.weight, ONE) for group in self.groups]
        personal = [(ONE, x) for group in self.groups for x in group.personal]
        drawn = [(group.weight, x) for group in self.groups for x in group.drawn]
        return _Sums(tangents, [(weights, personal)], drawn)

    def zeros(self) -> list[Floats]:
        return [np.zeros((len(sums.tangents), sums.width)) for sums in self._all]

    def add(self, totals: list[Floats], bindings: Bindings, share: Floats) -> None:
        """Add some people's sums. Each of a person's copies weighs its `share`."""
        bindings = {**bindings, **dict(zip(self._keys, self._inner(bindings), strict=True))}
        found, copies, split = self._program(bindings), self.sample.shape[0], len(self._drawn)
        drawn = np.empty((len(share), split, copies))
        personal = np.empty((len(self._personal), len(share)))
        for row, values in zip([*drawn.transpose(1, 2, 0), *personal], found, strict=True):
            row[...] = values
        for total, sums in zip(totals, self._all, strict=True):
            if sums.tangents:
                total += sums.of(drawn, personal, share, self._over_copies)

    def by_group(self, totals: list[Floats]) -> list[Floats]:
        """(parameter, column, column)."""
        found, parameters = [], np.eye(len(self.sample.free))
        of_terms = {
            term: parameters[sums.parameters].T @ total
            for (term, sums), total in zip(self._sums.items(), totals, strict=False)
        }
        for number, (group, terms) in enumerate(zip(self.groups, self._terms, strict=True)):
            half = self._through_columns(number, totals[-1])
            found.append(half + half.transpose(0, 2, 1))
            for term, sign in terms.items():
                if term in of_terms:
                    found[-1] += sign * of_terms[term][:, self._sums[term].places(group)]
        return found

    def _through_columns(self, number: int, total: Floats) -> Floats:
        group, sums = self.groups[number], self._of_columns
        places = [sums.place[(group.weight, ONE), (ONE, x)] for x in group.personal]
        places += [sums.place[(group.weight, x), (ONE, ONE)] for x in group.drawn]
        found = np.zeros((len(self.sample.free), len(places), len(places)))
        for tangent, row in zip(sums.tangents, total[:, places], strict=True):
            if tangent.of in group.columns:
                found[tangent.parameter, group.columns.index(tangent.of)] += row
        return found


class _Sums:
    """Of each tangent times a drawn pair times a personal pair. Each of `crossed` lists drawn
    pairs and the personal ones that they all meet. Those `alone` meet none."""

    def __init__(
        self,
        tangents: list[_Tangent],
        crossed: list[tuple[list[Pair], list[Pair]]],
        alone: list[Pair],
    ) -> None:
        self.bases = _numbered(tangent.drawn for tangent in tangents)
        self.tangents = sorted(tangents, key=lambda tangent: self.bases[tangent.drawn])
        self.parameters = [tangent.parameter for tangent in self.tangents]
        self._base = np.array([self.bases[tangent.drawn] for tangent in self.tangents], np.int64)
        parts = [*crossed, (alone, [(ONE, ONE)])]
        self._parts = [([*_numbered(drawn)], [*_numbered(own)]) for drawn, own in parts]
        self.pairs = [pair for drawn, _ in self._parts for pair in drawn]
        self.personal = [tangent.personal for tangent in self.tangents]
        self.personal += [x for _, own in self._parts for pair in own for x in pair]
        cells = [(one, other) for drawn, own in self._parts for one in drawn for other in own]
        self.place, self.width = {cell: n for n, cell in enumerate(cells)}, len(cells)

    def locate(self, drawn: Mapping[Expr, int], personal: Mapping[Expr, int]) -> None:
        """Take note of the tables' rows."""
        self._drawn_rows = _rows(self.bases, drawn), _rows(self.pairs, drawn)
        self._own_rows = [_rows(own, personal) for _, own in self._parts[:-1]]
        self._tangent_rows = [personal[tangent.personal] for tangent in self.tangents]

    def of(
        self, drawn: Floats, personal: Floats, share: Floats, over_copies: Callable[..., None]
    ) -> Floats:
        """(tangent, place), from tables on (person, row, copy) and (row, person)."""
        factors = np.ascontiguousarray((personal[self._tangent_rows] * share).T)
        alone = np.zeros((len(self.tangents), len(self._parts[-1][0])))
        crossed, found = np.empty((len(self.pairs) - alone.shape[1], *factors.shape)), []
        over_copies(drawn, *self._drawn_rows, self._base, factors, crossed, alone)
        for (pairs, _), (one, other) in zip(self._parts, self._own_rows, strict=False):
            sums = (personal[one] * personal[other]) @ crossed[: len(pairs)]
            found.append(sums.reshape(-1, len(alone)).T)
            crossed = crossed[len(pairs) :]
        return np.hstack([*found, alone])

    def places(self, group: Group) -> Ints:
        """Of the products of a group's columns, (column, column)."""
        found, split = np.empty((len(group.columns),) * 2, np.int64), len(group.personal)
        for (a, x), (b, y) in combinations_with_replacement(enumerate(group.columns), 2):
            drawn = (x if a >= split else ONE, y if b >= split else ONE)
            personal = (x, y) if b < split else (ONE, x if a < split else ONE)
            found[a, b] = found[b, a] = self.place[drawn, personal]
        return found


def _all_at_once(
    table: Floats,
    bases: Ints,
    pairs: Ints,
    base: Ints,
    factors: Floats,
    crossed: Floats,
    alone: Floats,
) -> None:
    """Sum each tangent times each drawn pair over the copies. `crossed` gets the first pairs, on
    (pair, person, tangent), and `alone` the others' totals, on (tangent, pair)."""
    left, right = (table[:, rows[0]] * table[:, rows[1]] for rows in (bases, pairs))
    sums = (left @ right.transpose(0, 2, 1))[:, base] * factors[:, :, None]
    crossed[...] = sums[:, :, : len(crossed)].transpose(2, 0, 1)
    alone += sums[:, :, len(crossed) :].sum(axis=0)


def _compiled(journal: Journal) -> Callable[..., None]:
    kernel = load_kernel(source_of(_by_person) + PRELUDE, _SIGNATURE, journal)

    def over_copies(table: Floats, bases: Ints, pairs: Ints, *others: Array) -> None:
        sizes, copies = (bases.shape[1], pairs.shape[1]), table.shape[2]
        room = [np.empty((size, copies)) for size in sizes]
        kernel(table, bases, pairs, *others, *room, np.empty(sizes))

    return over_copies


def _by_person(
    table: Floats,
    bases: Ints,
    pairs: Ints,
    base: Ints,
    factors: Floats,
    crossed: Floats,
    alone: Floats,
    left: Floats,
    right: Floats,
    sums: Floats,
) -> None:
    """As `_all_at_once`, with one person's three matrices in the cache. numba compiles it from this
    text."""
    assume_no_overlap()
    first = np.uint64(len(crossed))
    for person in range(len(table)):
        for n in range(len(left)):
            one, other = np.uint64(bases[0, n]), np.uint64(bases[1, n])
            for copy in range(table.shape[2]):
                left[n, copy] = table[person, one, copy] * table[person, other, copy]
        for n in range(len(right)):
            one, other = np.uint64(pairs[0, n]), np.uint64(pairs[1, n])
            for copy in range(table.shape[2]):
                right[n, copy] = table[person, one, copy] * table[person, other, copy]
        np.dot(left, right.T, sums)
        for tangent in range(len(base)):
            row, factor = np.uint64(base[tangent]), factors[person, tangent]
            for pair in range(alone.shape[1]):
                alone[tangent, pair] += factor * sums[row, first + np.uint64(pair)]
        for pair in range(len(crossed)):
            for tangent in range(len(base)):
                own = sums[np.uint64(base[tangent]), pair]
                crossed[pair, person, tangent] = factors[person, tangent] * own


class _Factors:
    """Splits a product into its drawn and its personal factors."""

    def __init__(self, drawn: frozenset[str]) -> None:
        self.drawn, self._known = drawn, dict[Expr, Pair]()

    def _opens(self, expr: Expr) -> bool:
        return expr.op in ("mul", "div", "neg") and not self.drawn.isdisjoint(expr.variables)

    def __call__(self, root: Expr) -> Pair:
        known = self._known
        for expr in ordered([root], lambda expr: expr in known or not self._opens(expr)):
            if not self._opens(expr):
                known[expr] = (ONE, expr) if self.drawn.isdisjoint(expr.variables) else (expr, ONE)
            elif expr not in known:
                drawn, personal = zip(*(known[arg] for arg in expr.args), strict=True)
                unsigned = drawn[0] if expr.op == "neg" else apply(expr.op, *drawn)
                known[expr] = unsigned, apply(expr.op, *personal)
        return known[root]


def _signed_terms(weight: Expr) -> dict[Expr, float]:
    found, pending = dict[Expr, float](), [(weight, 1.0)]
    for expr, sign in pending:
        if expr.op in ("add", "sub"):
            pending += zip(expr.args, (sign, sign if expr.op == "add" else -sign), strict=True)
        else:
            found[expr] = found.get(expr, 0.0) + sign
    return {term: sign for term, sign in found.items() if sign}


def _numbered(items: Iterable[Item]) -> dict[Item, int]:
    return {item: n for n, item in enumerate(dict.fromkeys(items))}


def _rows(pairs: Iterable[Pair], row: Mapping[Expr, int]) -> Ints:
    return np.array([[row[x] for x in pair] for pair in pairs], np.int64).reshape(-1, 2).T.copy()
