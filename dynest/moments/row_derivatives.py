"""The exact Jacobian G of the moments of weighted rows, from the rows' own derivatives.

    G = bread sum over rows of [dw s(x) + w ds/dx dx]

s is a statistic's score, which sums to 0 at its value, and the bread is minus the inverse of that
sum's derivative in the statistic. This is the implicit function theorem.
"""

from collections.abc import Callable

import numpy as np

from dynest.arrays import Floats
from dynest.moments.blocks import Block, Selection, expand, fit, select
from dynest.moments.statistics import Expansion
from dynest.runtime.threads import blocks, run_each
from dynest.simulation.samples import Rows, WindowDerivatives

_CACHED_CELLS = 100_000

Partials = list[tuple[int, tuple[str, int], Floats]]
"""A column of the rows, a variable with its offset, and the one's derivative in the other."""


def row_jacobian(
    sample: Callable[[Floats], Rows | None],
    groups: list[list[Block]],
    values: Floats,
    weights: Floats,
) -> tuple[Floats, Floats] | None:
    """The moments, and G on (moment, free parameter). None where it does not exist."""
    if (rows := sample(values)) is None:
        return None
    unit_weights = np.bincount(rows.unit_of_agent, weights)
    found: list[list[tuple[Floats, Floats]]] = [[] for _ in groups]

    def work(position: int) -> None:
        group, entry = groups[position], groups[position][0].entry
        window, nothing = rows.window(entry.timed.lags, entry.timed.leads), np.zeros(0, np.int64)
        moves = window.derivatives
        assert moves is not None
        count, partials = moves.of_weights(nothing).shape[1], Partials()
        if any(moves.of_column(*x, nothing) is not None for x in entry.timed.inputs.values()):
            # The formulas begin with `where` and `by`, and a selection's columns with a 1.
            skipped, slopes = len(entry.by), entry.timed.derivatives(window)
            partials = [(n - skipped, source, x) for n, source, x in slopes if n > skipped]
        for block, selection in zip(group, select(group, rows), strict=True):
            by_row = unit_weights[selection.unit]
            moments = fit(block, selection, selection.weights * by_row, np.inf, True)
            jacobian = np.zeros((len(moments), count))
            if np.isfinite(moments).all():
                expansion = expand(block, selection, selection.weights * by_row, moments, True)
                total = _of_scores(expansion, selection, by_row, moves, partials, count)
                jacobian = expansion.bread @ total
            found[position].append((moments, jacobian))

    run_each(work, range(len(groups)))
    moments, jacobian = map(np.concatenate, zip(*(x for own in found for x in own), strict=True))
    return (moments, jacobian) if np.isfinite(jacobian).all() else None


def _of_scores(
    expansion: Expansion,
    selection: Selection,
    by_row: Floats,
    moves: WindowDerivatives,
    partials: Partials,
    count: int,
) -> Floats:
    """(score, parameter). `by_row` has the weights of the rows' agents."""
    assert selection.positions is not None
    total = np.zeros((expansion.bread.shape[1], count))
    for own in blocks(len(by_row), _CACHED_CELLS // count):
        positions, rows = selection.positions[own], selection.rows[:, own]
        total += (expansion.scores(rows) * by_row[own]) @ moves.of_weights(positions)
        for column, source, partial in partials:
            if (move := moves.of_column(*source, positions)) is not None:
                # A formula may have no derivative in a variable that stands still, as sqrt at 0.
                tangents = np.where(move == 0, 0.0, move * partial[positions, None]).T
                weights, moved = selection.weights[own] * by_row[own], np.full(count, column)
                total += expansion.score_derivatives(rows, weights, tangents, moved)
    return total
