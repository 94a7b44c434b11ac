"""Separation under a two-step estimator.

A first stage gives every choice some probability, even one that nobody takes in some states. The
second stage then has a finite optimum, which reflects that smoothing and not the data. So where
some combination of parameters bears only on choices that are never taken, the iterated estimator
is run. It forgets the first stage, and what runs away under it has no finite estimate.
"""

from contextlib import suppress

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.estimators.ccp.iterated import Iterated
from dynest.estimators.ccp.setting import CcpSample, Setting
from dynest.faults import InputError
from dynest.optimize import verdict
from dynest.optimize.descent import Descent
from dynest.optimize.roots import whitening_basis
from dynest.policy_evaluation.evaluation import PolicyEvaluation
from dynest.runtime.journal import Journal
from dynest.spec.ccp import IteratedSection
from dynest.spec.estimator import Stage

_MOST_UPDATES = 50


def runaways(sample: CcpSample, logs: Floats, values: Floats) -> dict[str, float]:
    """1 or -1, by the name of each parameter that runs up or down. `logs` are the first stage's."""
    old = sample.setting
    if not old.columns or not _may_be_separated(sample, logs, values):
        return {}
    section = IteratedSection(
        method="epl" if old.choice_counts.structure.players else "npl", iterations=_MOST_UPDATES
    ).model_copy(update={"first_stage": old.section.first_stage})
    with suppress(InputError, np.linalg.LinAlgError):
        setting = Setting(old.spec.with_estimator(section), old.choice_counts)
        # From the spec's own values, so that the search shows where the information vanishes.
        other = Iterated(CcpSample(setting, sample.weights, sample.start))
        descent = Descent(other, setting.parameters, Journal())
        start = descent.position(other.start, other.derivatives(other.start))
        end = descent.run(start, Stage())
        signs = verdict.identify(end, start).runs_away
        return {name: x for name, x in zip(end.problem.coordinates.names, signs, strict=True) if x}
    return {}


def _may_be_separated(sample: CcpSample, logs: Floats, values: Floats) -> bool:
    """Whether the payoffs' derivatives, less those of a choice that is taken, have a lower rank
    among the choices that are taken than among those available."""
    setting, cells = sample.setting, sample.setting.cells
    taken = sample.counts > 0
    offered = setting.representation.tabular.available[:, :, cells] & taken.any(
        axis=1, keepdims=True
    )
    if np.array_equal(taken, offered):
        return False
    point = setting.point(sample.transition_stage.pinned(values))
    evaluation = PolicyEvaluation(setting.representation.beliefs(logs), point)
    derivatives = np.array(
        [each.payoffs[:, cells] for each in evaluation.direct_derivatives(setting.columns)]
    )
    derivatives -= np.take_along_axis(derivatives, taken.argmax(axis=1)[:, None, :, None], axis=1)

    def rank(among: Flags) -> int:
        return whitening_basis(derivatives[among]).shape[1]

    return rank(taken) < rank(offered)
