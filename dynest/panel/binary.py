"""Read workbooks, Stata files and Parquet files, through pandas."""

import io
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from dynest.faults import listing, refusal, suggestion
from dynest.panel import layout
from dynest.panel.frame import FileCells, Frame
from dynest.panel.source import DataFile, Request, cell_text, column_names


def read_workbook(content: bytes, request: Request) -> DataFile:
    with pd.ExcelFile(io.BytesIO(content), engine="calamine") as book:

        @cache
        def cells_of(sheet: str) -> pd.DataFrame:
            return pd.read_excel(
                book, sheet, header=None, dtype=object, keep_default_na=False, na_values=[""]
            )

        sheet, notes = _sheet(book.sheet_names, cells_of, request)
        cells = cells_of(sheet)
    filled = np.flatnonzero(cells.notna().any(axis=1))
    if not len(filled):
        raise refusal(f"the sheet '{sheet}' is empty", request.place())
    searched = max(int(filled[0]) + layout.SEARCHED, request.section.header or 0)
    top = _texts(cells.iloc[:searched])
    at = layout.header_position(top, request)
    notes += layout.titles_left_out(request, top[:at])
    start, stop = at + 1, int(filled[-1]) + 1
    under = _texts(cells.iloc[start : start + layout.SEARCHED])
    if under and layout.is_units(under[0], under[1:], request):
        notes += layout.left_out(request, under[:1], start + 1, "of units or descriptions")
        start += 1
    first = max(start, stop - 2 * layout.SEARCHED - (request.section.footer or 0))
    ending = _texts(cells.iloc[first:stop])
    stop -= layout.footer_length(ending, cells.shape[1], request)
    notes += layout.footer_left_out(request, ending[stop - first :], stop + 1)
    rows = filled[(filled >= start) & (filled < stop)]
    frame = cells.iloc[rows].set_axis(column_names(top[at], request.place(at + 1)), axis=1)
    return DataFile(request.path, Frame.of(frame), rows + 1, warnings=(*notes,))


def _texts(cells: pd.DataFrame) -> list[list[str]]:
    return [["" if pd.isna(cell) else cell_text(cell) for cell in row] for row in cells.to_numpy()]


def _sheet(
    sheets: list[str], cells_of: Callable[[str], pd.DataFrame], request: Request
) -> tuple[str, list[str]]:
    if (asked := request.section.sheet) is not None:
        by_name = {sheet.strip().casefold(): sheet for sheet in sheets}
        by_number = {str(number): sheet for number, sheet in enumerate(sheets, start=1)}
        if (found := {**by_number, **by_name}.get(asked.strip().casefold())) is None:
            hint = suggestion(asked, sheets, "It has:")
            raise refusal(f"the workbook has no sheet '{asked}'", request.place(), hint)
        return found, []

    def merit(sheet: str) -> int:
        top = _texts(cells_of(sheet).iloc[: layout.SEARCHED])
        return max(map(request.recognised, top), default=-1)

    # A codebook names one column in a row; the table names several.
    chosen = sheets[0] if merit(sheets[0]) > 1 else max(sheets, key=merit)
    note = (
        f"{request.path} has {len(sheets)} sheets ({listing(sheets, 6)}), and '{chosen}' was "
        "read. Set 'sheet' under 'data' to choose."
    )
    return chosen, [note] if len(sheets) > 1 else []


def read_stata(content: bytes, request: Request) -> DataFile:
    # Dates stay Stata's counts of years, months or days, which is what a period needs.
    options = {"convert_dates": False, "convert_categoricals": False, "iterator": True}
    with warnings.catch_warnings(), pd.read_stata(io.BytesIO(content), **options) as reader:
        warnings.simplefilter("ignore", UnicodeWarning)  # of Latin-1 text in a newer format
        frame, sets = reader.read(), reader.value_labels()
        # Only this says which set is a column's. pandas' own conversion fails on a repeated label.
        set_of = dict(zip(frame.columns, reader._lbllist, strict=True))

    @cache
    def value_labels(name: str) -> FileCells | None:
        if not (words := sets.get(set_of.get(name))) or frame[name].dtype.kind not in "fiu":
            return None
        return FileCells.of_series(frame[name]).mapped(lambda code: words.get(code, code))

    return DataFile(
        request.path, Frame.of(frame), np.arange(1, len(frame) + 1), value_labels=value_labels
    )


def read_parquet(content: bytes, request: Request) -> DataFile:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        hint = "Install it with: pip install pyarrow"
        raise refusal("reading Parquet needs pyarrow", request.place(), hint) from None
    frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.names[0] in frame)
    frame.columns = column_names(list(frame.columns), request.place())
    return DataFile(request.path, Frame.of(frame), np.arange(1, len(frame) + 1))
