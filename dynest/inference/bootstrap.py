"""Resamples of agents."""

import numpy as np

from dynest.arrays import Floats
from dynest.runtime.streams import stream

DEFAULT_RESAMPLES = 200


def resample_counts(seed: int, purpose: str, number: int, agents: int) -> Floats:
    """How often each agent is drawn. One drawn twice counts twice, with all its rows."""
    drawn = stream(seed, "bootstrap", purpose, number).integers(agents, size=agents)
    return np.bincount(drawn, minlength=agents).astype(np.float64)


def covariance_of(draws: Floats) -> Floats:
    """Of the columns. Each variance uses the resamples in which its column is defined."""
    defined = np.isfinite(draws)
    count = defined.sum(axis=0)
    means = np.where(defined, draws, 0.0).sum(axis=0) / count
    deviations = np.where(defined, draws - means, 0.0) / np.sqrt(np.maximum(count - 1, 1))
    return np.nan_to_num(deviations.T @ deviations)
