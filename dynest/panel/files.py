"""Read a data file of any supported type into a frame, keeping each row's line number."""

import csv
import gzip
import hashlib
import io
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dynest.arrays import Ints
from dynest.faults import InputError, Place, counted, refusal
from dynest.runtime.files import decode, read_bytes

_SEPARATORS = ",;\t|"
# From 3.1 pandas reads every digit unasked, and warns of the option.
_OLD_PANDAS = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


@dataclass(frozen=True)
class DataFile:
    path: Path
    digest: str
    frame: pd.DataFrame
    lines: Ints
    decimal_comma: bool = False
    value_labels: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()


def read_file(path: Path, named_at: Place | None, id_column: str) -> DataFile:
    content = read_bytes(path, "data file", named_at)
    digest = hashlib.sha256(content).hexdigest()
    if content[:2] == b"\x1f\x8b":
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise refusal(f"cannot unpack the file: {error}", Place(str(path))) from None
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    reader = _BINARY_READERS.get(suffix)
    try:
        if reader is None:
            return _read_text(path, digest, content, id_column)
        return reader(path, digest, io.BytesIO(content))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise refusal(f"cannot read the file: {reason}", Place(str(path))) from None


def _read_text(path: Path, digest: str, content: bytes, id_column: str) -> DataFile:
    text, warning = decode(content, path)
    body = text.lstrip("\n")
    skipped = len(text) - len(body)
    first_line = body[: body.find("\n")] if "\n" in body else body
    if not first_line.strip():
        raise refusal("the data file is empty", Place(str(path)))
    separator = max(_SEPARATORS, key=first_line.count)
    header = next(csv.reader([first_line], delimiter=separator, skipinitialspace=True))
    names = _column_names(header, Place(str(path), skipped + 1))
    lines = _row_lines(body, separator, len(names), Place(str(path), skipped))
    frame = pd.read_csv(
        io.StringIO(body),
        sep=separator,
        header=0,
        names=names,
        usecols=range(len(names)),
        index_col=False,
        dtype={name: object for name in names if name.casefold() == id_column.casefold()},
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
        **_EXACT_FLOATS,
        low_memory=False,
    )
    frame, lines = _without_blank_rows(frame, lines[: len(frame)])
    return DataFile(
        path, digest, frame, lines, separator == ";", None, (warning,) if warning else ()
    )


def _row_lines(text: str, separator: str, width: int, above: Place) -> Ints:
    """The line of each row. pandas would pad a short row in silence, so widths are checked."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    next(reader)
    lines = []
    for fields in reader:
        lines.append(above.line + reader.line_num)
        if len(fields) != width and "".join(fields[width if len(fields) > width else 0 :]).strip():
            raise refusal(
                f"this row has {counted(len(fields), 'field')} but the header has {width}",
                Place(above.file, lines[-1]),
                "The first line must name the columns, and each later line must be a full row.",
            )
    return np.array(lines, dtype=np.int64)


def _column_names(header: list[object] | list[str], place: Place) -> list[str]:
    names = ["" if pd.isna(name) else str(name).strip() for name in header]
    for name, count in Counter(names).items():
        if name and count > 1:
            raise refusal(f"the column '{name}' appears {count} times in the header", place)
    return [name or f"(column {position + 1})" for position, name in enumerate(names)]


def _without_blank_rows(frame: pd.DataFrame, lines: Ints) -> tuple[pd.DataFrame, Ints]:
    filled = frame.notna().to_numpy().any(axis=1)
    return (frame, lines) if filled.all() else (frame[filled], lines[filled])


def _read_excel(path: Path, digest: str, content: io.BytesIO) -> DataFile:
    with pd.ExcelFile(content, engine="calamine") as book:
        sheets = book.sheet_names
        cells = pd.read_excel(
            book, header=None, dtype=object, keep_default_na=False, na_values=[""]
        )
    cells, lines = _without_blank_rows(cells, np.arange(1, len(cells) + 1))
    if cells.empty:
        raise refusal(f"the first sheet, '{sheets[0]}', is empty", Place(str(path)))
    names = _column_names(list(cells.iloc[0]), Place(str(path), int(lines[0])))
    warnings = [f"{path} has {len(sheets)} sheets; only the first, '{sheets[0]}', was read."]
    frame = cells.iloc[1:].set_axis(names, axis=1)
    return DataFile(path, digest, frame, lines[1:], warnings=(*warnings,) * (len(sheets) > 1))


def _read_stata(path: Path, digest: str, content: io.BytesIO) -> DataFile:
    frame = pd.read_stata(io.BytesIO(content.getvalue()), convert_categoricals=False)
    try:
        labelled = pd.read_stata(content).select_dtypes("category")
    except ValueError:  # two codes share a label
        labelled = None
    return DataFile(path, digest, frame, np.arange(1, len(frame) + 1), value_labels=labelled)


def _read_parquet(path: Path, digest: str, content: io.BytesIO) -> DataFile:
    try:
        frame = pd.read_parquet(content)
    except ImportError:
        hint = "Install it with: pip install pyarrow"
        raise refusal("reading Parquet needs pyarrow", Place(str(path)), hint) from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.columns = _column_names(list(frame.columns), Place(str(path)))
    return DataFile(path, digest, frame, np.arange(1, len(frame) + 1))


_BINARY_READERS: dict[str, Callable[[Path, str, io.BytesIO], DataFile]] = {
    ".xlsx": _read_excel,
    ".xls": _read_excel,
    ".dta": _read_stata,
    ".parquet": _read_parquet,
}
