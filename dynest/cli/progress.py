"""Progress on standard error: bars on a terminal, plain lines in a batch log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dynest.cli.exits import tell
from dynest.runtime.journal import Progress, Report, Silent

_SECONDS_BETWEEN_LINES = 5.0


def progress_for(quiet: bool) -> Progress:
    return Quiet() if quiet else Bars() if sys.stderr.isatty() else Lines()


class Quiet(Silent):
    def tell(self, news: str) -> None:
        tell(news)


class Lines(Quiet):
    @contextmanager
    def task(self, title: str, total: int | None) -> Iterator[Report]:
        started = printed = time.monotonic()
        latest = ""

        def report(done: int, note: str) -> None:
            nonlocal printed, latest
            latest = note
            if time.monotonic() - printed >= _SECONDS_BETWEEN_LINES:
                printed = time.monotonic()
                _line(title, f"{done} of {total}" if total else "", note)

        yield report
        _line(title, f"done in {time.monotonic() - started:.2f} s", latest)


def _line(title: str, *parts: str) -> None:
    print(f"{title}: {', '.join(filter(None, parts))}", file=sys.stderr, flush=True)


class Bars(Quiet):
    @contextmanager
    def task(self, title: str, total: int | None) -> Iterator[Report]:
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            *([progress.MofNCompleteColumn()] if total else []),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[note]}", markup=False),
        )
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
            bar = bars.add_task(title, total=total, note="")
            yield lambda done, note: bars.update(bar, completed=done, note=note)
