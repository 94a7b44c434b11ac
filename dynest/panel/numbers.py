"""Numbers as people type them: decimal commas, grouped thousands, and words for true or missing."""

import re
import string
import unicodedata
from collections.abc import Iterable

import numpy as np

from dynest.arrays import Array, Floats

MISSING = frozenset(
    {"", ".", "na", "n/a", "#n/a", "#na", "#nv", "nan", "null", "<na>"}
    | {f".{letter}" for letter in string.ascii_lowercase}
)
_TRUTH = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero"], 1.0),
    **dict.fromkeys(["false", "falsch", "faux", "falso"], 0.0),
}
_PLAIN = re.compile(r"[-+]?[0-9]+(?:[eE][-+]?[0-9]+)?")
_DASHES = str.maketrans("\N{MINUS SIGN}\N{EN DASH}’", "--'")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{group} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?"
    bare = rf"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return re.compile(rf"[-+]?(?:{bare}|{grouped})")


_WRITTEN = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def number(word: str, mark: str) -> float | None:
    """The word's value if `mark` is the decimal mark."""
    if _PLAIN.fullmatch(word):
        return float(word)
    if not word.isascii():
        # Only widths and spaces: a footnote's raised digit is no digit of the number.
        word = "".join(
            unicodedata.normalize("NFKC", c) if c.isspace() or c > "\uff00" else c for c in word
        ).translate(_DASHES)
    if _WRITTEN[mark].fullmatch(word):
        return float(word.translate(_TO_PLAIN[mark]))
    return _TRUTH.get(word.casefold())


def is_number(word: str) -> bool:
    return number(word, ".") is not None or number(word, ",") is not None


def marks_shown(words: Iterable[str]) -> set[str]:
    """The decimal marks that some word cannot be read without. 1,234 shows neither."""
    shown = set()
    for word in words:
        point, comma = number(word, "."), number(word, ",")
        if (point is None) != (comma is None):
            shown.add("." if comma is None else ",")
    return shown


@np.errstate(all="ignore")
def as_typed(single: Array) -> Floats:
    """Single-precision numbers as the shortest decimals that give them, so that 0.1 is 0.1."""
    values = single.astype(np.float64)
    places = -np.floor(np.log10(np.abs(values)))
    for digits in (8, 7, 6):
        scale = 10.0 ** np.clip(places + digits - 1, 0, 22)
        short = np.round(single.astype(np.float64) * scale) / scale
        values = np.where(short.astype(np.float32) == single, short, values)
    return values
