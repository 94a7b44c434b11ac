"""Fit the bus model with econirl. Arguments: the data, and dynest's name for the method."""

import sys

from bus_data import group_four
from econirl.datasets import rust_bus_reward_spec
from econirl.estimators import CCP, NFXP
from measure import answer, timed

METHODS = {
    "ml": (NFXP, {}),
    "ccp_qml": (CCP, {"num_policy_iterations": 1}),
    "npl": (CCP, {"num_policy_iterations": -1}),
}
data = group_four(sys.argv[1])


def fit():
    estimator, options = METHODS[sys.argv[2]]
    model = estimator(n_states=90, discount=0.9999, utility=rust_bus_reward_spec(90), **options)
    return model.fit(data, state="state", action="decision", id="bus").params_


fit()
seconds, estimates = timed(fit)
answer(fit=seconds, RC=float(estimates["replacement_cost"]))
