"""A column of the data in a variable's codes, without a copy where the values are the codes."""

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.formula.operations import Numbers
from dynest.panel.blockwise import anywhere, has_fractions, joined
from dynest.panel.panel import Column
from dynest.structure.variables import DATA_PRECISION, EXACT, Variable, in_terms_of

_FEW_LABELS = 8


def values_of(own: Variable, column: Column) -> Floats:
    """As the variable's labels or numbers; NaN where the column holds what cannot be one."""
    if own.labels and column.labels is not None and column.labels <= own.labels:
        return column.values
    return in_terms_of(own, column)


def codes_of(own: Variable, column: Column, values: Floats) -> Floats:
    """From the column's `values_of`. They are shared, and so must not be changed in place."""
    key = (own.labels, None if own.support is None else own.support.tobytes())
    if key not in column.readings:
        column.readings[key] = encoded(own, values, DATA_PRECISION)
    return column.readings[key]


def encoded(own: Variable, values: Numbers, tolerance: float = EXACT) -> Floats:
    """As the variable's own `encode`."""
    if (support := own.support) is None or not np.ndim(values):
        return own.encode(values, tolerance)

    def is_no_position(rows: slice) -> Flags:
        part = values[rows]
        return (
            (np.signbit(part) & (part == part)) | (part >= len(support)) | (np.floor(part) < part)
        )

    def by_comparing(rows: slice) -> Floats:
        found = np.zeros(rows.stop - rows.start, dtype=np.uint8)
        for number, label in enumerate(support, start=1):
            found += (values[rows] == label) * np.uint8(number)
        return np.append(np.nan, np.arange(len(support))).take(found)

    if np.array_equal(support, np.arange(len(support))) and not anywhere(
        len(values), is_no_position
    ):
        return values
    if own.labels is not None and len(set(support)) == len(support) <= _FEW_LABELS:
        return joined(len(values), by_comparing)
    return own.encode(values, tolerance)


def on_support(own: Variable, values: Floats) -> Floats:
    """Values that have codes, without the rounding error of their file."""
    support = own.support
    assert support is not None
    if not (has_fractions(support) or has_fractions(values)):
        return values
    return joined(
        len(values),
        lambda rows: np.where(np.isnan(values[rows]), np.nan, support[own.nearest(values[rows])]),
    )
