"""The choices that a model predicts in each row, given the agent's earlier rows.

    P(d_t = j | earlier rows) = sum over types and states of P(type, s | earlier rows) P_j(s)

In a table by a state that is hidden, a row counts towards each value: on the predicted side by that
value's probability before the choice is seen, and on the observed side by that after. Under the
model the two have the same mean. Where choices are misreported, both sides are of reports.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse

from dynest.arrays import Floats, Ints, Table
from dynest.formula.evaluate import evaluate
from dynest.likelihood.fit_table import ByRow, fit_table, share_rows, shown_codes
from dynest.likelihood.predictions import Predictions, panel_predictions, trait_posteriors
from dynest.likelihood.records import ScoredRecords
from dynest.numerics.grouping import group_rows, summing
from dynest.observation.trellis import Trellis
from dynest.panel.blockwise import joined
from dynest.spec.names import kind_of
from dynest.statespace.initial_states import InitialStates, together
from dynest.structure.variables import Variable

SharesIn = Callable[[InitialStates], list[Floats]]
"""For each part of the choice, its probabilities in these states: (code, state)."""


def fit_tables(scored: ScoredRecords, beliefs: Floats, shares_in: SharesIn) -> list[Table]:
    """One for each part of the choice. `beliefs` are about the types, on (row, type)."""
    observed = scored.records.cases.timeline.observed
    return [fit_table(observed, *each) for each in _predicted(scored, beliefs, shares_in, False)]


def row_predictions(scored: ScoredRecords, beliefs: Floats, shares_in: SharesIn) -> Predictions:
    cases, types = scored.records.cases, scored.records.types
    observed, posteriors = cases.timeline.observed, {}
    if types.latent:
        bindings = {**types.bindings(cases.panel.first_rows), **scored.point}
        posteriors = trait_posteriors(observed.structure, bindings, scored.mixture.posteriors)

    def whole(every_row: bool) -> list[Floats]:
        found = (x for _, x, _ in _predicted(scored, beliefs, shares_in, every_row))
        return [joined(len(beliefs), x) if callable(x) else x for x in found]

    true: list[Floats] = []
    if observed.structure.has_choices:
        true = reported = whole(True)
    if true and observed.reports:
        reported = whole(False)
    return panel_predictions(cases.timeline, scored.agent_logs, true, true and reported, posteriors)


def _predicted(
    scored: ScoredRecords, beliefs: Floats, shares_in: SharesIn, every_row: bool
) -> Iterator[tuple[Variable, ByRow, dict[str, Table] | None]]:
    """Each part of the choice, its probabilities on (code, row), and the tables by hidden states.
    A fit has those, and is of reported choices. With `every_row`, choices are the true ones."""
    cases = scored.records.cases
    observed, visits = cases.timeline.observed, cases.visits
    layers = [np.full(len(states), layer) for layer, (_, states) in visits.by_layer.items()]
    states, hidden = [InitialStates(visits.codes, np.concatenate(layers))], None
    if cases.trellis is not None:
        hidden = _FilteredRows(scored, cases.trellis, beliefs, every_row)
        states.append(hidden.states)
    parts = observed.structure.choice_parts
    for part, shares in zip(parts, shares_in(together(states)), strict=True):
        mixed = partial(_mixed, shares[:, cases.visit], cases.of_row, beliefs)
        if hidden is None:
            yield part, mixed, None
            continue
        predicted, own = joined(len(beliefs), mixed), shares[:, len(states[0].period) :]
        hidden.complete(part, own, predicted)
        yield part, predicted, None if every_row else hidden.tables(part, own, predicted)


def _mixed(by_case: Floats, cases: Ints, beliefs: Floats, rows: slice) -> Floats:
    shares = by_case.take(cases[rows], axis=1)
    return shares[..., 0] if cases.shape[1] == 1 else (shares * beliefs[rows]).sum(axis=2)


class _FilteredRows:
    def __init__(
        self, scored: ScoredRecords, trellis: Trellis, beliefs: Floats, every_row: bool
    ) -> None:
        self.scored, self.trellis, self.cases, self.beliefs = (
            scored,
            trellis,
            scored.records.cases,
            beliefs,
        )
        self.observed = observed = self.cases.timeline.observed
        has_choice = observed.any_of(
            shown_codes(observed, x) for x in observed.structure.choice_parts
        )
        self._of_reports = not every_row
        wanted = self.cases.timeline.in_data if every_row else has_choice
        row, kind = np.nonzero((wanted & ~self.cases.direct)[:, None] & (beliefs > 0))
        shape, position = (len(beliefs), len(trellis.step)), trellis.of_row[row, kind]
        self._mixing = sparse.csr_array((beliefs[row, kind], (row, position)), shape=shape)
        self._layer = np.full(shape[1], -1)
        self._layer[position] = self.cases.space.layer_of(observed.panel.period[row])
        self._span = trellis.completer.codes.size
        keys = [np.unique(key) for _, key, _ in self._distributions()]
        self._keys = np.unique(np.concatenate(keys))
        layer, state = np.divmod(self._keys, self._span)
        self.states = InitialStates(trellis.completer.codes.array[:, state], layer)

    def _distributions(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Positions, a key for the layer and state, and that state's probability there."""
        for positions, chances in self.scored.records.filter.distributions(self.scored.edges):
            owner, state = self.trellis.possible_states(positions)
            kept = (self._layer[positions[owner]] >= 0) & (chances > 0)
            position = positions[owner[kept]]
            yield position, self._layer[position] * self._span + state[kept], chances[kept]

    def _joint(self, part: Variable, shares: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Positions, one of the `states`, and its probability together with each reported code."""
        scored, tables = self.scored, None
        for number, each in enumerate(self.trellis.reports.variables):
            if each.variable is part and self._of_reports:
                logs = scored.case_logs[self.cases.n_direct :]
                tables = scored.records.factors.report_tables(
                    number, scored.point, logs, scored.weights
                )
        for position, key, chances in self._distributions():
            state = np.searchsorted(self._keys, key)
            joint = (shares[:, state] * chances).T
            if tables is not None:
                joint = np.einsum("nrt,nt->nr", tables[self.trellis.report_kinds[position]], joint)
            yield position, state, joint

    def complete(self, part: Variable, shares: Floats, predicted: Floats) -> None:
        """Puts the filtered rows into `predicted`."""
        cases = self.cases
        by_position = np.zeros((len(self._layer), len(shares)))
        for position, _, joint in self._joint(part, shares):
            np.add.at(by_position, position, joint)
        predicted[:, ~cases.direct] = (self._mixing @ by_position).T[:, ~cases.direct]

    def tables(self, part: Variable, shares: Floats, predicted: Floats) -> dict[str, Table]:
        """By the states that are hidden."""
        observed, cases, panel = self.observed, self.cases, self.observed.panel
        taken = shown_codes(observed, part)[:, None] == np.arange(len(shares))
        seen = taken.any(axis=1)
        weights, counts = (x[panel.agent] * seen for x in (panel.weights, panel.sampling.counts))
        surprise = taken * weights[:, None] / np.maximum(predicted.T, 1e-300)
        # By state: the rows that it counts for, and the observed and the predicted choices.
        of_rows = [counts[:, None] + 0 * surprise, surprise, weights[:, None] + 0 * surprise]
        on_positions = np.array([self._mixing.T @ x for x in of_rows])
        totals = np.zeros((3, len(self._keys), len(shares)))
        for position, state, joint in self._joint(part, shares):
            np.add.at(
                totals.swapaxes(0, 1), state, (on_positions[:, position] * joint).swapaxes(0, 1)
            )
        rows = np.flatnonzero(seen & cases.direct)
        of_direct = [counts[rows, None] * predicted.T[rows], weights[rows, None] * taken[rows]]
        of_direct.append(weights[rows, None] * predicted.T[rows])
        totals, found = np.hstack([totals, of_direct]), {}
        for codes, own in zip(self.states.codes, observed.structure.coordinates, strict=True):
            if kind_of(own.key) == "state" and np.isnan(observed.codes[own.key][seen]).any():
                codes = np.append(codes, observed.codes[own.key][rows])
                found[own.name] = self._by_state(own, part, codes, totals)
        return found

    def _by_state(self, own: Variable, part: Variable, codes: Floats, totals: Floats) -> Table:
        structure, (first, group) = self.observed.structure, group_rows([codes], len(codes))
        options = structure.options_of(part)
        counts, *sides = (summing(group, len(first)) @ x[:, [*options.values()]] for x in totals)
        kept = (sizes := np.rint(counts.sum(axis=1))) > 0
        values = evaluate(own.value, {**structure.point, own.key: codes[first][kept]})
        shares = (x[kept] / x[kept].sum(axis=1, keepdims=True) for x in sides)
        return share_rows(own.name, own.shown(values), [*options], sizes[kept], *shares)
