"""Daily gains whose log variance is a stationary autoregression."""

import numpy as np
from scipy.signal import lfilter


def simulate(parameters, rng, periods):
    persistence = parameters["persistence"]
    shocks = parameters["sd"] * rng.standard_normal(periods)
    shocks[0] /= np.sqrt(1 - persistence**2)
    log_variance = parameters["mean"] + lfilter([1], [1, -persistence], shocks)
    gain = np.exp(log_variance / 2) * rng.standard_normal(periods)
    return {"period": np.arange(periods), "gain": gain}
