"""Warn of what may be a slip in the data: gaps, odd spellings, and undeclared missing codes."""

from collections.abc import Callable

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.faults import counted, listing
from dynest.formula.expr import Expr, ordered, variables_of
from dynest.formula.labels import label_code, number_text
from dynest.formula.resolve import Scalar
from dynest.formula.syntax import mentioned
from dynest.panel.columns import FileColumns
from dynest.panel.compute import Computed
from dynest.panel.panel import Panel
from dynest.panel.source import folded
from dynest.runtime.journal import Journal
from dynest.spec.formulas import Site

_USUAL = np.array([*range(-9, 0), -99, -999, -9999], dtype=np.float64)


def _likely_codes(values: Floats) -> Floats:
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


def undeclared_codes(
    columns: FileColumns,
    variables: dict[str, Scalar],
    compute: Callable[[Scalar, dict[str, Floats]], Computed],
    rows: Ints,
) -> str:
    """Warn of likely codes that reach a variable. A formula may already guard against them."""
    found = []
    for name in sorted(variables_of([scalar.expr for scalar in variables.values()])):
        column = columns[name]
        if column.labels is not None or columns.declared(name) is not None:
            continue
        if not len(codes := _likely_codes(column.values)):
            continue
        is_code = np.isin(column.values, codes)
        blanked = {name: np.where(is_code, np.nan, column.values)}
        for scalar in (each for each in variables.values() if name in each.expr.variables):
            given, proper = compute(scalar, {}), compute(scalar, blanked)
            differs = (given.values != proper.values) & ~np.isnan(given.values)
            if (differs | (given.undefined & ~proper.undefined))[rows].any():
                shown = listing(map(number_text, codes))
                found.append(f"'{name}' holds {shown} in {counted(int(is_code.sum()), 'row')}")
                break
    if not found:
        return ""
    message = (
        f"The column {listing(found, 5, '; ')}. If these are codes for missing values, declare "
        "them under 'data', as in 'missing: -5..-1'. If not, write 'missing: []'."
    )
    columns.warn(message)
    return message


def warn_of_absent_labels(columns: FileColumns, text: str, formula: Expr, site: Site) -> None:
    typed = {label_code(label): label for label in mentioned(text, "label")}
    tested: dict[str, set[str]] = {}
    for test in ordered([formula]):
        if test.op in ("eq", "ne") and len(test.variables) == 1:
            words = {typed[a.value] for a in test.args if a.value in typed}
            tested.setdefault(min(test.variables), set()).update(words)
    for name, labels in tested.items():
        for label in sorted(labels):
            present = columns[name].labels or frozenset()
            alike = [word for word in present if folded(word).strip("_") == folded(label)]
            if label in present and (others := sorted(set(alike) - labels)):
                columns.warn(
                    f"The column '{name}' holds '{others[0]}' as well as '{label}', and "
                    f"{site.title} takes them to differ."
                )
            if present and label not in present:
                columns.warn(
                    f"The column '{name}' never holds '{label}', which {site.title} compares "
                    f"it with. It holds: {listing(sorted(present), 8)}."
                )


def warn_of_gaps(panel: Panel, journal: Journal) -> None:
    gaps = (np.diff(panel.agent) == 0) & ~panel.continues[:-1]
    if gaps.any():
        journal.warn(
            f"The data have {counted(int(gaps.sum()), 'gap')} (the first is after "
            f"{panel.describe(int(np.argmax(gaps)))}). The rows on either side of one are "
            "not taken as consecutive."
        )
