"""The simulated method of moments."""

from dataclasses import replace

from dynest.estimators.method import Method
from dynest.estimators.smm.estimate import OPTIMIZERS, build_criterion, estimate_smm

SMM = Method("smm", "Simulated moments", ("simulation",), OPTIMIZERS, build_criterion, estimate_smm)
INDIRECT = replace(SMM, name="indirect", title="Indirect inference")
