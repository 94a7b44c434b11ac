"""The bytes in the files of dynest and of all that it requires without extras.

Bytecode is left out, since an install may or may not compile it.
"""

from importlib import metadata, util
from pathlib import Path

from measure import answer
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

# An editable install does not list its own files.
files, seen = {*Path(util.find_spec("dynest").origin).parent.rglob("*")}, set()
pending = [("dynest", "")]
while pending:
    name, extra = each = pending.pop()
    if each not in seen:
        seen.add(each)
        files |= {Path(file.locate()) for file in metadata.files(name)}
        for needed in map(Requirement, metadata.requires(name) or ()):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                pending += [(canonicalize_name(needed.name), x) for x in ("", *needed.extras)]
kept = {file.resolve() for file in files if file.suffix != ".pyc" and file.is_file()}
answer(megabytes=sum(file.stat().st_size for file in kept) / 1e6)
