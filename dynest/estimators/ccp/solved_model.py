"""The model solved at CCP estimates: the shares that it predicts, and what the fit tests need."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from dynest.arrays import Floats, Table
from dynest.estimators.method import Fit
from dynest.faults import InputError
from dynest.inference.influence import AgentTerms
from dynest.likelihood.interface import Likelihood
from dynest.likelihood.panel import DynamicLikelihood
from dynest.policy_evaluation.evaluation import PolicyEvaluation


class ModelAtEstimates:
    def __init__(self, likelihood: Likelihood, values: Floats) -> None:
        self.likelihood, self.values = likelihood, values
        self.solver = likelihood.solver if isinstance(likelihood, DynamicLikelihood) else None
        self.scores = cache(lambda: AgentTerms(likelihood.panel, likelihood.agent_scores(values)))
        self.tables: dict[str, Table] = {}

    def start_from(self, evaluation: PolicyEvaluation) -> None:
        """The values that the data's choice probabilities imply are close to the fixed point."""
        memory, recall = (getattr(self.solver, name, None) for name in ("memory", "recall"))
        if memory and recall and self.solver and self.solver.space is evaluation.tabular.space:
            fresh, values = memory(), evaluation.ex_ante[0]
            if (
                "gaps" in fresh
                and fresh["gaps"].shape == values.shape
                and np.isfinite(values).all()
            ):
                recall({**fresh, "gaps": values - values[0], "level": values[0]})

    def solve(self, with_scores: bool) -> None:
        """`with_scores` finds them now, in the same solution. A fault leaves no tables."""
        with suppress(InputError):
            if with_scores and self.likelihood.is_complete:
                self.scores()
            self.tables = dict(self.likelihood.fit(self.values).tables)

    def added_to(self, fit: Fit) -> Fit:
        if not self.tables:
            return fit
        scores = self.scores if self.likelihood.is_complete else None
        tables = {**fit.tables, **self.tables}
        return replace(fit, tables=tables, model_scores=scores, solver=self.solver)
