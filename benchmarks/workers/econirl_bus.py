"""Fit the bus model with econirl. Argument: the data."""

import sys

from bus_data import group_four
from econirl.datasets import rust_bus_reward_spec
from econirl.estimators import NFXP
from measure import answer, timed

data = group_four(sys.argv[1])


def fit():
    model = NFXP(n_states=90, discount=0.9999, utility=rust_bus_reward_spec(90))
    return model.fit(data, state="state", action="decision", id="bus").params_


fit()
seconds, estimates = timed(fit)
answer(fit=seconds, RC=float(estimates["replacement_cost"]))
