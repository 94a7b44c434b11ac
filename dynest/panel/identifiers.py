"""Ids and clusters. They are names and not amounts, so 007 is not 7; but 7.0 is."""

import re
from decimal import Decimal

import numpy as np

from dynest.arrays import Array, Ints
from dynest.formula.labels import number_text
from dynest.panel.columns import FileColumns
from dynest.panel.numbers import MISSING
from dynest.panel.source import cell_text
from dynest.spec.data import OTHER_COLUMNS

_WHOLE = re.compile(r"(-?[0-9]+)[.,]0*")
_EXPONENT = re.compile(r"-?[1-9](?:\.[0-9]+)?[eE]\+[0-9]{1,2}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def identifiers(columns: FileColumns, name: str) -> tuple[Array, Ints]:
    """A column's sorted names, and each row's position among them; -1 where it is missing."""
    cells = columns.file.frame[name].listed()
    absent, texts = _missing_words(columns, name), cells.distinct or []
    if all(type(text) is int for text in texts):
        texts = list(map(str, texts))
    elif not all(type(text) is str and text.isdigit() for text in texts):
        texts = _plain(list(map(cell_text, texts)))
    # Kept in the file's order, which is usually sorted already.
    names = dict.fromkeys(text for text in texts if text.casefold() not in absent)
    ids = sorted(sorted(names), key=len)
    rank = {text: number for number, text in enumerate(ids)}
    ranks = np.array([*(rank.get(text, -1) for text in texts), -1])
    return np.array(ids, dtype=object), cells.spread(ranks)


def _plain(texts: list[str]) -> list[str]:
    """Whole numbers without the decimals or the exponent that some program gave them."""
    # Beside 999 or 1.001, the id 1.000 is a thousand.
    is_grouped = any(
        text == "999" or (_GROUPED.fullmatch(text) and not text.endswith("000")) for text in texts
    )

    def plain(text: str) -> str:
        if (whole := _WHOLE.fullmatch(text)) and not (is_grouped and _GROUPED.fullmatch(text)):
            return whole[1]
        if _EXPONENT.fullmatch(text) and (value := Decimal(text)) == int(value):
            return str(int(value))
        return text

    return [text if text.isdigit() else plain(text) for text in texts]


def _missing_words(columns: FileColumns, name: str) -> set[str]:
    """Of the codes given for all columns, a number such as 9 or 99 is somebody's id. An empty list
    for this very column turns off the usual words, so that NA can be Namibia."""
    is_own = any(
        key != OTHER_COLUMNS and columns.find(key) == name for key in columns.section.missing
    )
    codes = columns.declared(name) or frozenset()
    if is_own and not codes:
        return {""}
    words = {code.casefold() for code in codes if isinstance(code, str)}
    numbers = {code for code in codes if not isinstance(code, str) and (is_own or code < 0)}
    return {*MISSING, *words, *map(number_text, numbers)}
