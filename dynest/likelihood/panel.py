"""The likelihood of a panel from a dynamic model, by the nested fixed point method of Rust (1987).

    L_i = sum over types and hidden paths of P(type, s_i0) prod_t P(d_it, y_it, s_it+1 | s_it, type)

The model is solved at each theta. The factors are computed once for each distinct case, in
`by_case`, and `records` sums their products over all that the data hide.
"""

from copy import copy
from functools import partial
from typing import Self

import numpy as np

from dynest.arrays import Floats, Output
from dynest.likelihood.by_case import CaseContinuation, CaseLikelihood
from dynest.likelihood.filtered_fit import fit_tables, row_predictions
from dynest.likelihood.fit_table import overall_first
from dynest.likelihood.interface import Likelihood, Scores
from dynest.likelihood.predictions import Predictions
from dynest.likelihood.records import Records, ScoredRecords
from dynest.observation.cases import Cases
from dynest.observation.continuous_moves import warn_of_rows_outside
from dynest.runtime.journal import Journal
from dynest.solvers.bellman import BellmanOperator
from dynest.solvers.interface import Continuation, Need, Query, Solver, States
from dynest.spec.names import CHOICE, Point, point_of
from dynest.spec.parameters import Parameters
from dynest.statespace.initial_states import InitialStates
from dynest.statespace.reachable import Layer

_FEW_UNSCORED = 0.03
"""Of the moves between rows. What leaving them out does to a fit test is of second order."""


