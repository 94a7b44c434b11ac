"""Reading users' text files, and writing files whole or not at all."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dynest.faults import Place, refusal, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, what: str, named_at: Place | None = None) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        beside = os.listdir(path.parent) if path.parent.is_dir() else []
        hint = suggestion(path.name, beside)
        raise refusal(f"the {what} '{path}' does not exist", named_at, hint) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise refusal(f"cannot read the {what} '{path}': {reason}", named_at) from None


def decode(content: bytes, path: Path) -> tuple[str, str | None]:
    """Text with Unix line ends, and a warning if its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:4]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    warning = None
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or b"\0" in content:
            message = "the file is damaged or is not text"
            raise refusal(message, Place(str(path), line), "Save it as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        warning = (
            f"{path} is not UTF-8 (line {line}) and was read as Windows-1252. "
            "If its accented letters look wrong, save it as UTF-8."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n"), warning


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"cannot write results to '{folder}': {error.strerror or error}"
        raise refusal(message, hint="Choose another --out.") from None


def write_atomically(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_text(text, encoding="utf-8", newline="\n")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
