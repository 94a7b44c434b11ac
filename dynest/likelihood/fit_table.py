"""Observed against predicted choice shares, overall, by period and by each state and trait."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Floats, Table, stacked
from dynest.formula.evaluate import evaluate
from dynest.numerics.grouping import group_rows
from dynest.observation.observations import Observations
from dynest.panel.blockwise import by_block
from dynest.panel.panel import Panel
from dynest.structure.dynamic.roles import continuous_states
from dynest.structure.variables import DATA_PRECISION, Variable

ByRow = Floats | Callable[[slice], Floats]
"""An array with rows on its last axis, or what makes it for some rows."""


def shown_codes(observed: Observations, part: Variable) -> Floats:
    """Of a part of the choice as the data have it, whether true or not."""
    for each, reported in observed.reports.items():
        if each.variable is part:
            return part.encode(reported, DATA_PRECISION)
    return observed.codes_or_blanks(part.key)


def fit_table(
    observed: Observations,
    part: Variable,
    predicted: ByRow,
    hidden: Mapping[str, Table] | None = None,
) -> Table:
    """`predicted` is (code of this part of the choice, row). Rows in which it is missing are left
    out of both sides. `hidden` has the rows of the table for states that are not always known."""
    structure, panel, choice = observed.structure, observed.panel, shown_codes(observed, part)

    def titled(own: Variable, codes: Floats) -> Array:
        return own.shown(evaluate(own.value, {**structure.point, own.key: codes}))

    groupings: list[tuple[str, Array, Callable[[Array], Array]]] = [
        ("all", panel.period, lambda x: np.full(len(x), "all")),
        ("period", panel.period, np.asarray),
    ]
    continuous = continuous_states(structure)
    discrete = [t.variable for t in structure.traits if t.lottery and not t.latent]
    for each in [*(s.variable for s in structure.own_states if s not in continuous), *discrete]:
        groupings.append((each.name, observed.codes[each.key], partial(titled, each)))
    hidden, options = hidden or {}, structure.options_of(part)
    wanted = {by: codes for by, codes, _ in groupings if by not in (*hidden, "all")}
    totals = partial(_totals, panel, choice, predicted, [*options.values()], wanted)
    of_blocks, parts = by_block(len(panel), totals), []
    for by, _, shown in groupings:
        if by in hidden:
            parts.append(hidden[by])
            continue
        codes, sums = _summed(
            *(np.hstack(x) for x in zip(*(x[by] for x in of_blocks), strict=True))
        )
        shares = (x.T / sums[1][:, None] for x in np.split(sums[2:], 2))
        parts.append(share_rows(by, shown(codes), list(options), sums[0], *shares))
    return stacked(parts)


def _totals(
    panel: Panel,
    choice: Floats,
    predicted: ByRow,
    positions: list[int],
    groupings: Mapping[str, Array],
    block: slice,
) -> dict[str, tuple[Array, Floats]]:
    """By each grouping's values: the rows, their weight, and the observed and the expected weight
    of each choice."""
    rows = ~blank if (blank := np.isnan(choice[block])).any() else slice(None)
    agent, chosen = panel.agent[block][rows], choice[block][rows]
    shares = predicted(block) if callable(predicted) else predicted[:, block]
    weights = panel.weights[agent]
    terms = np.empty((len(agent), 2 + 2 * len(positions)))
    terms[:, 0], terms[:, 1] = panel.sampling.counts[agent], weights
    for n, code in enumerate(positions, start=2):
        terms[:, n] = weights * (chosen == code)
        terms[:, n + len(positions)] = weights * shares[code][rows]
    found = {by: _summed(codes[block][rows], terms.T) for by, codes in groupings.items()}
    periods, sums = found["period"]
    return {"all": _summed(0 * periods, sums), **found}


def _summed(codes: Array, terms: Floats) -> tuple[Array, Floats]:
    """The distinct codes, and the sums of `terms` (term, row) over each one's rows."""
    first, group = group_rows([codes], len(codes))
    entries = (np.ones(len(group)), group, np.arange(len(group) + 1))
    return codes[first], (sparse.csc_array(entries, shape=(len(first), len(group))) @ terms.T).T


def share_rows(
    by: str,
    values: Array,
    choices: Sequence[str],
    counts: Floats,
    observed: Floats,
    predicted: Floats,
) -> Table:
    """Shares are (value, choice)."""
    return {
        "by": np.full(observed.size, by, dtype=object),
        "value": np.repeat(values, len(choices)).astype(object),
        "choice": np.tile(np.array(choices, dtype=object), len(values)),
        "n": np.repeat(counts.astype(np.int64), len(choices)),
        "observed": observed.ravel(),
        "predicted": predicted.ravel(),
    }


def overall_first(parts: Sequence[Table]) -> Table:
    """Of several players or decisions, each of whose tables begins with its overall shares."""
    sizes = [len(set(part["choice"])) for part in parts]
    heads = [
        {k: x[:size] for k, x in part.items()} for part, size in zip(parts, sizes, strict=True)
    ]
    tails = [
        {k: x[size:] for k, x in part.items()} for part, size in zip(parts, sizes, strict=True)
    ]
    return stacked([*heads, *tails])
