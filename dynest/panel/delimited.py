"""Read text whose fields are parted by commas, semicolons, tabs or bars."""

import csv
import io
import re
import string
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from dynest.arrays import Ints
from dynest.faults import counted, refusal
from dynest.panel import layout
from dynest.panel.blockwise import of_each
from dynest.panel.fields import Fields, csv_reader
from dynest.panel.frame import Frame
from dynest.panel.numbers import is_number
from dynest.panel.source import DataFile, Request, cell_text, column_names, folded
from dynest.runtime.files import decode
from dynest.runtime.threads import blocks

_SEPARATORS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.I)
_BLOCK = 1 << 22
_WORDS_AT_ONCE, _FEWEST_LINES = 500_000, 10_000
_USUAL_MISSING = {
    ".",
    "NA",
    "N/A",
    "#N/A",
    "NaN",
    "nan",
    *(f".{c}" for c in string.ascii_lowercase),
}


class _Lines:
    """UTF-8 text by the line, without a Python object for each. Positions count from 0."""

    def __init__(self, content: bytes) -> None:
        self.content = content if content.endswith(b"\n") else content + b"\n"
        self._codes = np.frombuffer(self.content, np.uint8)
        kind = np.int32 if len(self.content) < 2**31 else np.int64

        def ends(part: slice) -> Ints:
            return (np.flatnonzero(self._codes[part] == ord("\n")) + (part.start + 1)).astype(kind)

        found = of_each(blocks(len(self.content), _BLOCK), ends)
        self.starts = np.concatenate([np.zeros(1, kind), *found])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def between(self, start: int, stop: int) -> bytes:
        return self.content[self.starts[start] : self.starts[stop]]

    def texts(self, start: int, stop: int) -> Iterator[str]:
        return (self.between(n, n + 1).decode() for n in range(start, min(stop, len(self))))

    def rows(self, start: int, stop: int, separator: str) -> list[list[str]]:
        """Line by line, so that a stray quote in a title takes in nothing."""
        return [_cells(text, separator) for text in self.texts(start, stop)]

    def counts(self, character: str) -> Ints:
        def counts(rows: slice) -> Ints:
            starts = self.starts[rows.start : rows.stop + 1]
            found = np.flatnonzero(self._codes[starts[0] : starts[-1]] == ord(character))
            starts, (each, left) = starts - starts[0], divmod(len(found), len(starts) - 1)
            # Mostly every line has as many, which needs no search.
            is_even = each and not left and (found[::each] >= starts[:-1]).all()
            if is_even and (found[each - 1 :: each] < starts[1:]).all():
                return np.full(len(starts) - 1, each, dtype=np.int32)
            return np.diff(np.searchsorted(found, starts)).astype(np.int32)

        lines = _BLOCK // 4 * len(self) // len(self.content)
        return np.concatenate(of_each(blocks(len(self), lines), counts))


def read_delimited(content: bytes, request: Request) -> DataFile:
    content, warnings = _as_utf8(content, request)
    if not content or content.isspace():
        raise refusal("the data file is empty", request.place())
    lines = _Lines(content)
    leading = content.count(b"\n", 0, len(content) - len(content.lstrip()))
    searched = max(leading + layout.SEARCHED, request.section.header or 0)
    separator = _separator(lines, searched, request)
    top = lines.rows(0, searched, separator)
    if not any(map(any, top)):
        raise refusal("the data file is empty", request.place())
    if _DECLARED.fullmatch(next(lines.texts(0, 1))):
        top[0] = []
    at = layout.header_position(top, request)
    warnings += layout.titles_left_out(request, top[:at])
    reader = csv_reader(lines.texts(at, at + layout.SEARCHED), separator)
    names = column_names(next(reader), request.place(at + 1))
    start, stop = at + reader.line_num, len(lines)

    under = lines.rows(start, start + layout.SEARCHED, separator)
    if under and layout.is_units(under[0], under[1:], request):
        warnings += layout.left_out(request, under[:1], start + 1, "of units or descriptions")
        start += 1
    filled = len(lines) - content.count(b"\n", _end_of(content, b"\n " + separator.encode()) + 1)
    first = max(start, min(filled, stop) - 2 * layout.SEARCHED - (request.section.footer or 0))
    ending = lines.rows(first, stop, separator)
    length = layout.footer_length(ending, len(names), request)
    # An odd count means that the lines end a quoted field of the last row.
    if request.section.footer or lines.between(stop - length, stop).count(b'"') % 2 == 0:
        stop -= length
        warnings += layout.footer_left_out(request, ending[stop - first :], stop + 1)

    frame, numbers = _Body(lines, start, stop, separator, names, request).read()
    if len(names) == 1 and len(numbers) and np.ptp(numbers) >= len(numbers):
        empty = counted(int(np.ptp(numbers)) + 1 - len(numbers), "empty line")
        warnings.append(f"{request.path}: left out {empty}. Write NA for a missing value.")
    return DataFile(request.path, frame, numbers, separator=separator, warnings=(*warnings,))


def _as_utf8(content: bytes, request: Request) -> tuple[bytes, list[str]]:
    encoding = request.section.encoding
    if encoding is None and content.isascii() and b"\0" not in content:
        if b"\r" in content:
            content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return content, []
    text, warning = decode(content, request.path, encoding, "set 'encoding' under 'data'")
    return text.replace("\0", "").encode(), [warning] if warning else []


def _end_of(content: bytes, blanks: bytes) -> int:
    """Its length without trailing blanks, found without copying a long text."""
    start = max(len(content) - _BLOCK, 0)
    kept = len(content[start:].rstrip(blanks))
    return start + kept if kept else len(content.rstrip(blanks))


def _cells(text: str, separator: str) -> list[str]:
    return [cell_text(cell) for cell in next(csv_reader([text.rstrip("\n")], separator), [])]


