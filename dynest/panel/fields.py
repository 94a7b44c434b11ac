"""Turn the checked rows of a delimited text into columns.

A column is of numbers if every field that is not missing is one, and otherwise of words. A short
text is parsed by Python's own reader, which takes less time than importing pandas. A long one is
parsed in pieces: by their distinct fields where those are few, and otherwise by pandas.
"""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynest.panel.blockwise import of_each, release_freed_memory
from dynest.panel.frame import FileCells, Frame, narrowed
from dynest.panel.short_fields import distinct_fields

MOST_SHORT_BYTES = 500_000
_SAMPLED_BYTES = 500_000
_MOST_DISTINCT = 0.03
"""Of the fields. Python parses a number some twenty times more slowly than pandas."""
_WHOLE = re.compile(r"-?[0-9]{1,15}")
_NUMBER = re.compile(
    r"\s*[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?\s*|[-+]?inf(?:inity)?", re.I | re.A
)


def csv_reader(texts: Iterable[str], separator: str) -> Any:
    return csv.reader(texts, delimiter=separator, skipinitialspace=True)


@dataclass(frozen=True)
class Fields:
    """`missing` has each column's name, and its words for a blank. Those in `as_words` are never
    taken for numbers."""

    separator: str
    missing: Mapping[str, frozenset[str]]
    as_words: frozenset[str]

    def parsed(self, content: bytes, pieces: Sequence[slice]) -> Frame:
        """The `pieces` of the content follow each other, and each is of whole rows."""
        if pieces[-1].stop - pieces[0].start <= MOST_SHORT_BYTES:
            return self._short(content[pieces[0].start : pieces[-1].stop])
        return self._long(content, pieces)

    def _short(self, text: bytes) -> Frame:
        width = len(self.missing)
        # A quote that is never closed takes in the added line, and so shows as a lost row.
        *rows, _ = csv_reader(io.StringIO(text.decode() + "\n", newline="\n"), self.separator)
        rows = [row if len(row) == width else (row + [""] * width)[:width] for row in rows]
        by_name = zip(self.missing, zip(*rows, strict=True) if rows else [()] * width, strict=True)
        columns = {name: self._typed(fields, name, self.as_words) for name, fields in by_name}
        return Frame(columns, len(rows))

    def _typed(self, fields: Sequence[str], name: str, as_words: frozenset[str]) -> FileCells:
        cells = FileCells.of_words(fields, self.missing[name])
        if name in as_words or not all(map(_NUMBER.fullmatch, words := cells.distinct or [])):
            return cells
        if not cells.is_blank.any() and all(map(_WHOLE.fullmatch, words)):
            return FileCells(narrowed(np.array([*map(int, words)], dtype=np.int64))[cells.values])
        return FileCells(cells.spread(np.array([*map(float, words), np.nan])))

    def _long(self, content: bytes, pieces: Sequence[slice]) -> Frame:
        """pandas holds all of a text's fields at once, and works on one thread. Where a column is
        of numbers in some pieces only, all are parsed again."""
        end = content.rfind(b"\n", pieces[0].start, pieces[0].start + _SAMPLED_BYTES) + 1
        sample = self._by_distinct(content[pieces[0].start : end], self.as_words) if end else None
        as_words, parts = self.as_words, [sample] if sample else []

        def parsed(piece: slice) -> Frame:
            found = sample and self._by_distinct(content[piece], as_words)
            return found or self._by_pandas(content[piece], as_words)

        while True:
            as_words |= {name for x in parts for name in x.columns if x[name].distinct is not None}
            parts = of_each([*pieces], parsed)
            if all(len({x[name].distinct is None for x in parts}) == 1 for name in self.missing):
                break
        size = sum(map(len, parts))
        columns = {
            name: FileCells.stacked([x.columns.pop(name) for x in parts]) for name in self.missing
        }
        release_freed_memory()
        return Frame(columns, size)

    def _by_distinct(self, text: bytes, as_words: frozenset[str]) -> Frame | None:
        """None if that would not pay."""
        if (found := distinct_fields(text, self.separator, len(self.missing))) is None:
            return None
        columns, count, size = {}, 0, 0
        for name, fields in zip(self.missing, found, strict=True):
            words, size = [word.lstrip(" ") for word in fields.distinct or ()], len(fields.values)
            count += len(words) * (name not in as_words)
            if count > _MOST_DISTINCT * size * len(self.missing):
                return None
            cells = self._typed(words, name, as_words)
            columns[name] = FileCells(narrowed(cells.values).take(fields.values), cells.distinct)
        return Frame(columns, size)

    def _by_pandas(self, text: bytes, as_words: frozenset[str]) -> Frame:
        import pandas as pd

        # From 3.1 pandas reads every digit unasked, and warns of the option.
        is_old = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
        header = self.separator.join("x" * len(self.missing)).encode() + b"\n"
        table = pd.read_csv(
            io.BytesIO(header + text),
            sep=self.separator,
            header=0,
            names=list(self.missing),
            usecols=range(len(self.missing)),
            index_col=False,
            dtype=dict.fromkeys(as_words, object),
            keep_default_na=False,
            na_values={name: list(words) for name, words in self.missing.items()},
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            **({"float_precision": "round_trip"} if is_old else {}),
        )
        return Frame.of(table)
