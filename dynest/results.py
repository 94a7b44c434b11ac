"""What a command found, ready to print or save."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import pandas as pd

from dynest.arrays import Floats
from dynest.spec.parameters import Parameters
from dynest.spec.spec import Spec

RESULTS_FORMAT = 1
Status = Literal["converged", "not_converged", "failed", "evaluated", "done"]

Z_95 = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Results:
    command: str
    status: Status
    spec: Spec = field(repr=False)
    values: Parameters = field(repr=False)
    """The estimates or, for other commands, the values that were used."""
    parameters: pd.DataFrame = field(repr=False)
    """By name: estimate, se, lower_95, upper_95, fixed."""
    tables: Mapping[str, pd.DataFrame] = field(repr=False)
    """By the name of their file, less `.csv`."""
    summary: Mapping[str, Any]
    """The counts, criteria and details of the search in `results.json`."""
    warnings: tuple[str, ...]
    timing: Mapping[str, float] = field(repr=False)
    provenance: Mapping[str, Any] = field(repr=False)


def parameter_table(parameters: Parameters, covariance: Floats | None = None) -> pd.DataFrame:
    """`covariance` is over the free parameters, with NaN where there is no standard error."""
    estimates, errors = parameters.values, np.full(len(parameters), np.nan)
    if covariance is not None:
        errors[parameters.free] = np.sqrt(np.diag(covariance))
    columns = {
        "estimate": estimates,
        "se": errors,
        "lower_95": estimates - Z_95 * errors,
        "upper_95": estimates + Z_95 * errors,
        "fixed": np.array([entry.fixed for entry in parameters], dtype=bool),
    }
    return pd.DataFrame(columns, index=pd.Index([e.name for e in parameters], name="parameter"))
