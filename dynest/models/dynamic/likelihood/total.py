"""The likelihood of a whole panel: cases summed within agents, mixed over latent types."""

from collections import deque
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Floats
from dynest.models.dynamic.likelihood.cases import Cases
from dynest.models.dynamic.likelihood.fit import fit_table
from dynest.models.dynamic.likelihood.mixture import Mixture, case_counts, earlier_beliefs
from dynest.models.dynamic.likelihood.terms import Future, Terms
from dynest.models.dynamic.solver import Solver
from dynest.models.names import Point, point_of
from dynest.models.protocols import Output, Scores
from dynest.spec.parameters import Parameters


class DynamicLikelihood:
    def __init__(self, parameters: Parameters, solver: Solver, cases: Cases, terms: Terms) -> None:
        self.parameters = parameters
        self.solver = solver
        self.cases = cases
        self.terms = terms
        self.panel = panel = cases.panel
        self.weights = panel.weights
        self.types = cases.types
        self.is_mixture = self.types.count > 1
        self.is_quasi = bool(cases.evidence.densities)
        self._case_weights = self._weights_of_cases()

    def _weights_of_cases(self) -> Array:
        return np.bincount(
            self.cases.of_row[:, 0], self.weights[self.panel.agent], self.cases.count
        )

    def reweighted(self, weights: Floats) -> "DynamicLikelihood":
        other = copy(self)
        other.weights = weights
        other._case_weights = other._weights_of_cases()
        return other

    @cached_property
    def _counts(self) -> sparse.csr_array:
        return case_counts(self.cases)

    def loglik(self, values: Floats) -> float:
        point = point_of(self.parameters, values)
        logs, _ = self._by_case(point, with_slopes=False)
        if self.is_mixture:
            return float(self.weights @ Mixture(self.types, point, self._counts @ logs).logs)
        return float(self._case_weights @ logs)

    def scores(self, values: Floats) -> Scores:
        point = point_of(self.parameters, values)
        logs, slopes = self._by_case(point, with_slopes=True)
        if not self.is_mixture:
            return Scores(float(self._case_weights @ logs), slopes, self._case_weights)
        mixture = Mixture(self.types, point, self._counts @ logs)
        scores = mixture.scores(self._counts @ slopes)
        return Scores(float(self.weights @ mixture.logs), scores, self.weights)

    def agent_scores(self, values: Floats) -> Floats:
        scores = self.scores(values).scores
        return scores if self.is_mixture else self._counts @ scores

    def _by_case(self, point: Point, with_slopes: bool) -> tuple[Floats, Floats]:
        visits, laws = self.cases.visits, self.cases.laws
        shape = (laws.n_choices, visits.codes.shape[1], laws.n_moving_offers)
        continuation = np.empty(shape)
        slopes = np.empty((*shape, self.terms.n_free)) if with_slopes else None
        for solved in self.solver.sweep(point, with_slopes):
            if solved.period in visits.by_layer:
                rows, states = visits.by_layer[solved.period]
                continuation[:, rows] = solved.continuation[:, states]
                if slopes is not None and solved.slopes is not None:
                    slopes[:, rows] = solved.slopes[:, states]
                if rows.start == 0:
                    break
        return self.terms(point, with_slopes, Future(continuation, slopes))

    def solve(self, values: Floats) -> None:
        self.solver.forget()
        deque(self.solver.sweep(point_of(self.parameters, values)), maxlen=0)

    def fit(self, values: Floats) -> Output:
        point, cases = point_of(self.parameters, values), self.cases
        counts = {
            "n_agents": len(self.panel.ids),
            "n_observations": len(self.panel),
            "n_states": self.solver.space.size,
        }
        if not cases.laws.structure.has_choices:
            return Output({}, counts)
        shares = np.empty((cases.laws.n_choices, cases.visits.codes.shape[1]))
        for solved in self.solver.sweep(point):
            if solved.period in cases.visits.by_layer:
                rows, states = cases.visits.by_layer[solved.period]
                shares[:, rows] = solved.probabilities()[:, states]
        predicted = (shares[:, cases.visit[cases.of_row]] * self._beliefs(point)).sum(axis=2)
        return Output(
            {"fit": fit_table(self.types.observed, cases.laws.structure.deciders[0], predicted)},
            counts,
        )

    def _beliefs(self, point: Point) -> Floats:
        """(row, type): type probabilities given the agent's earlier rows only."""
        panel = self.panel
        if not self.is_mixture:
            return np.ones((len(panel), 1))
        logs = self._by_case(point, with_slopes=False)[0][self.cases.of_row]
        return earlier_beliefs(self.types, point, logs)
