"""Tables as CSV that a spreadsheet opens without running anything."""

from contextlib import suppress
from pathlib import Path

import pandas as pd

_FORMULA_SIGNS = ("=", "+", "-", "@")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    _harmless(table).to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def csv_text(table: pd.DataFrame) -> str:
    return _harmless(table).to_csv(index=False, lineterminator="\n")


def _harmless(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reset_index(allow_duplicates=True) if table.index.name else table.copy(deep=False)
    for position, (_, column) in enumerate(table.items()):
        cells = [] if pd.api.types.is_numeric_dtype(column) else column.unique()
        if any(_shielded(cell) is not cell for cell in cells):
            table.isetitem(position, column.map(_shielded))
    table.columns = [_shielded(name) for name in table.columns]
    return table


def _shielded(cell: object) -> object:
    """A quote keeps a spreadsheet from running text as a formula. dynest drops it on reading."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(_FORMULA_SIGNS):
        return cell
    with suppress(ValueError):
        float(cell)
        return cell
    return f"'{cell}"
