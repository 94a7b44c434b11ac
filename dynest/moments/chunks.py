"""Products and derivatives over one chunk of people in a sample of branches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.expr import Expr
from dynest.formula.operations import Numbers
from dynest.moments.statistics import Expansion
from dynest.moments.variants import Group
from dynest.runtime.threads import blocks

_CACHED_ROWS = 2000

Terms = list[tuple[Numbers, Floats, list[int]]]
"""Parts of a derivative: the derivative in an inner variable; and that variable's derivatives,
(parameter, copy, person), in the parameters at some positions."""


@dataclass(frozen=True)
class Expanded:
    expansion: Expansion
    moments: Ints
    columns: Ints | slice


class Chunk:
    """The values of expressions for some people, as (copy, person)."""

    def __init__(
        self, people: slice, copies: int, values: Mapping[Expr, Numbers], weights: Floats
    ) -> None:
        self.people, self.values = people, values
        self.shape = (copies, people.stop - people.start)
        self.share = weights[people] / copies

    def stack(self, exprs: Sequence[Expr], shape: tuple[int, ...] | None = None) -> Floats:
        table = np.empty((len(exprs), *(shape or self.shape)))
        for row, expr in zip(table, exprs, strict=True):
            row[...] = self.values[expr]
        return table

    def weights(self, group: Group) -> Floats:
        return np.multiply(self.values[group.weight], self.share, out=np.empty(self.shape))

    def rows(self, group: Group) -> Floats:
        return self.stack(group.columns).reshape(len(group.columns), -1)

    def products(self, group: Group) -> Floats:
        weights, split = self.weights(group), len(group.personal)
        personal, drawn = self.stack(group.personal, self.shape[1:]), self.stack(group.drawn)
        weighted, size = drawn * weights, weights.size
        products = np.empty((len(group.columns),) * 2)
        products[:split, :split] = (personal * weights.sum(axis=0)) @ personal.T
        products[split:, :split] = weighted.sum(axis=1) @ personal.T
        products[:split, split:] = products[split:, :split].T
        products[split:, split:] = weighted.reshape(-1, size) @ drawn.reshape(-1, size).T
        return products


def add_derivatives(
    total: Floats, chunk: Chunk, group: Group, terms: Mapping[Expr, Terms], parts: list[Expanded]
) -> None:
    """One copy at a time would be slow, and all at once would not stay in cache."""
    in_weight, in_columns = terms[group.weight], [t for x in group.columns for t in terms[x]]
    of_weight, of_columns = (
        np.eye(total.shape[1])[[n for term in each for n in term[2]]]
        for each in (in_weight, in_columns)
    )
    owner = np.repeat(
        np.arange(len(group.columns)), [sum(len(t[2]) for t in terms[x]) for x in group.columns]
    )
    picks = [np.nonzero(owner[:, None] == np.arange(len(group.columns))[p.columns]) for p in parts]
    all_rows, all_weights = chunk.stack(group.columns), chunk.weights(group)
    through_weight, through_columns = (
        list[Numbers]([np.float64(0)] * len(parts)) for _ in range(2)
    )
    for copies in blocks(chunk.shape[0], _CACHED_ROWS // chunk.shape[1]):
        rows, weights = all_rows[:, copies].reshape(len(all_rows), -1), all_weights[copies].ravel()
        weight_tangents, column_tangents = (
            _table(each, copies, chunk.shape[1]) for each in (in_weight, in_columns)
        )
        share = np.tile(chunk.share, copies.stop - copies.start)
        for n, (part, (used, moved)) in enumerate(zip(parts, picks, strict=True)):
            own, expansion = rows[part.columns], part.expansion
            scores = expansion.scores(own)
            scores *= share
            through_weight[n] += scores @ weight_tangents.T
            tangents = column_tangents[used]
            through_columns[n] += expansion.score_derivatives(own, weights, tangents, moved)
    for part, (used, _), one, other in zip(
        parts, picks, through_weight, through_columns, strict=True
    ):
        total[part.moments] += part.expansion.bread @ (one @ of_weight + other @ of_columns[used])


def _table(terms: Terms, copies: slice, people: int) -> Floats:
    ends = np.cumsum([0, *(len(term[2]) for term in terms)])
    table = np.empty((ends[-1], copies.stop - copies.start, people))
    for start, end, (outer, inner, _) in zip(ends, ends[1:], terms, strict=False):
        np.multiply(
            outer[copies] if outer.ndim == 2 else outer,
            inner[:, copies] if inner.shape[1] > 1 else inner,
            out=table[start:end],
        )
    return table.reshape(len(table), table.shape[1] * people)
