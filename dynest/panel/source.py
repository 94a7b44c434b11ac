"""A data file as it was read, and what its reader is told beforehand."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dynest.arrays import Ints
from dynest.faults import Place, refusal
from dynest.panel.frame import FileCells, Frame
from dynest.spec.data import DataSection

_WORD_BREAK = re.compile(r"[\s_.\-]+")
_SHIELDED = re.compile(r"'[=+\-@]")
_UNSEEN = dict.fromkeys(map(ord, "\0\N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"))


@dataclass(frozen=True)
class DataFile:
    path: Path
    frame: Frame
    lines: Ints
    digest: str = ""
    separator: str | None = None
    value_labels: Callable[[str], FileCells | None] = lambda _: None
    """A column's codes as the words that the file gives them."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Request:
    """`names` are the columns that the spec could use, and `labels` the words that it knows."""

    path: Path
    section: DataSection
    names: frozenset[str]
    labels: frozenset[str]

    def place(self, line: int = 0) -> Place:
        return Place(str(self.path), line)

    def recognised(self, cells: Iterable[str]) -> int:
        return len(self._folded.intersection(map(folded, cells)))

    @cached_property
    def _folded(self) -> frozenset[str]:
        return frozenset(map(folded, self.names))


def folded(name: str) -> str:
    """What is left of a column's name once case and the way of parting words are set aside."""
    return _WORD_BREAK.sub("_", unicodedata.normalize("NFKC", name).casefold().strip())


def cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(float(cell))
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_UNSEEN))
    text = text.strip()
    # dynest writes a quote before text that a spreadsheet would run as a formula.
    return text[1:] if _SHIELDED.match(text) else text


def column_names(header: Sequence[object], place: Place) -> list[str]:
    names = ["" if name is None or name != name else cell_text(name) for name in header]
    for name, count in Counter(names).items():
        if name and count > 1:
            raise refusal(f"the column '{name}' appears {count} times in the header", place)
    return [name or f"(column {position + 1})" for position, name in enumerate(names)]
