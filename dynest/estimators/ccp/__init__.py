"""Estimators that start from conditional choice probabilities.

Their modules are slow to import, and every command reads this table, so they load on first use.
"""

from dynest.estimators.method import Fit, Method, SampleCriterion
from dynest.models.protocols import Capability, Model
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.spec.spec import Spec

FOR_LIKELIHOODS = ("auto", "bhhh", "bfgs", "l-bfgs-b", "nelder-mead", "none")
FOR_DISTANCES = ("auto", "gauss-newton", "pounders", "nelder-mead", "bfgs", "l-bfgs-b", "none")
_TABLE: list[tuple[str, str, Capability, tuple[str, ...]]] = [
    ("ccp_payoffs", "Unrestricted payoffs", "known_types", FOR_DISTANCES),
    ("ccp_md", "Minimum distance", "known_types", FOR_DISTANCES),
    ("ccp_qml", "Quasi-maximum likelihood", "known_types", FOR_LIKELIHOODS),
    ("ccp_msm", "Forward simulation", "known_types", FOR_DISTANCES),
    ("ccp_em", "EM over latent types", "choice_probabilities", FOR_LIKELIHOODS),
    ("npl", "Nested pseudo-likelihood", "choice_probabilities", FOR_LIKELIHOODS),
    ("epl", "Efficient pseudo-likelihood", "choice_probabilities", FOR_LIKELIHOODS),
]


def _criterion(spec: Spec, model: Model, panel: Panel, journal: Journal) -> SampleCriterion:
    from dynest.estimators.ccp.estimate import build_criterion

    return build_criterion(spec, model, panel, journal)


def _run(spec: Spec, model: Model, panel: Panel, journal: Journal) -> Fit:
    from dynest.estimators.ccp.estimate import estimate_ccp

    return estimate_ccp(spec, model, panel, journal)


CCP_METHODS = {
    name: Method(name, title, (needs,), optimizers, _criterion, _run)
    for name, title, needs, optimizers in _TABLE
}
