"""Estimators that start from conditional choice probabilities."""

from dynest.estimators.ccp.estimate import (
    FOR_DISTANCES,
    FOR_LIKELIHOODS,
    build_criterion,
    estimate_ccp,
)
from dynest.estimators.method import Method
from dynest.models.protocols import Capability

_TABLE: list[tuple[str, str, Capability, tuple[str, ...]]] = [
    ("ccp_payoffs", "Unrestricted payoffs", "known_types", FOR_DISTANCES),
    ("ccp_md", "Minimum distance", "known_types", FOR_DISTANCES),
    ("ccp_qml", "Quasi-maximum likelihood", "known_types", FOR_LIKELIHOODS),
    ("ccp_msm", "Forward simulation", "known_types", FOR_DISTANCES),
    ("ccp_em", "EM over latent types", "choice_probabilities", FOR_LIKELIHOODS),
    ("npl", "Nested pseudo-likelihood", "choice_probabilities", FOR_LIKELIHOODS),
    ("epl", "Efficient pseudo-likelihood", "choice_probabilities", FOR_LIKELIHOODS),
]
CCP_METHODS = {
    name: Method(name, title, (needs,), optimizers, build_criterion, estimate_ccp)
    for name, title, needs, optimizers in _TABLE
}
