"""Notice a survey's codes for missing values, such as the NLSY's -1 to -5, left undeclared."""

import numpy as np

from dynest.arrays import Floats

_USUAL = np.array([*range(-9, 0), -99, -999, -9999], dtype=np.float64)


def likely_codes(values: Floats) -> Floats:
    """Negative values that stand apart from the rest of a column."""
    negative = values[values < 0]
    is_code = np.isin(negative, _USUAL)
    codes, others = np.unique(negative[is_code]), negative[~is_code]
    if not len(codes) or not (values >= 0).any():
        return codes[:0]
    if not len(others):
        # A scale such as -2..2 has its negative side well filled.
        is_scale = np.nanmax(values) == -codes[0] and len(negative) > 0.15 * len(values)
        return codes[:0] if is_scale else codes
    # Among amounts that can be negative, codes show as heaps.
    distinct, counts = np.unique(negative, return_counts=True)
    is_heap = np.isin(distinct, codes)
    return distinct[
        is_heap & (counts >= 3 * counts[~is_heap].max()) & (counts[~is_heap].mean() < 2)
    ]
