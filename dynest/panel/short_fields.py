"""Find the distinct fields in each column of a text without quotes, if all are short.

Up to eight bytes of a field are read as one whole number, so no field becomes a Python object, and
each distinct one is parsed only once. That is what suits discrete data.
"""

from collections.abc import Iterator

import numpy as np

from dynest.arrays import Array, Ints
from dynest.panel.frame import FileCells, narrowed

_MOST_BYTES = 24
_MASKS = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype=np.uint64)


def distinct_fields(text: bytes, separator: str, width: int) -> Iterator[FileCells] | None:
    """By column, with leading spaces kept. None unless each line has `width` short fields."""
    if b'"' in text or separator == " " or not separator.isascii():
        return None
    padded = text + bytes(_MOST_BYTES + 8)
    codes = np.frombuffer(padded, np.uint8)
    is_end = codes == ord("\n")
    ends, count = np.flatnonzero(is_end | (codes == ord(separator))), np.count_nonzero(is_end)
    if len(ends) != count * width or not is_end[ends[width - 1 :: width]].all():
        return None
    starts = np.append(0, ends[:-1] + 1)
    if (lengths := ends - starts).max() > _MOST_BYTES:
        return None
    eights: Array = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    return (_column(text, eights, starts[n::width], lengths[n::width]) for n in range(width))


def _column(text: bytes, eights: Array, starts: Ints, lengths: Ints) -> FileCells:
    import pandas as pd

    position, keys = pd.factorize(eights[starts] & _MASKS.take(lengths, mode="clip"))
    for offset in range(8, lengths.max(), 8):
        more = eights[starts + offset] & _MASKS.take(lengths - offset, mode="clip")
        position, keys = pd.factorize(pd.factorize(more)[0] * len(keys) + position)
    rows = np.empty(len(keys), dtype=np.int64)
    rows[position] = np.arange(len(position))
    spans = zip(starts[rows].tolist(), lengths[rows].tolist(), strict=True)
    return FileCells(narrowed(position), [text[at : at + size].decode() for at, size in spans])
