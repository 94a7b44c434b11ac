"""Work shared among threads, with the same bits at any thread count.

Each piece of work writes its own rows, so no sum crosses threads. Plain Python threads run
kernels that release the interpreter's lock; unlike OpenMP, they survive a fork and can be
used from other threads. BLAS is held to one thread because its sums depend on the count.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np

Piece = TypeVar("Piece")

_ENTRIES_AT_ONCE = 65_536
_LOOKS_BEFORE_WAITING = 300

_sharing = threading.local()
_limit: ContextVar[int | None] = ContextVar("threads", default=None)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count() -> int:
    return _limit.get() or usable_cores()


@contextmanager
def numerical_work(threads: int | None = None) -> Iterator[None]:
    """Limit threads, and silence NumPy: undefined values are found and named by our checks."""
    token = _limit.set(threads)
    try:
        with _blas().limit(limits=1), np.errstate(all="ignore"):
            yield
    finally:
        _limit.reset(token)


@cache
def hold_blas() -> None:
    """For good. Threads that each set and reset the limit would undo each other's."""
    _blas().limit(limits=1)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits a pool but not its threads.
    return ThreadPoolExecutor(helpers, thread_name_prefix="dynest")


def run_each(
    work: Callable[[Piece], None], pieces: Sequence[Piece], in_parallel: bool = True
) -> None:
    """Call `work` on every piece. If some fail, raise the error of the first in order."""
    in_parallel = in_parallel and not getattr(_sharing, "is_busy", False)
    if not in_parallel or len(pieces) <= 1 or (threads := min(thread_count(), len(pieces))) == 1:
        for piece in pieces:
            work(piece)
        return
    queue = iter(range(len(pieces)))
    errors: dict[int, BaseException] = {}

    def drain() -> None:
        _sharing.is_busy = True  # work inside a piece stays on its thread
        with np.errstate(all="ignore"):
            while not errors and (position := next(queue, None)) is not None:
                try:
                    work(pieces[position])
                except BaseException as error:
                    errors[position] = error
        _sharing.is_busy = False

    pool = _pool(os.getpid(), thread_count() - 1)
    helpers = [pool.submit(drain) for _ in range(threads - 1)]
    drain()
    wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]


def run_shared(work: Callable[[], None], helpers: int, is_done: Callable[[], bool]) -> None:
    """Call a kernel here and on up to so many more threads, whose calls divide its work among them.

    Waking a thread takes as long as a small share of work does. So this returns once the work
    `is_done`, and a helper that comes after that finds nothing left.
    """
    helpers = 0 if getattr(_sharing, "is_busy", False) else min(helpers, thread_count() - 1)
    calls = [_pool(os.getpid(), thread_count() - 1).submit(work) for _ in range(helpers)]
    work()
    if calls and not any(is_done() for _ in range(_LOOKS_BEFORE_WAITING)):
        for call in (each for each in calls if not each.cancel()):
            call.result()


def elementwise(function: Callable[[Any], Any], values: Any) -> Any:
    """A function that treats each entry on its own. A long column goes through it in blocks, whose
    temporaries stay in the cache."""
    if np.ndim(values) != 1 or len(values) < 4 * _ENTRIES_AT_ONCE:
        return function(values)
    found = np.empty(len(values), dtype=function(values[:1]).dtype)

    def work(rows: slice) -> None:
        found[rows] = function(values[rows])

    run_each(work, blocks(len(values), _ENTRIES_AT_ONCE))
    return found


def blocks(count: int, size: int) -> list[slice]:
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
