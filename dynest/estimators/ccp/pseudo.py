"""The pseudo-likelihood: that of the choices, with values from fixed choice probabilities.

    sum_it w_i log Psi(d_it | s_it; theta, P)

Psi is the best response to the values that P implies. With latent types, each agent's likelihood is
a mixture over them. Hotz and Miller (1993); Aguirregabiria and Mira (2002).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.estimators.ccp.dependence import ValueRepresentation
from dynest.estimators.ccp.influence import Equations, Influence
from dynest.estimators.ccp.setting import CcpSample, WithDerivatives
from dynest.likelihood.records import ScoredRecords
from dynest.optimize.problem import Derivatives, Precision
from dynest.optimize.roots import root_of_rows
from dynest.policy_evaluation.best_responses import BestResponses
from dynest.policy_evaluation.evaluation import PolicyEvaluation
from dynest.policy_evaluation.probabilities import ChoiceProbabilities, LogProbabilities
from dynest.policy_evaluation.transitions import ALL, Cells
from dynest.spec.ccp import IteratedSection
from dynest.spec.names import Point

_OBSERVED_SHARE = 1e-4
"""Of the scores' outer product in the curvature. The information vanishes at a very poor start."""


@dataclass(frozen=True)
class Scored:
    """`shares` has the usable outcomes' derivatives alone."""

    loglik: float
    shares: LogProbabilities
    records: ScoredRecords | None = None
    of_choices: Floats | None = None
    """The derivatives of the log likelihood of each agent's choices as each type, in the rows that
    need no filter."""


class PseudoLikelihood:
    """With `jacobian_at`, values are those after a Newton step towards equilibrium, whose Jacobian
    is taken at those parameter values (Dearing and Blevins, 2024)."""

    def __init__(
        self,
        sample: CcpSample,
        representation: ValueRepresentation,
        logs: Floats,
        jacobian_at: Floats | None = None,
    ) -> None:
        self.sample, self.representation, self.jacobian_at = sample, representation, jacobian_at
        self.setting, self.choice_counts = sample.setting, sample.setting.choice_counts
        self.beliefs, self.cells = representation.beliefs(logs), self.choice_counts.cells
        self._shares, self.usable = (
            ChoiceProbabilities(representation.tabular, self.cells),
            representation.usable[:, None],
        )
        self._everywhere = self.setting.is_linear and isinstance(
            self.setting.section, IteratedSection
        )
        """Whether to keep linear values in all cells, so that an update needs no new solution."""

    def _point(self, values: Floats) -> Point:
        return self.setting.point(self.sample.transition_stage.pinned(values))

    def evaluation(self, values: Floats) -> PolicyEvaluation:
        if not self.setting.is_linear:
            return PolicyEvaluation(self.beliefs, self._point(values))
        changes = (values - self.sample.start)[self.setting.parameters.free]
        columns = self.setting.columns
        return self._at_start.shifted(self._point(values), {n: changes[n] for n in columns})

    @cached_property
    def _at_start(self) -> PolicyEvaluation:
        """Linear values are solved for once, with their derivatives."""
        evaluation = PolicyEvaluation(self.beliefs, self._point(self.sample.start))
        evaluation.solve_derivatives(self.setting.columns)
        return evaluation

    @cached_property
    def _best_responses(self) -> BestResponses:
        assert self.jacobian_at is not None
        return BestResponses(self.evaluation(self.jacobian_at))

    def values(
        self, values: Floats, columns: list[int] | None, cells: Cells
    ) -> tuple[Floats, Floats | None]:
        """With derivatives in `columns`."""
        evaluation = self.evaluation(values)
        if self.jacobian_at is None:
            # First, so that the values share the derivatives' solution.
            derivatives = None if columns is None else evaluation.derivatives(columns, cells)[0]
            return evaluation.values(cells), derivatives
        gaps, psi = evaluation.gaps[..., None], evaluation.psi[..., None]
        if columns is not None:
            of_values, of_psi = evaluation.derivatives(columns)
            gaps, psi = (
                np.concatenate([gaps, of_values + of_psi], 3),
                np.concatenate([psi, of_psi], 3),
            )
        found = (self._best_responses.solve(gaps) - psi)[:, :, cells]
        return found[..., 0], None if columns is None else found[..., 1:]

    @cached_property
    def _cached(self) -> WithDerivatives:
        columns, cells = self.setting.columns, ALL if self._everywhere else self.cells
        return self.sample.cached_if_linear(
            lambda values, with_derivatives: self.values(
                values, columns if with_derivatives else None, cells
            )
        )

    def _values(self, values: Floats, with_derivatives: bool) -> tuple[Floats, Floats | None]:
        found, derivatives = self._cached(values, with_derivatives)
        if not self._everywhere:
            return found, derivatives
        return found[:, :, self.cells], None if derivatives is None else derivatives[
            :, :, self.cells
        ]

    def implied(self, values: Floats) -> Floats:
        """The log probabilities in every cell."""
        point = self._point(values)
        found = self._cached(values, False) if self._everywhere else self.values(values, None, ALL)
        return ChoiceProbabilities(self.representation.tabular)(point, found[0]).logs

    def scored(self, values: Floats, with_derivatives: bool, all_columns: bool = False) -> Scored:
        choice_counts, point = self.choice_counts, self._point(values)
        if all_columns:
            found = self._shares(
                point, *self.values(values, [*range(len(choice_counts.free))], self.cells)
            )
        else:
            found = self._shares(point, *self._values(values, with_derivatives))
        derivatives = None
        if found.derivatives is not None:
            derivatives = found.derivatives * (
                self.usable[..., None] & (self.setting.second | all_columns)
            )
        shares = LogProbabilities(found.logs, found.in_values, derivatives)
        if not self.setting.is_mixture:
            counted = self.usable & (self.sample.counts > 0)
            return Scored(float(self.sample.counts[counted] @ found.logs[counted]), shares)
        # A choice whose values are not known still says something of the type.
        logs = np.where(self.usable, found.logs, self.beliefs.logs[:, :, self.cells])
        flat = None if derivatives is None else derivatives.reshape(logs.size, -1)
        records = choice_counts.scored(point, logs.ravel(), flat, self.sample.weights)
        of_choices = None if flat is None else choice_counts.incidence @ flat
        return Scored(float(self.sample.weights @ records.agent_logs), shares, records, of_choices)

    def scores(self, scored: Scored) -> Floats:
        """By outcome or, in a mixture, by agent."""
        if scored.records is not None and scored.of_choices is not None:
            return scored.records.agent_scores(scored.of_choices)
        assert scored.shares.derivatives is not None
        return scored.shares.derivatives.reshape(self.sample.counts.size, -1)

    def masses(self, scored: Scored, expected: float) -> Floats:
        """The weights of `scores`: the observed counts, or this share of the expected ones."""
        if scored.records is not None:
            return self.sample.weights
        counts = self.sample.counts
        modelled = counts.sum(axis=1, keepdims=True) * np.exp(scored.shares.logs)
        return (expected * modelled + (1 - expected) * counts).ravel()

    def value(self, values: Floats) -> float:
        return self.sample.transition_stage.penalty(values) - self.scored(values, False).loglik

    def derivatives(self, values: Floats) -> Derivatives:
        transition_stage, scored = self.sample.transition_stage, self.scored(values, True)
        scores = self.scores(scored)
        rows = np.sqrt(self.masses(scored, 1 - _OBSERVED_SHARE))[:, None] * scores
        return Derivatives(
            transition_stage.penalty(values) - scored.loglik,
            transition_stage.residuals(values) @ transition_stage.root
            - self.masses(scored, 0.0) @ scores,
            root_of_rows(np.vstack([transition_stage.root, rows])),
        )

    def loglik(self, values: Floats) -> float:
        """Of the choices that were used, and of all else that the rows hold."""
        loglik = self.scored(values, False).loglik
        return (
            loglik
            if self.setting.is_mixture
            else loglik - self.sample.transition_stage.limited.value(values)
        )

    def equations(
        self, values: Floats, directions: Floats, total: "PseudoLikelihood"
    ) -> tuple[Equations, Scored, Floats]:
        """With the beliefs as given, or as `total` lets them follow the parameters. Also gives the
        weighted scores."""
        scored = self.scored(values, True, all_columns=True)
        scores = (self.scores(scored) * self.setting.second) @ directions
        weighted = self.masses(scored, float(self.setting.errors != "opg"))[:, None] * scores
        whole = scored if total is self else total.scored(values, True, all_columns=True)
        shape = (-1,) if self.setting.is_mixture else self.choice_counts.shape
        influence = Influence(scores.reshape(*shape, scores.shape[1]))
        information = weighted.T @ (self.scores(whole) @ directions)
        return Equations(influence, information), scored, weighted

    def on_beliefs(self, evaluation: PolicyEvaluation, scored: Scored, weights: Floats) -> Floats:
        """From weights on the outcomes' log likelihoods to weights on the beliefs."""
        usable = self.usable[..., None]
        on_values = np.einsum("ijlx,ijxm->ilxm", scored.shares.in_values, weights * usable)
        found = evaluation.transpose(on_values, self.cells)
        if self.setting.is_mixture:
            found[:, :, self.cells] += weights * ~usable
        return found


