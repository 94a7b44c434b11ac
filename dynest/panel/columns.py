"""A file's columns as numbers or labels, for formulas to name."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dynest.formula.expr import variable
from dynest.formula.labels import label_code
from dynest.formula.resolve import Scalar
from dynest.panel.files import DataFile
from dynest.panel.panel import Column
from dynest.spec.reader import NUMBER

_MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"})
_TRUTH = {"true": 1.0, "false": 0.0}
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?")
_SHIELDED = re.compile(r"'[=+\-@]")


class FileColumns:
    """The scope of formulas over a file. A word in `labels` is never read as missing."""

    def __init__(self, file: DataFile, labels: frozenset[str]) -> None:
        self.file = file
        self.labels = labels
        self._read: dict[str, Column] = {}

    def names(self) -> Iterable[str]:
        return list(self.file.frame.columns)

    def find(self, name: str) -> str | None:
        """The column of this name, in another case if that leaves no doubt."""
        if name in self.file.frame.columns:
            return name
        alike = [other for other in self.names() if other.casefold() == name.casefold()]
        return alike[0] if len(alike) == 1 else None

    def lookup(self, name: str) -> Scalar | None:
        if (found := self.find(name)) is None:
            return None
        column = self[found]
        return Scalar(variable(found), column.labels, column.why_text)

    def __getitem__(self, name: str) -> Column:
        if name not in self._read:
            self._read[name] = self._convert(name)
        return self._read[name]

    def _convert(self, name: str) -> Column:
        series, labelled = self.file.frame[name], self.file.value_labels
        if (
            labelled is not None
            and name in labelled
            and set(labelled[name].dropna()) <= self.labels
        ):
            series = labelled[name]
        if pd.api.types.is_numeric_dtype(series):
            return Column(series.to_numpy(dtype=np.float64, na_value=np.nan))
        position, distinct = pd.factorize(series)
        words = [cell_text(cell) for cell in distinct]
        blank = [word.casefold() in _MISSING and word not in self.labels for word in words]
        present = [word for word, gone in zip(words, blank, strict=True) if not gone]
        comma = self.file.decimal_comma and any("," in word for word in present)
        numbers = [np.nan if b else _number(w, comma) for w, b in zip(words, blank, strict=True)]
        if None not in numbers:
            return Column(np.array([*numbers, np.nan], dtype=np.float64)[position])
        codes = [np.nan if b else label_code(w) for w, b in zip(words, blank, strict=True)]
        odd = numbers.index(None)
        line = self.file.lines[np.argmax(position == odd)]
        why = f"The column '{name}' is text: {self.file.path}:{line} holds '{words[odd]}'."
        return Column(np.array([*codes, np.nan])[position], frozenset(present), why)


def cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(float(cell))
    text = str(cell).strip()
    # dynest writes a quote before text that a spreadsheet would run as a formula.
    return text[1:] if _SHIELDED.match(text) else text


def _number(word: str, decimal_comma: bool) -> float | None:
    word = word.replace("\N{MINUS SIGN}", "-")
    if decimal_comma:
        word = (word.replace(".", "") if _THOUSANDS.fullmatch(word) else word).replace(",", ".")
    return float(word) if NUMBER.fullmatch(word) else _TRUTH.get(word.casefold())