def _separator(lines: _Lines, searched: int, request: Request) -> str:
    section = request.section
    if section.separator is not None:
        return section.separator
    if (declared := _DECLARED.fullmatch(next(lines.texts(0, 1)))) and declared[1] in _SEPARATORS:
        return declared[1]

    top = lines.between(0, min(searched, len(lines)))

    def merit(separator: str) -> tuple[int, int]:
        if separator.encode() not in top and b"," in top and section.decimal != ",":
            return 0, 0
        rows = lines.rows(0, searched, separator)
        header = rows[layout.header_position(rows, request)] if any(map(any, rows)) else []
        return request.recognised(header), len(header)

    # A tie means one column, in which a declared decimal comma must not part fields.
    return max(_SEPARATORS[::-1] if section.decimal == "," else _SEPARATORS, key=merit)


class _Body:
    """The lines under the header. pandas would pad or cut a row in silence, so each is checked."""

    def __init__(
        self, lines: _Lines, start: int, stop: int, separator: str, names: list[str], of: Request
    ) -> None:
        self.lines, self.start, self.stop = lines, start, stop
        self.separator, self.names, self.request = separator, names, of
        self.span = (int(lines.starts[start]), int(lines.starts[stop]))
        self.has_quotes = lines.content.find(b'"', *self.span) >= 0

    @property
    def content(self) -> bytes:
        return self.lines.between(self.start, self.stop)

    def read(self) -> tuple[Frame, Ints]:
        edges, widths = self.records()
        for row in np.flatnonzero(widths != len(self.names)):
            self.check_width(self.cells(edges[row], edges[row + 1]), int(edges[row]) + 1)
        frame = self.parsed(edges)
        if len(frame) != len(widths):
            hint = 'Look for a stray ", or a line break inside a field.'
            raise refusal("the rows cannot be told apart", self.request.place(), hint)
        # A line of spaces or tabs can leave text in the first column, and nowhere else.
        kept = np.zeros(len(frame), dtype=bool)
        for name in self.names[1:] or self.names:
            kept |= ~frame[name].is_blank
        for row in np.flatnonzero(~kept):
            kept[row] = any(self.cells(edges[row], edges[row + 1]))
        return (frame, edges[:-1] + 1) if kept.all() else (frame.only(kept), edges[:-1][kept] + 1)

    def cells(self, start: int, stop: int) -> list[str]:
        return _cells(self.lines.between(start, stop).decode(), self.separator)

    def records(self) -> tuple[Ints, Ints]:
        """The line on which each record starts, then the end; and the fields of each."""
        separators = self.lines.counts(self.separator)
        if not self.has_quotes and self.separator != " ":
            edges = np.arange(self.start, self.stop + 1, dtype=self.lines.starts.dtype)
            return edges, separators[self.start : self.stop] + 1
        reader = csv_reader(io.TextIOWrapper(io.BytesIO(self.content), "utf-8"), self.separator)
        found, count = np.zeros((2, self.stop - self.start + 1), dtype=np.int64), 0
        ends, widths = found
        try:
            for count, fields in enumerate(reader, start=1):
                ends[count], widths[count] = reader.line_num, len(fields)
        except csv.Error:
            self.refuse_quote(self.start + int(ends[count]))
        edges = self.start + ends[: count + 1]
        for row in np.flatnonzero(np.diff(edges) > 1):
            own = separators[edges[row] : edges[row + 1]]
            if (own >= len(self.names) - 1).sum() > 1:
                self.refuse_quote(int(edges[row]))
        return edges, widths[1 : count + 1]

    def refuse_quote(self, line: int) -> None:
        message = "a quote that opens in this row takes in the rows after it"
        raise refusal(message, self.request.place(line + 1), "Close the quote, or remove it.")

    def check_width(self, cells: list[str], line: int) -> None:
        width = len(self.names)
        if not any(cells[width if len(cells) > width else 0 :]):
            return
        hint = (
            "Each line under the header must be a full row. Under 'data', 'header' gives the "
            "header's line, 'footer' the number of notes at the end, and 'separator' what parts "
            "the fields."
        )
        if len(cells) > width and self.separator == "," and sum(map(is_number, cells)) > 1:
            hint = "If a number holds a comma, put it in quotes or part the fields by semicolons."
            hint = hint if width > 1 else "If these are decimal commas, set 'decimal: comma'."
        message = f"this row has {counted(len(cells), 'field')} but the header has {width}"
        raise refusal(message, self.request.place(line), hint)

    def parsed(self, edges: Ints) -> Frame:
        section, names = self.request.section, self.names
        keys = {folded(section.id or "id"), folded(section.cluster or "")}
        ids = [name for name in names if folded(name) in keys]
        # Where a point may part thousands, the words themselves are needed to decide.
        comma = rb'"[-+0-9. ]*[0-9],[0-9]+"' if self.separator == "," else rb"[0-9],[0-9]"
        is_doubtful = self.separator == ";" or section.decimal == ","
        top = self.lines.content[self.span[0] : min(self.span[0] + _BLOCK, self.span[1])]
        is_doubtful = is_doubtful or re.search(comma, top) is not None
        usual = frozenset({"", *(_USUAL_MISSING - self.request.labels)})
        missing = {name: frozenset([""]) if name in ids else usual for name in names}
        fields = Fields(self.separator, missing, frozenset(names if is_doubtful else ids))
        size = max(_WORDS_AT_ONCE // len(names), _FEWEST_LINES)
        cuts = self.lines.starts[np.append(edges[:-1:size], self.stop)].tolist()
        pieces = [slice(*pair) for pair in pairwise(cuts)] or [slice(0, 0)]
        return fields.parsed(self.lines.content, pieces)
