"""Read a data file of any supported type into a frame, keeping each row's line number."""

import gzip
import hashlib
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from dynest.faults import InputError, Place, listing, refusal
from dynest.panel.delimited import read_delimited
from dynest.panel.source import DataFile, Request
from dynest.runtime.files import read_bytes
from dynest.spec.data import LAYOUT_KEYS, DataSection

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FOREIGN = {".sav": "SPSS", ".sas7bdat": "SAS", ".rds": "R", ".rdata": "R", ".mat": "MATLAB"}


def read_file(request: Request, named_at: Place | None, simulated: frozenset[str]) -> DataFile:
    """`simulated` is the header that `simulate` writes. Such a file has a layout of its own."""
    path, section = request.path, request.section
    content = read_bytes(path, "data file", named_at)
    digest = hashlib.sha256(content).hexdigest()
    if content[:2] == b"\x1f\x8b":
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise refusal(f"cannot unpack the file: {error}", request.place()) from None
    reader, used = _reader_of(request, content)
    if reader is read_delimited and _contradicts(section, content, simulated):
        request, used = replace(request, section=DataSection(id=section.id)), ()
    unused = [f"'{k}'" for k in LAYOUT_KEYS if k not in used and getattr(section, k) is not None]
    notes = [f"The data's {listing(unused)} did not apply to {path}."] if unused else []
    try:
        file = reader(content, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise refusal(f"cannot read the file: {reason}", request.place()) from None
    return replace(file, digest=digest, warnings=(*notes, *file.warnings))


def _reader_of(
    request: Request, content: bytes
) -> tuple[Callable[[bytes, Request], DataFile], tuple[str, ...]]:
    """By content where that tells, since exports are often misnamed; and the keys that it obeys."""
    suffix = Path(request.path.name.lower().removesuffix(".gz")).suffix
    if suffix in _FOREIGN or suffix == ".zip":
        kind = f"{_FOREIGN[suffix]} files" if suffix in _FOREIGN else "zip archives"
        hint = "Save the table as CSV, Stata, Excel or Parquet."
        raise refusal(f"dynest does not read {kind}", request.place(), hint)
    if content.startswith(_WORKBOOK_MARKS) or suffix in (".xlsx", ".xlsm", ".xlsb", ".ods"):
        return _binary().read_workbook, ("sheet", "header", "footer", "decimal")
    if content.startswith(b"<stata_dta>") or suffix == ".dta":
        return _binary().read_stata, ("decimal",)
    if content[:4] == content[-4:] == b"PAR1" or suffix == ".parquet":
        return _binary().read_parquet, ("decimal",)
    return read_delimited, ("encoding", "separator", "header", "footer", "decimal")


def _binary() -> ModuleType:
    from dynest.panel import binary  # pandas is slow to import

    return binary


def _contradicts(section: DataSection, content: bytes, simulated: frozenset[str]) -> bool:
    """Whether this is a simulated panel, passed to a spec that describes another file."""
    header = content[: max(content.find(b"\n"), 0)].decode(errors="replace").strip()
    is_other = (section.header or 1) > 1 or (section.separator or ",") != ","
    return is_other and set(header.split(",")) == simulated
