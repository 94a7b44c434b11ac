"""A file's columns as numbers or labels, for formulas to name."""

import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations, islice

import numpy as np

from dynest.arrays import Flags, Ints
from dynest.faults import Place, listing, refusal
from dynest.formula.expr import variable
from dynest.formula.labels import label_code, number_text
from dynest.formula.resolve import Scalar, resolve
from dynest.formula.syntax import mentioned
from dynest.panel.frame import FileCells
from dynest.panel.numbers import MISSING, as_typed, marks_shown, number
from dynest.panel.panel import Column
from dynest.panel.source import DataFile, cell_text, folded
from dynest.spec.data import OTHER_COLUMNS, Codes, DataSection

_AS_WORDS = " (value labels)"
_SAMPLED_ROWS = 2000
_MOST_READINGS = 256


class FileColumns:
    """The scope of formulas over a file. A word in `labels` is never read as missing. `used` has
    the names that the spec may read."""

    def __init__(
        self,
        file: DataFile,
        labels: frozenset[str],
        used: frozenset[str],
        section: DataSection,
        warn: Callable[[str], None],
    ) -> None:
        self.file, self.labels, self.section, self.warn = file, labels, section, warn
        self._used = frozenset(map(folded, used))
        self._read: dict[str, Column] = {}
        self._switched: frozenset[str] = frozenset()

    def names(self) -> Iterable[str]:
        return list(self.file.frame.columns)

    def find(self, name: str) -> str | None:
        """The column of this name, in another case or spacing if that leaves no doubt."""
        if name in self.file.frame.columns:
            return name
        alike = [other for other in self.names() if other.casefold() == name.casefold()]
        alike = alike or [other for other in self.names() if folded(other) == folded(name)]
        if len(alike) > 1:
            shown = listing([f"'{other}'" for other in alike], between=" and ")
            self.warn(f"'{name}' could mean the columns {shown}, so none was read. Name one.")
        return alike[0] if len(alike) == 1 else None

    def lookup(self, name: str) -> Scalar | None:
        if (found := self.find(name)) is None:
            return None
        if self._has_words(found):
            are_known = (self[found + _AS_WORDS].labels or frozenset()) <= self.labels
            found += _AS_WORDS if are_known != (found in self._switched) else ""
        column = self[found]
        return Scalar(variable(found), column.labels, column.why_text)

    def suit(self, formula: str) -> None:
        """Have each labelled column stand for its codes or its words, as this formula needs."""
        found = {self.find(name) for name in mentioned(formula)}
        labelled = sorted(name for name in found if name and self._has_words(name))
        counts = range(len(labelled) + 1) if labelled else ()
        readings = (frozenset(each) for n in counts for each in combinations(labelled, n))
        for self._switched in islice(readings, _MOST_READINGS):
            if not resolve(formula, self, "file", {})[1]:
                return
        self._switched = frozenset()

    def _has_words(self, name: str) -> bool:
        return self.file.value_labels(name) is not None

    def declared(self, name: str) -> Codes | None:
        """The missing codes that the spec gives for a column."""
        by_column = self.section.missing
        own = [codes for key, codes in by_column.items() if self.find(key) == name]
        return own[0] if own else by_column.get(OTHER_COLUMNS)

    def __getitem__(self, key: str) -> Column:
        if key not in self._read:
            self._read[key] = self._convert(key) if key in self.file.frame else self._words(key)
        return self._read[key]

    def _words(self, key: str) -> Column:
        name = key.removesuffix(_AS_WORDS)
        labelled = self.file.value_labels(name)
        assert labelled is not None
        cells = replace(labelled, values=np.where(np.isnan(self[name].values), -1, labelled.values))
        cells = cells.only(slice(None))
        words, blank = self._cleaned(name, cells.distinct or ())
        return self._text(words, blank, cells, f"The column '{name}' has value labels.")

    def _convert(self, name: str) -> Column:
        cells = self.file.frame[name]
        if cells.distinct is not None:
            return self._from_cells(name, cells)
        values = as_typed(cells.values) if cells.values.dtype == np.float32 else cells.numbers()
        codes = [code for code in self.declared(name) or () if not isinstance(code, str)]
        values = np.where(np.isin(values, codes), np.nan, values) if codes else values
        words = {code.casefold() for code in self.declared(name) or () if isinstance(code, str)}
        if words and (labelled := self.file.value_labels(name)) is not None:
            is_code = [cell_text(cell).casefold() in words for cell in labelled.distinct or ()]
            values = np.where(labelled.spread(np.array([*is_code, False])), np.nan, values)
        return Column(values)

    def _cleaned(self, name: str, cells: Iterable[object]) -> tuple[list[str], Flags]:
        """Each cell's text, spelled as the spec spells it, and whether it is missing."""
        spelled = {unicodedata.normalize("NFC", label): label for label in self.labels}
        words = [spelled.get(word, word) for word in map(cell_text, cells)]
        codes = {
            code.casefold() if isinstance(code, str) else number_text(code)
            for code in self.declared(name) or ()
        }
        blank = [
            word.casefold() in codes or (word.casefold() in MISSING and word not in self.labels)
            for word in words
        ]
        return words, np.array(blank, dtype=bool)

    def _from_cells(self, name: str, column: FileCells) -> Column:
        position, cells = column.values, column.distinct or []
        words, blank = self._cleaned(name, cells)
        # A workbook's or a Parquet file's own numbers have no marks to doubt.
        present = np.flatnonzero(~blank).tolist()
        typed = {n: words[n] for n in present if isinstance(cells[n], str)}
        mark, doubtful = self._decimal_mark(name, typed)
        values = np.full(len(words) + 1, np.nan)
        for n in present:
            value = number(words[n], mark if n in typed else ".")
            if value is None:
                value = number(words[n], "," if mark == "." else ".")
                if value is not None and self.section.decimal and words[n] not in self.labels:
                    place = Place(str(self.file.path), self._line(position, n))
                    message = (
                        f"'{name}' holds '{words[n]}', which goes against the data's 'decimal'"
                    )
                    raise refusal(message, place)
            if value is None or n == doubtful or ("," in words[n] and words[n] in self.labels):
                line = self._line(position, n)
                why = f"The column '{name}' is text: {self.file.path}:{line} holds '{words[n]}'"
                return self._text(words, blank, column, why + self._advice(words[n]))
            values[n] = value
        codes = [code for code in self.declared(name) or () if not isinstance(code, str)]
        return Column(column.spread(np.where(np.isin(values, codes), np.nan, values)))

    def _line(self, position: Ints, cell: int) -> int:
        return int(self.file.lines[np.argmax(position == cell)])

    def _advice(self, word: str) -> str:
        point, comma = number(word, "."), number(word, ",")
        if point is not None and comma is not None:
            return (
                f", which may be {number_text(point)} or {number_text(comma)}. Set 'decimal' "
                "under 'data' to point or comma."
            )
        if point is not None or comma is not None:
            return "."
        return ". If that means missing, list it as 'missing' under 'data'."

    def _decimal_mark(self, name: str, typed: dict[int, str]) -> tuple[str, int | None]:
        """The mark for words such as 1,234; and the first of them if nothing settles it."""
        if self.section.decimal is not None:
            return self.section.decimal, None
        unsure = (n for n, word in typed.items() if word[-4:-3] in (".", ","))
        first = next((n for n in unsure if _has_two_readings(typed[n])), None)
        if first is None:
            return ".", None
        word, own = typed[first], marks_shown(typed.values())
        shown = own or self._marks_in_use
        if len(own) > 1 or (len(shown) != 1 and "," in word and self.file.separator != ";"):
            return ".", first
        mark = next(iter(shown)) if len(shown) == 1 else word[-4]
        is_odd = "." in word and (mark == "," or (not shown and self.file.separator == ";"))
        # Other columns have no say, but may give cause to ask.
        if not own and (is_odd or (not shown and self._marks_in(self.names()) - {mark})):
            self.warn(
                f"In the column '{name}', {word} was read as {number(word, mark):g}. To confirm "
                "or change that, set 'decimal' under 'data' to point or comma."
            )
        return mark, None

    @cached_property
    def _marks_in_use(self) -> set[str]:
        return self._marks_in(name for name in self.names() if folded(name) in self._used)

    def _marks_in(self, names: Iterable[str]) -> set[str]:
        keys = {folded(self.section.id or "id"), folded(self.section.cluster or "")}
        sample = (
            self.file.frame[x].only(slice(_SAMPLED_ROWS)) for x in names if folded(x) not in keys
        )
        cells = [
            cell
            for x in sample
            for cell in (x.values.tolist() if x.distinct is None else x.distinct)
        ]
        if self.file.separator is not None:  # in text, a fraction was typed with a point
            cells = [repr(cell) if isinstance(cell, float) and cell % 1 else cell for cell in cells]
        return marks_shown({cell_text(cell) for cell in cells if isinstance(cell, str)})

    @staticmethod
    def _text(words: list[str], blank: Flags, cells: FileCells, why: str) -> Column:
        codes = np.where(blank, np.nan, [label_code(word) for word in words])
        present = frozenset(word for word, gone in zip(words, blank, strict=True) if not gone)
        return Column(cells.spread(np.append(codes, np.nan)), present, why)


def _has_two_readings(word: str) -> bool:
    return None not in (number(word, "."), number(word, ","))
