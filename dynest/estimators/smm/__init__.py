"""The simulated method of moments."""

from dynest.estimators.method import Method
from dynest.estimators.smm.estimate import OPTIMIZERS, build_criterion, estimate_smm

SMM = Method("smm", "Simulated moments", ("simulation",), OPTIMIZERS, build_criterion, estimate_smm)
