"""The likelihood of a whole panel: cases summed within agents, mixed over latent types."""

from collections import deque
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Floats
from dynest.faults import InfeasibleError
from dynest.models.dynamic.likelihood.cases import Cases
from dynest.models.dynamic.likelihood.fit import fit_table
from dynest.models.dynamic.likelihood.terms import Terms
from dynest.models.dynamic.solver import Solver
from dynest.models.names import Point, point_of
from dynest.models.protocols import Output, Scores
from dynest.spec.parameters import Parameters

_LARGEST_EXPONENT = 300.0
_ZERO_HINT = (
    "Check the data: an outcome may be outside its formula's range, as a wage of 0 or a code for"
    " missing is. Or a probability may be at 0."
)


@dataclass(frozen=True)
class _Mixture:
    logs: Floats
    """By agent."""
    ratios: Floats
    """(agent, type): the likelihood given the type over the agent's likelihood."""
    priors: Floats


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
        """How often each case occurs for each agent and type."""
        count = self.types.count
        rows = (self.panel.agent[:, None] * count + np.arange(count)).ravel()
        shape = (len(self.panel.ids) * count, self.cases.count)
        return sparse.csr_array(
            (np.ones(len(rows)), (rows, self.cases.of_row.ravel())), shape=shape
        )

    def loglik(self, values: Floats) -> float:
        point = point_of(self.parameters, values)
        logs, _ = self._by_case(point, with_slopes=False)
        if self.is_mixture:
            return float(self.weights @ self._mixture(point, logs).logs)
        return float(self._case_weights @ logs)

    def scores(self, values: Floats) -> Scores:
        point = point_of(self.parameters, values)
        logs, slopes = self._by_case(point, with_slopes=True)
        if not self.is_mixture:
            return Scores(float(self._case_weights @ logs), slopes, self._case_weights)
        mixture = self._mixture(point, logs)
        by_type = (self._counts @ slopes).reshape(*mixture.ratios.shape, slopes.shape[1])
        scores = np.einsum("it,itp->ip", mixture.ratios * mixture.priors, by_type)
        scores += self.types.prior_slopes(point, mixture.ratios)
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
        logs, case_slopes = self.terms(point, continuation, slopes)
        if not np.isfinite(logs).all():
            self._refuse_zero_rows(logs)
        return logs, case_slopes

    def _refuse_zero_rows(self, logs: Floats) -> None:
        by_row = logs[self.cases.of_row]
        hopeless = (by_row == -np.inf).all(axis=1) | ~(by_row < np.inf).all(axis=1)
        if hopeless.any():
            raise InfeasibleError(*self.panel.faults(hopeless, self._why_zero, _ZERO_HINT))

    def _why_zero(self, row: int) -> str:
        names = [match.title.strip("'") for match in self.cases.evidence.matches if not match.state]
        names += [outcome.variable.name for outcome in self.cases.evidence.outcomes]
        shown = [f"{name} = {self.panel.columns[name].text(row)}" for name in names]
        return (
            f"this row{' with ' if shown else ''}{', '.join(shown)} has likelihood 0 at these"
            " parameter values"
        )

    def _mixture(self, point: Point, logs: Floats) -> _Mixture:
        priors = self.types.priors(point)
        by_type = (self._counts @ logs).reshape(priors.shape)
        top = np.where(priors > 0, by_type, -np.inf).max(axis=1, keepdims=True)
        if (hopeless := top[:, 0] == -np.inf).any():
            rows = np.isin(np.arange(len(self.panel)), self.panel.first_rows[hopeless])
            problem = "no single latent type can have this agent's whole history"
            raise InfeasibleError(*self.panel.faults(rows, problem, _ZERO_HINT))
        ratios = np.exp(np.minimum(by_type - top, _LARGEST_EXPONENT))
        mixed = (ratios * priors).sum(axis=1, keepdims=True)
        return _Mixture((top + np.log(mixed))[:, 0], ratios / mixed, priors)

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
        return Output({"fit": fit_table(self.types.observed, predicted)}, counts)

    def _beliefs(self, point: Point) -> Floats:
        """(row, type): type probabilities given the agent's earlier rows only."""
        panel = self.panel
        if not self.is_mixture:
            return np.ones((len(panel), 1))
        logs = self._by_case(point, with_slopes=False)[0][self.cases.of_row]
        logs = np.maximum(logs - logs.max(axis=1, keepdims=True), -1e4)
        earlier = np.cumsum(logs, axis=0) - logs
        earlier += (np.log(self.types.priors(point)) - earlier[panel.first_rows])[panel.agent]
        beliefs = np.exp(earlier - earlier.max(axis=1, keepdims=True))
        return beliefs / beliefs.sum(axis=1, keepdims=True)
