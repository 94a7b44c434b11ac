"""Each agent's log likelihood and score, from those of the cases.

    L_i = sum over types of P(type) prod_t P(row t | earlier rows, type)  /  P(what is given)

A term is one factor of that product. In a row that hides nothing it is a case. In any other it
comes from the forward filter, so a fully observed panel is the special case with no filter at all.
What is given is the first row of an agent who is followed to it from the start of life.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.likelihood.edge_factors import EdgeFactors
from dynest.likelihood.filter import EdgeWeights, ForwardFilter
from dynest.likelihood.mixture import ZERO_HINT, Mixture, earlier_beliefs
from dynest.numerics.grouping import group_rows
from dynest.observation.cases import Cases
from dynest.observation.trellis import Trellis
from dynest.panel.blockwise import ROWS_AT_ONCE, of_each
from dynest.runtime.journal import Journal
from dynest.runtime.threads import blocks
from dynest.spec.names import Point

_LONG_PANEL = 2_000_000


class Records:
    """All that no parameter or weight changes."""

    def __init__(self, cases: Cases, free: Sequence[str], journal: Journal) -> None:
        self.cases, self.trellis, self.types = cases, cases.trellis, cases.types
        self.is_mixture, self.n_terms = self.types.count > 1, cases.count
        if (trellis := self.trellis) is not None:
            self.factors = EdgeFactors(trellis, free)
            self.filter = ForwardFilter(
                trellis.steps, trellis.bounds, trellis.step, self.factors.offsets, journal
            )
            # Scores are wanted by row or, in a mixture, only by agent.
            self._opens = (np.diff(trellis.is_given, prepend=False) != 0) | (not self.is_mixture)
            self._opens[trellis.bounds[:-1]] = True
            self.slots = np.cumsum(self._opens) - 1
            self.n_terms = cases.n_direct + int(self.slots[-1]) + 1

    def _direct_counts(self, agents: slice) -> sparse.csr_array:
        cases, count, panel = self.cases, self.types.count, self.cases.panel
        start, stop = np.searchsorted(panel.agent, [agents.start, agents.stop])
        own = slice(None) if self.trellis is None else cases.direct[start:stop]
        agent, terms = panel.agent[start:stop][own] - agents.start, cases.of_row[start:stop][own]
        times: Floats = np.ones(len(agent))
        if count > 1 and len(agent):
            before = np.count_nonzero(cases.direct[:start])
            first, alike = group_rows([agent, cases.like[before : before + len(agent)]], len(agent))
            agent, terms, times = agent[first], terms[first], np.bincount(alike, times)
        units = (agent[:, None] * count + np.arange(count)).astype(np.int32)
        cells = (units.ravel(), terms.ravel().astype(np.int32, copy=False))
        shape = ((agents.stop - agents.start) * count, self.n_terms)
        return sparse.csr_array((np.repeat(times, count), cells), shape=shape)

    def _filtered_counts(self, trellis: Trellis, given: bool) -> sparse.csr_array:
        cases, count = self.cases, self.types.count
        positions = np.append(trellis.of_row[~cases.direct], trellis.of_entry)
        units = cases.panel.agent[~cases.direct, None] * count + np.arange(count)
        units = np.append(units, np.arange(trellis.of_entry.size))
        kept = self._opens[positions] & (trellis.is_given[positions] == given)
        cells = (units[kept], cases.n_direct + self.slots[positions[kept]])
        shape = (len(cases.panel.ids) * count, self.n_terms)
        return sparse.csr_array((np.ones(kept.sum()), cells), shape=shape)

    @cached_property
    def counts(self) -> sparse.csr_array:
        """How often each term is scored, for each agent and type."""
        parts = of_each(self.cases.panel.agent_blocks, self._direct_counts)
        direct = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        return direct + self._filtered_counts(self.trellis, False) if self.trellis else direct

    @cached_property
    def given(self) -> sparse.csr_array | None:
        """The same of the terms that are conditioned on."""
        trellis = self.trellis
        return self._filtered_counts(trellis, True) if trellis and trellis.is_given.any() else None

    def by_agent(self, by_term: Floats) -> Floats:
        """The product with `counts`, which a long panel with nothing hidden never holds whole."""
        panel = self.cases.panel
        if self.is_mixture or self.trellis is not None or len(panel) < _LONG_PANEL:
            return self.counts @ by_term
        edges = np.append(panel.first_rows, len(panel))

        def summed(agents: slice) -> Floats:
            own = edges[agents.start : agents.stop + 1]
            terms = self.cases.of_row[own[0] : own[-1], 0]
            entries = (np.ones(len(terms)), terms, (own - own[0]).astype(terms.dtype))
            return sparse.csr_array(entries, shape=(len(own) - 1, self.n_terms)) @ by_term

        return np.concatenate(of_each(panel.agent_blocks, summed))

    def term_weights(self, weights: Floats) -> Floats:
        """From the agents'. They mean something only without types."""
        if self.trellis is not None and not self.is_mixture:
            return weights @ self.counts
        terms, agent = self.cases.of_row[:, 0], self.cases.panel.agent
        found = np.zeros(self.n_terms)
        for rows in blocks(len(agent), max(ROWS_AT_ONCE, self.n_terms)):
            found += np.bincount(terms[rows], weights[agent[rows]], self.n_terms)
        return found

    def edge_weights(
        self, point: Point, logs: Floats, derivatives: Floats, weights: Floats
    ) -> EdgeWeights:
        logs, derivatives = logs[self.cases.n_direct :], derivatives[self.cases.n_direct :]
        factors, factor_derivatives = self.factors(point, logs, derivatives, weights)
        derivatives = np.vstack([derivatives, np.zeros((1, derivatives.shape[1]))])
        return EdgeWeights(np.append(logs, 0.0), factors, derivatives, factor_derivatives)


