"""How much memory a run may use."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

from dynest.faults import Place, refusal

LIMIT_VARIABLE = "DYNEST_MEMORY_GB"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 1e6


def memory_limit() -> float:
    """Bytes: the user's limit, else the least of the machine's, container's and process's."""
    if given := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(given) * 1e9
        except ValueError:
            raise refusal(f"{LIMIT_VARIABLE} must be a number, not '{given}'") from None
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        soft, _ = process.rlimit(psutil.RLIMIT_AS)
        if soft != psutil.RLIM_INFINITY:
            limits.append(soft - process.memory_info().vms)
    return float(min(limits))


def require_memory(needed: float, subject: str, place: Place | None, hint: str) -> None:
    """Refuse work that would not fit. `subject` says how large it is."""
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise refusal(
            f"too large for memory: {subject} would need about {size_text(needed)}, "
            f"and {size_text(limit)} is available",
            place,
            hint,
        )


def size_text(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{max(size, 1e3) / 1e3:.0f} kB"
