"""Fit the bus model with ruspy. Arguments: the data, and how many more times to fit it."""

import sys

import numpy as np
from bus_data import group_four
from measure import answer, median_seconds
from ruspy.estimation.criterion_function import get_criterion_function
from scipy.optimize import minimize

SETTINGS = {
    "method": "NFXP",
    "model_specifications": {
        "discount_factor": 0.9999,
        "num_states": 90,
        "maint_cost_func": "linear",
        "cost_scale": 1e-3,
    },
}
data = group_four(sys.argv[1]).set_index(["bus", "month"]).rename_axis(["Bus_ID", "period"])


def fit():
    functions, _ = get_criterion_function(SETTINGS, data)
    criterion, gradient = functions["criterion_function"], functions["criterion_derivative"]
    return minimize(criterion, np.array([5.0, 1.0]), jac=gradient, method="L-BFGS-B").x


estimates, repeats = fit(), int(sys.argv[2])
answer(fit=median_seconds(fit, repeats) if repeats else None, RC=estimates[0])