class ScoredRecords:
    """At one point. `logs` and `derivatives` are by case, and `weights` by agent. `extra` is
    a further log likelihood of each agent as each type, flat."""

    def __init__(
        self,
        records: Records,
        point: Point,
        logs: Floats,
        derivatives: Floats | None,
        weights: Floats,
        extra: Floats | float = 0.0,
    ) -> None:
        self.records, self.point, self.weights, self._extra = records, point, weights, extra
        derivatives = np.zeros((len(logs), 0)) if derivatives is None else derivatives
        self.logs, self.derivatives, first = logs, derivatives, records.cases.n_direct
        """By term."""
        self.case_logs = logs
        if records.trellis is not None:
            self.edges = records.edge_weights(point, logs, derivatives, weights)
            self.by_position, scores = records.filter(self.edges, records.slots)
            self.logs = np.append(logs[:first], np.bincount(records.slots, self.by_position))
            self.derivatives = np.vstack([derivatives[:first], scores])
            if not records.is_mixture and not np.isfinite(self.by_position).all():
                self._refuse_impossible_rows(records.trellis)

    def _refuse_impossible_rows(self, trellis: Trellis) -> NoReturn:
        panel, impossible = self.records.cases.panel, ~np.isfinite(self.by_position)
        rows = impossible[trellis.of_row[:, 0]] & ~self.records.cases.direct
        rows[panel.first_rows[: len(trellis.of_entry)]] |= impossible[trellis.of_entry[:, 0]]
        problem = (
            "after the agent's earlier rows, this one has likelihood 0 at these parameter values"
        )
        raise InfeasibleError(*panel.faults(rows, problem, ZERO_HINT))

    @cached_property
    def mixture(self) -> Mixture:
        by_type, given = self._extra + self.records.counts @ self.logs, self.records.given
        return Mixture(
            self.records.types,
            self.point,
            by_type if given is None else by_type + given @ self.logs,
        )

    @cached_property
    def condition(self) -> Mixture | None:
        """That of what is given."""
        given = self.records.given
        return None if given is None else Mixture(self.records.types, self.point, given @ self.logs)

    @cached_property
    def agent_logs(self) -> Floats:
        if not self.records.is_mixture:
            return self._extra + self.records.by_agent(self.logs)
        return self.mixture.logs - self.condition.logs if self.condition else self.mixture.logs

    def agent_scores(self, of_extra: Floats | float = 0.0) -> Floats:
        derivatives = self.derivatives
        by_type, given = of_extra + self.records.by_agent(derivatives), self.records.given
        if not self.records.is_mixture:
            return by_type
        if given is None or self.condition is None:
            return self.mixture.scores(by_type)
        of_given = given @ derivatives
        return self.mixture.scores(by_type + of_given) - self.condition.scores(of_given)

    def gradient(self, derivatives: Floats) -> tuple[Floats, Floats]:
        """Of the log likelihood, in reverse: that in the parameters when the cases have these
        `derivatives`, and that in the cases' logs."""
        records, weights, first = self.records, self.weights, self.records.cases.n_direct
        on_terms, direct = np.zeros(records.n_terms), np.zeros(count := derivatives.shape[1])
        if not records.is_mixture:
            on_terms = records.term_weights(weights)
        else:
            pairs = [(self.mixture, 1.0, records.counts)]
            if records.given is not None and self.condition is not None:
                pairs = [
                    (self.mixture, 1.0, records.counts + records.given),
                    (self.condition, -1.0, records.given),
                ]
            for mixture, sign, counts in pairs:
                on_terms += sign * (mixture.posteriors * weights[:, None]).ravel() @ counts
                direct += sign * weights @ mixture.prior_scores()[:, :count]
        if records.trellis is None:
            return direct + on_terms @ derivatives, on_terms
        on_logs, on_factors = records.filter.gradient(self.edges, on_terms[first:][records.slots])
        of_factors = records.factors(
            self.point, self.case_logs[first:], derivatives[first:], weights
        )
        on_cases = np.append(on_terms[:first], on_logs[:-1])
        return direct + on_cases @ derivatives + on_factors @ of_factors[1], on_cases

    def beliefs(self, of_extra: Floats | float = 0.0) -> Floats:
        """(row, type): type probabilities given the agent's earlier rows only. `of_extra` has each
        row's part of `extra`."""
        records, cases, trellis = self.records, self.records.cases, self.records.trellis
        if not records.is_mixture:
            return np.broadcast_to(1.0, (len(cases.panel), 1))
        logs, priors = self.case_logs[cases.of_row], np.log(records.types.priors(self.point))
        if trellis is not None:
            logs = np.where(cases.direct[:, None], logs, self.by_position[trellis.of_row])
            priors = priors + self.by_position[trellis.of_entry] if trellis.starts else priors
        return earlier_beliefs(cases.panel, priors, logs + of_extra)
