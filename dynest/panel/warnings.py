"""Warn of what may be a slip in the data: gaps, odd spellings, and undeclared missing codes."""

from collections.abc import Callable

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import counted, listing
from dynest.formula.expr import Expr, constant, node, ordered, rewrite, variables_of
from dynest.formula.labels import label_code, number_text
from dynest.formula.resolve import Scalar
from dynest.formula.syntax import mentioned
from dynest.panel.blockwise import anywhere
from dynest.panel.columns import FileColumns
from dynest.panel.compute import Computed
from dynest.panel.panel import Panel
from dynest.panel.source import folded
from dynest.runtime.journal import Journal
from dynest.spec.formulas import Site

_USUAL = np.array([*range(-9, 0), -99, -999, -9999], dtype=np.float64)
_NO_ANSWER = [7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9997, 9998, 9999]
_CONDITIONS = {"where": 1, "not": 1, "and": 2, "or": 2}
"""How many of an operation's first arguments are conditions."""
_MOST_CODES = 8
"""A column with more values than this besides 0 and 1 holds amounts."""


def _high_codes(values: Floats) -> Floats:
    """Values such as 9 or 99 in a column that otherwise holds two answers: 0 and 1, or 1 and 2."""

    def others(rows: slice) -> Flags:
        return ~np.isin(values[rows][values[rows] > 2], _NO_ANSWER)

    if anywhere(len(values), others) or not (is_code := values > 2).any():
        return values[:0]
    answers = np.unique(values[~is_code & (values >= 0)]).tolist()
    return np.unique(values[is_code]) if answers in ([0, 1], [1, 2]) else values[:0]


def _negative_codes(values: Floats) -> Floats:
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
    rows: Ints | slice,
    named: set[str],
) -> str:
    """Warn of likely codes that reach a variable. A formula may already guard against them.
    Columns that are `named` have had their warning."""
    found, example = [], "-5..-1"
    for name in sorted(variables_of([scalar.expr for scalar in variables.values()]) - named):
        column = columns[name]
        if column.labels is not None or columns.declared(name) is not None:
            continue
        codes = np.append(_negative_codes(column.values), _high_codes(column.values))
        if not len(codes):
            continue
        is_code = np.isin(column.values, codes)
        blanked = {name: np.where(is_code, np.nan, column.values)}
        for scalar in (each for each in variables.values() if name in each.expr.variables):
            given, proper = compute(scalar, {}), compute(scalar, blanked)
            differs = (given.values != proper.values) & ~np.isnan(given.values)
            if (differs | (given.undefined & ~proper.undefined))[rows].any():
                shown = listing(map(number_text, codes))
                found.append(f"'{name}' holds {shown} in {counted(int(is_code.sum()), 'row')}")
                example = f"{{{name}: [{shown}]}}" if codes[-1] > 0 else example
                break
    if not found:
        return ""
    message = (
        f"The column {listing(found, 5, '; ')}. If these are codes for missing values, declare "
        f"them under 'data', as in 'missing: {example}'. If not, write 'missing: []'."
    )
    columns.warn(message)
    return message


def warn_of_conditions(
    columns: FileColumns, formulas: dict[str, Expr], values_of: Callable[[Expr], Floats]
) -> set[str]:
    """Any number but 0 is true. Warn where that decides a formula for a value such as 9, and give
    those columns' names."""
    named: set[str] = set()
    for title, root in formulas.items():
        tests = (x for each in ordered([root]) for x in each.args[: _CONDITIONS.get(each.op, 0)])
        for test in dict.fromkeys(tests):
            names = _columns_behind(test)
            odd = np.setdiff1d(values_of(test), [0, 1]) if names - named else np.zeros(0)
            if not 0 < len(odd := odd[~np.isnan(odd)]) <= _MOST_CODES:
                continue
            given, strict = values_of(root), values_of(_true_at_one_only(root, test))
            if count := int(((given != strict) & ~(np.isnan(given) & np.isnan(strict))).sum()):
                name = min(names, key=lambda x: (not np.isin(odd, columns[x].values).any(), x))
                named.add(name)
                columns.warn(
                    f"The column '{name}' is a condition in {title}, and holds"
                    f" {listing(map(number_text, odd))}, which counted as true in"
                    f" {counted(count, 'row')}. If that means no answer, declare it under 'data',"
                    f" as in 'missing: {{{name}: [{number_text(odd[-1])}]}}'. If not, write the"
                    f" condition out, as in '{name} > 0'."
                )
    return named


def _columns_behind(test: Expr) -> set[str]:
    """Those whose values an expression hands on unchanged, as lag and fill do."""
    found, pending, done = set(), [test], set()
    while pending:
        if (expr := pending.pop()) not in done:
            done.add(expr)
            found |= {expr.name} if expr.op == "variable" else set()
            pending += {"shift": expr.args[:1], "where": expr.args[1:]}.get(expr.op, ())
    return found


def _true_at_one_only(root: Expr, test: Expr) -> Expr:
    def rule(expr: Expr, args: list[Expr]) -> Expr:
        for n in range(_CONDITIONS.get(expr.op, 0)):
            args[n] = node("eq", (args[n], constant(1))) if expr.args[n] is test else args[n]
        return node(expr.op, tuple(args)) if args else expr

    return rewrite(root, rule, test.variables)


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
    gaps = ~panel.is_first[1:] & ~panel.continues[:-1]
    if gaps.any():
        journal.warn(
            f"The data have {counted(int(gaps.sum()), 'gap')} (the first is after "
            f"{panel.describe(int(np.argmax(gaps)))}). The rows on either side of one are "
            "not taken as consecutive."
        )
