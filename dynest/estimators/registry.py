"""The estimators, by the name that `method` gives."""

from dynest.estimators.ccp import CCP_METHODS
from dynest.estimators.method import Method
from dynest.estimators.ml import ML
from dynest.estimators.sml import SML
from dynest.estimators.smm import INDIRECT, SMM
from dynest.spec.spec import Spec

METHODS = {method.name: method for method in (ML, SMM, INDIRECT, SML)} | CCP_METHODS


def method_of(spec: Spec) -> Method:
    return METHODS[spec.document.estimator.method]
