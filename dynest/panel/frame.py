"""A file's table as it was read: each column as numbers, or as its distinct cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.panel.blockwise import joined

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class FileCells:
    """Numbers of any type, with NaN for a blank. Or positions among the `distinct` cells, which
    are in the order of their first rows, with -1 for a blank."""

    values: Array
    distinct: list[Any] | None = None

    @classmethod
    def of_series(cls, series: "pd.Series") -> "FileCells":
        import pandas as pd

        if not pd.api.types.is_numeric_dtype(series):
            try:
                position, distinct = pd.factorize(series)
            except TypeError:  # Parquet's lists and records
                position, distinct = pd.factorize(series.map(str, na_action="ignore"))
            return cls(narrowed(position), distinct.tolist())
        if isinstance(series.dtype, np.dtype):
            return cls(narrowed(series.to_numpy()))
        if pd.api.types.is_integer_dtype(series) and (series.abs() >= 2**53).any():
            return cls.of_series(series.astype(object))  # such ids would lose digits as floats
        kind = np.float32 if str(series.dtype) == "Float32" else np.float64
        return cls(series.to_numpy(dtype=kind, na_value=np.nan))

    @classmethod
    def of_words(cls, words: Sequence[str], missing: frozenset[str]) -> "FileCells":
        distinct = [word for word in dict.fromkeys(words) if word not in missing]
        rank = dict.fromkeys(missing, -1) | {word: n for n, word in enumerate(distinct)}
        return cls(np.fromiter(map(rank.__getitem__, words), np.int32, len(words)), distinct)

    @classmethod
    def stacked(cls, parts: Sequence["FileCells"]) -> "FileCells":
        """All are of numbers, or none."""
        if parts[0].distinct is None:
            return cls(np.concatenate([part.values for part in parts]))
        rank: dict[Any, int] = {}
        positions = []
        for part in parts:
            ranks = [rank.setdefault(cell, len(rank)) for cell in part.distinct or ()]
            positions.append(part.spread(narrowed(np.array([*ranks, -1]))))
        return cls(np.concatenate(positions), list(rank))

    @property
    def is_blank(self) -> Flags:
        return np.isnan(self.values) if self.distinct is None else self.values < 0

    def listed(self) -> "FileCells":
        """With distinct cells, even if they are numbers."""
        if self.distinct is not None:
            return self
        # An id's rows mostly follow each other.
        heads = np.flatnonzero(
            np.append(True, self.values[1:] != self.values[:-1])[: len(self.values)]
        )
        distinct, first, position = np.unique(self.values[heads], True, True)
        order = np.argsort(first[distinct == distinct])  # NaN is last, and stays -1
        position, distinct = np.append(np.argsort(order), -1)[position], distinct[order]
        lengths = np.diff(heads, append=len(self.values))
        return FileCells(np.repeat(narrowed(position), lengths), distinct.tolist())

    def spread(self, table: Array) -> Array:
        """By row, from an entry for each distinct cell and a last one for the blanks."""
        return joined(len(self.values), lambda rows: table.take(self.values[rows]))

    def numbers(self) -> Floats:
        if self.values.dtype == np.float64:
            return self.values
        return joined(len(self.values), lambda rows: self.values[rows].astype(np.float64))

    def mapped(self, function: Callable[[Any], Any]) -> "FileCells":
        """With each cell replaced by the function's value."""
        own = self.listed()
        return FileCells(own.values, [function(cell) for cell in own.distinct or ()])

    def only(self, kept: Flags | slice) -> "FileCells":
        if self.distinct is None:
            return FileCells(self.values[kept])
        positions = self.values[kept]
        used, first = np.unique(positions, return_index=True)
        used = used[np.argsort(first)]
        used, rank = used[used >= 0], np.full(len(self.distinct) + 1, -1)
        rank[used] = np.arange(len(used))
        return FileCells(narrowed(rank)[positions], [self.distinct[n] for n in used.tolist()])

    def cell(self, row: int) -> Any:
        """Empty text for a blank."""
        value = self.values[row].item()
        if self.distinct is None:
            return "" if value != value else value
        return "" if value < 0 else self.distinct[value]


@dataclass(frozen=True)
class Frame:
    columns: dict[str, FileCells]
    size: int

    @classmethod
    def of(cls, table: "pd.DataFrame") -> "Frame":
        return cls({name: FileCells.of_series(table[name]) for name in table.columns}, len(table))

    def __len__(self) -> int:
        return self.size

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> FileCells:
        return self.columns[name]

    def only(self, kept: Flags) -> "Frame":
        return Frame({name: x.only(kept) for name, x in self.columns.items()}, int(kept.sum()))


def narrowed(numbers: Array) -> Ints:
    """Signed whole numbers in the smallest type that holds them. Others stay as they are."""
    if numbers.dtype.kind != "i" or not len(numbers):
        return numbers
    least = min(int(numbers.min()), -1 - int(numbers.max()), -1)
    return numbers.astype(np.min_scalar_type(least))
