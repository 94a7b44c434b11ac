"""Labels as numbers, so that every array is of floats."""

import hashlib
from collections.abc import Iterable

import numpy as np

from dynest.arrays import Array, Floats


def label_code(label: str) -> float:
    """A whole number made from the text alone: specs and files agree with no shared table."""
    digest = hashlib.blake2b(label.encode(errors="replace"), digest_size=7).digest()
    return float(int.from_bytes(digest, "little") >> 4)


def number_text(value: float) -> str:
    return f"{value:.12g}"


def decode_labels(codes: Floats, labels: Iterable[str]) -> Array:
    """The text of each code, with None for NaN."""
    names = {label_code(label): label for label in labels}
    position = np.searchsorted(distinct := np.unique(codes), codes)
    return np.array([names.get(code) for code in distinct.tolist()], dtype=object)[position]
