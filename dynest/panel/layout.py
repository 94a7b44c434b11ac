"""Find a table among the titles, units, totals and notes that people put around it."""

import re
from collections.abc import Sequence

from dynest.faults import counted, refusal
from dynest.panel.numbers import MISSING, is_number
from dynest.panel.source import Request

Row = Sequence[str]

SEARCHED = 100
"""How many lines at each end of a file may be something other than data."""

_TOTAL = re.compile(
    r"(grand |overall )?(totals?|totale|sum|summe|somme|gesamt|insgesamt|mean|average):?", re.I
)
_NOTE = re.compile(r"(sources?|notes?|quelle|fuente)\b|[#*`]", re.I)


def header_position(rows: Sequence[Row], request: Request) -> int:
    """The row that holds most of the spec's names or, failing that, the first well-filled one."""
    if (line := request.section.header) is not None:
        if line > len(rows) or not any(rows[line - 1]):
            message = f"the data's 'header' is {line}, but that line is empty"
            raise refusal(message, request.place())
        return line - 1
    marks = [(request.recognised(row), _filled(row)) for row in rows]
    if max(marks)[0]:
        return marks.index(max(marks))
    widest = max(filled for _, filled in marks)
    return next(position for position, (_, filled) in enumerate(marks) if 2 * filled > widest)


def is_units(row: Row, below: Sequence[Row], request: Request) -> bool:
    """Whether a row under the header describes the columns: words stand over all their numbers."""
    if len(row) < 2 or any(is_number(cell) or cell in request.labels for cell in row):
        return False
    worded = [position for position, cell in enumerate(row) if _is_word(cell)]
    recurs = any(row[position] in _column(below, position) for position in worded)
    return not recurs and any(_is_numeric(below, position) for position in worded)


def footer_length(rows: Sequence[Row], width: int, request: Request) -> int:
    """How many of these rows, which end the file, are not data."""
    filled = [position for position, row in enumerate(rows) if any(row)]
    if (count := request.section.footer) is not None:
        if count and count >= len(filled):
            raise refusal(f"the data's 'footer' of {count} leaves no rows", request.place())
        return len(rows) - filled[-count] if count else 0
    start = len(rows)
    for position in reversed(filled[1:]):
        row, above = rows[position], rows[:position]
        column, text = next((n, cell) for n, cell in enumerate(row) if cell)
        if not _is_word(text) or text in request.labels or text in _column(above, column):
            break
        if _TOTAL.fullmatch(text):
            start = position
            continue
        is_apart = not any(above[-1])
        is_full = len(row) == width and 2 * _filled(row) > max(width, 2)
        if is_full and not (is_apart and _NOTE.match(text)):
            break
        is_prose = " " in text or ":" in text
        is_foreign = len(row) != width or _is_numeric(above, column)
        if _NOTE.match(text) or is_prose + is_foreign + is_apart >= 2:
            start = position
    return len(rows) - start


def left_out(
    request: Request, rows: Sequence[Row], first_line: int, what: str, advice: str = ""
) -> list[str]:
    """A warning for those of these rows that hold anything."""
    filled = [position for position, row in enumerate(rows) if any(row)]
    if not filled:
        return []
    text = ", ".join(cell for cell in rows[filled[0]] if cell)
    text = text if len(text) <= 60 else text[:57] + "..."
    return [
        f"{request.path}: left out {counted(len(filled), 'line')} {what}, from line "
        f"{first_line + filled[0]} ('{text}'). {advice}".strip()
    ]


def titles_left_out(request: Request, rows: Sequence[Row]) -> list[str]:
    if request.section.header is not None:
        return []
    advice = f"To confirm that line {len(rows) + 1} names the columns, set 'header' under 'data'."
    return left_out(request, rows, 1, "above the header", advice)


def footer_left_out(request: Request, rows: Sequence[Row], first_line: int) -> list[str]:
    if request.section.footer is None:
        advice = "Set 'footer' under 'data' to the number of such lines, or to 0 to keep them."
        return left_out(request, rows, first_line, "of notes or totals", advice)
    if any(is_number(next(filter(None, row), "")) for row in rows):
        return left_out(request, rows, first_line, "as the data's 'footer'", "Are they not data?")
    return []


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _is_word(cell: str) -> bool:
    return cell.casefold() not in MISSING and not is_number(cell)


def _column(rows: Sequence[Row], position: int) -> list[str]:
    return [row[position] for row in rows if position < len(row)]


def _is_numeric(rows: Sequence[Row], position: int) -> bool:
    cells = _column(rows, position)
    return sum(map(is_number, cells)) > sum(map(_is_word, cells))