class DynamicLikelihood(Likelihood):
    def __init__(
        self, parameters: Parameters, solver: Solver, cases: Cases, terms: CaseLikelihood
    ) -> None:
        self.parameters = parameters
        self.solver = solver
        self.cases = cases
        self.terms = terms
        self.panel, panel = cases.timeline.panel, cases.panel
        self.weights = panel.weights
        self.types = cases.types
        self.records = Records(cases, solver.free, solver.journal)
        self.is_mixture = self.records.is_mixture or bool(cases.trellis and solver.structure.latent)
        self.is_quasi = bool(cases.factors.densities)
        scored = ~np.isnan(cases.factors.choice) | cases.timeline.summed
        scored = panel.continues & (scored | (CHOICE not in solver.structure.moves_use))
        unscored = panel.weights[panel.agent[1:][~(scored[:-1] | panel.is_first[1:])]].sum()
        moves = panel.weights @ (np.diff(panel.first_rows, append=len(panel)) - 1)
        self.is_complete = not self.is_quasi and unscored <= _FEW_UNSCORED * moves
        self.has_kinks = bool(solver.structure.control or solver.primitives.kernel)
        # Shares and stationary probabilities need the derivatives in every state.
        self._needs_all_derivatives = bool(cases.trellis and self.records.factors.needs_cases)
        self.has_adjoint = solver.has_adjoint and not self._needs_all_derivatives
        self._term_weights = self.records.term_weights(self.weights)
        order = np.argsort(cases.visit, kind="stable")
        starts = [rows.start for rows, _ in cases.visits.by_layer.values()]
        self._members = np.split(order, np.searchsorted(cases.visit[order], starts[1:]))
        """The cases of each layer that has any."""
        pairs = zip(cases.visits.by_layer, self._members, strict=True)
        self._parts = [States(t, cases.visits.codes[:, cases.visit[own]]) for t, own in pairs]
        self._query = Query(self._parts)

    @property
    def scope(self) -> dict[str, int | str]:
        return self.cases.scope

    def reweighted(self, weights: Floats) -> Self:
        other = super().reweighted(weights)
        other._term_weights = self.records.term_weights(weights)
        return other

    def redrawn(self) -> "DynamicLikelihood | None":
        if not self.solver.primitives.structure.lacks_taste_shocks or not any(
            x.draws for x in self.terms.patterns
        ):
            return None
        other = copy(self)
        other.terms = self.terms.redrawn()
        return other

    def less_smoothed(self) -> "DynamicLikelihood | None":
        if not any(each.settings for each in self.terms.patterns):
            return None
        other = copy(self)
        other.terms = self.terms.redrawn(narrowing=2.0)
        return other

    def scored(self, values: Floats, with_scores: bool = False) -> ScoredRecords:
        point = point_of(self.parameters, values)
        if with_scores:
            return ScoredRecords(self.records, point, *self._with_scores(point), self.weights)
        return ScoredRecords(self.records, point, self._case_logs(point), None, self.weights)

    def _case_logs(self, point: Point) -> Floats:
        return self._by_case(point, "values")[0]

    def _with_scores(self, point: Point) -> tuple[Floats, Floats]:
        logs, derivatives, continuation, weights = self._by_case(point, "scores")
        for number, members in enumerate(self._members):
            derivatives[members] += continuation.scores(number, weights[number])
        return logs, derivatives

    def _total(self, scored: ScoredRecords) -> float:
        if self.records.is_mixture:
            return float(self.weights @ scored.agent_logs)
        return float(self._term_weights @ scored.logs)

    def loglik(self, values: Floats) -> float:
        return self._total(self.scored(values))

    def scores(self, values: Floats) -> Scores:
        scored = self.scored(values, with_scores=True)
        if self.records.is_mixture:
            return Scores(self._total(scored), scored.agent_scores(), self.weights)
        return Scores(self._total(scored), scored.derivatives, self._term_weights)

    def with_gradient(self, values: Floats) -> tuple[float, Floats]:
        point = point_of(self.parameters, values)
        if self.solver.structure.control:  # whose scores are differences
            return super().with_gradient(values)
        if self._needs_all_derivatives:
            logs, derivatives = self._with_scores(point)
            scored = ScoredRecords(self.records, point, logs, None, self.weights)
            return self._total(scored), scored.gradient(derivatives)[0]
        logs, derivatives, continuation, weights = self._by_case(point, "gradient")
        scored = ScoredRecords(self.records, point, logs, None, self.weights)
        if self.records.is_mixture or self.cases.trellis:
            direct, counts = scored.gradient(derivatives)
        else:
            direct, counts = self._term_weights @ derivatives, self._term_weights
        pairs = zip(weights, self._members, strict=True)
        weighted = [own * counts[members, None] for own, members in pairs]
        return self._total(scored), direct + continuation.gradient(weighted)

    def agent_logliks(self, values: Floats) -> Floats:
        return self.scored(values).agent_logs

    def agent_scores(self, values: Floats) -> Floats:
        return self.scored(values, with_scores=True).agent_scores()

    def _by_case(
        self, point: Point, need: Need
    ) -> tuple[Floats, Floats, Continuation, list[Floats]]:
        """Logs, their derivatives at fixed continuation values, and by layer their derivatives in
        those."""
        laws, continuation = (
            self.cases.laws,
            self.solver.solve(point).continuation(self._query, need),
        )
        values, apart = np.empty((laws.n_choices, self.cases.count, laws.n_moving_offers)), []
        for number, members in enumerate(self._members):
            values[:, members] = own = continuation.values(number)
            apart.append(own.shape[2] == values.shape[2])
        weights = None if need == "values" else np.zeros_like(values)
        logs, derivatives = self.terms(
            point, weights is not None, CaseContinuation(values, weights)
        )
        parts = [] if weights is None else [weights[:, members] for members in self._members]
        parts = [
            x if same else x.sum(axis=2, keepdims=True)
            for x, same in zip(parts, apart, strict=False)
        ]
        return logs, derivatives, continuation, parts

    def solve(self, values: Floats) -> None:
        self.solver.solve(point_of(self.parameters, values)).compute()

    def fit(self, values: Floats) -> Output:
        point, cases = point_of(self.parameters, values), self.cases
        structure, accuracy = cases.laws.structure, self.solver.solve(point).accuracy()
        counts = {
            "n_agents": len(self.panel.ids),
            "n_observations": len(self.panel),
            **({"n_states": self.solver.size} if self.solver.size else {}),
            **self.scope,
            **warn_of_rows_outside(cases.timeline.observed, Journal()),
            **self._smoothing(),
            **accuracy.summary,
        }
        if not structure.has_choices:
            return Output(accuracy.tables, counts)
        scored = self.scored(values)
        parts = fit_tables(scored, scored.beliefs(), partial(self._shares, point))
        return Output({"fit": overall_first(parts), **accuracy.tables}, counts)

    def predictions(self, values: Floats) -> Predictions:
        scored = self.scored(values)
        return row_predictions(scored, scored.beliefs(), partial(self._shares, scored.point))

    def _smoothing(self) -> dict[str, str | float]:
        widths = [each.settings[0] for each in self.terms.patterns if each.settings]
        if widths:
            return {"smoothing": "logistic", "bandwidth": float(widths[0])}
        return {"smoothing": "ghk"} if any(each.ghk for each in self.terms.patterns) else {}

    def _shares(self, point: Point, states: InitialStates) -> list[Floats]:
        laws, rows = (
            self.cases.laws,
            {t: states.period == t for t in np.unique(states.period).tolist()},
        )
        query = Query([States(layer, states.codes[:, own]) for layer, own in rows.items()])
        continuation, shares = (
            self.solver.solve(point).continuation(query),
            np.empty((laws.n_choices, len(states.period))),
        )
        for number, part in enumerate(query.parts):
            layer = Layer(part.codes, laws.options(part.codes, part.layer), None, None, 0)
            operator = BellmanOperator(self.solver.primitives, layer, part.layer, point)
            shares[:, rows[part.layer]] = operator.emax(continuation.values(number)).shares.sum(
                axis=2
            )
        return [np.equal.outer(range(x[-1] + 1), x) @ shares for x in laws.structure.decision_codes]
