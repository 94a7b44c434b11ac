"""Find the distinct fields in each column of a text without quotes, if all are short.

Up to eight bytes of a field are read as one whole number, so no field becomes a Python object, and
each distinct one is parsed only once. That is what suits discrete data.
"""

from collections.abc import Iterator

import numpy as np

from dynest.arrays import Array, Ints
from dynest.panel.frame import FileCells

_MOST_BYTES = 24
_USUAL_DISTINCT = 1024
_MASKS = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype=np.uint64)


def distinct_fields(text: bytes, separator: str, width: int) -> Iterator[FileCells] | None:
    """By column, with leading spaces kept. None unless each line has `width` short fields."""
    if b'"' in text or separator == " " or not separator.isascii() or len(text) >= 2**31:
        return None
    padded = text + bytes(_MOST_BYTES + 8)
    codes = np.frombuffer(padded, np.uint8)
    is_end = codes == ord("\n")
    count = np.count_nonzero(is_end)
    is_end |= codes == ord(separator)
    ends = np.flatnonzero(is_end)
    if len(ends) != count * width or not (codes[ends[width - 1 :: width]] == ord("\n")).all():
        return None
    # Each field lies between two of these, which are on (column, row).
    marks = np.empty((width + 1, count), dtype=np.int32)
    marks[1:] = ends.reshape(count, width).T
    marks[0, 0], marks[0, 1:] = -1, marks[-1, :-1]
    lengths = marks[1:] - marks[:-1]
    lengths -= 1
    if lengths.max() > _MOST_BYTES:
        return None
    eights: Array = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    return (
        _column(text, eights, np.add(marks[n], 1, dtype=np.intp), lengths[n]) for n in range(width)
    )


def _column(text: bytes, eights: Array, starts: Ints, lengths: Ints) -> FileCells:
    import pandas as pd

    def part(offset: int) -> Array:
        found = eights[offset:][starts]
        found &= _MASKS.take(lengths - offset, mode="clip")
        return found

    position, keys = pd.factorize(part(0), size_hint=_USUAL_DISTINCT)
    for offset in range(8, lengths.max(), 8):
        position, keys = pd.factorize(pd.factorize(part(offset))[0] * len(keys) + position)
    # Positions are numbered as they first appear.
    position = position.astype(np.min_scalar_type(-len(keys)))
    rows = np.searchsorted(
        np.maximum.accumulate(position), np.arange(len(keys), dtype=position.dtype)
    )
    spans = zip(starts[rows].tolist(), lengths[rows].tolist(), strict=True)
    return FileCells(position, [text[at : at + size].decode() for at, size in spans])