class QuasiLikelihood:
    """The criterion of `ccp_qml` (Hotz and Miller, 1993)."""

    def __init__(self, sample: CcpSample) -> None:
        self.sample, self.setting, self.sampling = sample, sample.setting, sample.setting.sampling
        self.size, self.unit = sample.transition_stage.size, sample.transition_stage.unit
        self.precision = Precision(aim=1e-10 if self.setting.is_mixture else 1e-16)

    @cached_property
    def pseudo(self) -> PseudoLikelihood:
        return PseudoLikelihood(self.sample, self.setting.representation, self.sample.fitted.logs)

    @property
    def start(self) -> Floats:
        return self.sample.start

    @property
    def logs(self) -> Floats:
        return self.pseudo.beliefs.logs

    def resampled(self, counts: Floats, estimates: Floats) -> "QuasiLikelihood":
        return type(self)(CcpSample(self.setting, counts * self.setting.panel.weights, estimates))

    def value(self, values: Floats) -> float:
        return self.pseudo.value(values)

    def derivatives(self, values: Floats) -> Derivatives:
        return self.pseudo.derivatives(values)

    def summary(self, values: Floats, directions: Floats | None) -> dict[str, object]:
        return {"pseudo_loglik": (loglik := self.pseudo.loglik(values)), "criterion": -loglik}

    def equations(self, values: Floats, directions: Floats) -> Equations:
        pseudo = self.pseudo
        held, scored, weighted = pseudo.equations(values, directions, pseudo)
        own = held.influence.by_outcome
        # The scores span no more directions than this stage has parameters.
        basis = np.linalg.qr(directions[self.setting.columns].T)[0]
        weights = -(weighted @ basis).reshape(*own.shape[:-1], basis.shape[1])
        back: Floats | float = 0.0
        if basis.size:
            on_logs = pseudo.on_beliefs(pseudo.evaluation(values), scored, weights)
            back = self.sample.fitted.back(on_logs) @ basis.T
        return Equations(Influence(own + back), held.information)
