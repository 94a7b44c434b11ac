"""The estimators, by the name that `method` gives."""

from dynest.estimators.ccp import CCP_METHODS
from dynest.estimators.method import Method
from dynest.estimators.ml import ML
from dynest.estimators.sml import SML
from dynest.estimators.smm import SMM
from dynest.faults import listing, not_yet, refusal
from dynest.spec.spec import Spec

METHODS = {method.name: method for method in (ML, SMM, SML)} | CCP_METHODS


def method_of(spec: Spec) -> Method:
    name = spec.document.estimator.method
    if name not in METHODS:
        place = spec.place("estimator", "method")
        raise refusal(not_yet(f"'method: {name}'"), place, f"It has: {listing(METHODS)}.")
    return METHODS[name]
