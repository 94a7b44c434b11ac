"""The record of one run: its warnings, its timings and its progress."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

from dynest.runtime.session import Batch, Session
from dynest.runtime.warm import WarmStarts

Report = Callable[[int, str], None]
"""Takes the amount of work done so far and a short note."""


class Progress(Protocol):
    def task(self, title: str, total: int | None) -> AbstractContextManager[Report]: ...

    def tell(self, news: str) -> None:
        """Of how the run is carried out, which is no part of its results."""
        ...


def report_nothing(done: int, note: str) -> None:
    return None


class Silent:
    @contextmanager
    def task(self, title: str, total: int | None) -> Iterator[Report]:
        yield report_nothing

    def tell(self, news: str) -> None:
        return None


class Journal:
    def __init__(self, progress: Progress | None = None, warm: WarmStarts | None = None) -> None:
        self.progress = progress or Silent()
        self.warm = warm or WarmStarts()
        self.session = Session()
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}
        self.kernels_compiled = 0
        self.is_read = True
        """False where nobody sees the warnings, so that costly checks can be left out."""
        self._inner_seconds = 0.0

    def run(self, title: str, batch: Batch) -> list[Any]:
        with self.progress.task(title, len(self.session.numbers(batch))) as report:
            return self.session.run(batch, report)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the time spent here to a phase, less that of any phase timed inside it."""
        outer, self._inner_seconds = self._inner_seconds, 0.0
        start = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[phase] = self.seconds.get(phase, 0.0) + elapsed - self._inner_seconds
            self._inner_seconds = outer + elapsed
