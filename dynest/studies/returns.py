"""A model's table of returns at the estimates, with intervals."""

from collections.abc import Callable

import numpy as np

from dynest.arrays import Floats, Table
from dynest.runtime.journal import Journal
from dynest.spec.parameters import Parameters
from dynest.studies.intervals import half_widths


def returns_table(
    table_at: Callable[[Floats], Table],
    estimates: Parameters,
    covariance: Floats | None,
    seed: int,
    journal: Journal,
) -> Table:
    table = table_at(estimates.values)
    centre = table["estimate"]
    half = np.full(len(centre), np.nan)
    if covariance is not None and len(centre):
        half = half_widths(
            lambda values: table_at(values)["estimate"],
            estimates,
            covariance,
            centre,
            seed,
            journal,
            in_parallel=True,
        )
    return {**table, "lower_95": centre - half, "upper_95": centre + half}
