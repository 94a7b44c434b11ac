"""The simulated method of moments."""

from dynest.estimators.method import Method
from dynest.estimators.smm.estimate import check_smm, estimate_smm

SMM = Method("smm", "Simulated moments", ("simulation",), check_smm, estimate_smm)
