"""Draw the figures in a second process, which loads the plotting library while the run goes on.

For a small model that library takes longer to load than the model does to estimate. The process
only saves time: if it cannot start or it fails, the figures are drawn here.
"""

import os
import signal
import sys
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, Pipe
from typing import TYPE_CHECKING

from dynest.cli.startup import preload

if TYPE_CHECKING:
    from dynest.report.rendered import Figures, RenderedPlot
    from dynest.results import Results

_MOST_CELLS = 1_000_000
"""Larger tables take longer to send than the library does to load."""


class Plotter:
    def __init__(self) -> None:
        self._connection: Connection | None = None

    def start(self) -> None:
        """Forking is safe only on Linux, and only while there is a single thread."""
        if sys.platform != "linux" or "numpy" in sys.modules or len(os.sched_getaffinity(0)) < 2:
            return
        preload("dynest.results")  # both processes need this much
        with suppress(OSError):
            ours, theirs = Pipe()
            if os.fork() == 0:
                try:
                    ours.close()
                    _serve(theirs)
                finally:
                    os._exit(0)
            theirs.close()
            self._connection = ours

    def figures(self, results: "Results") -> "Figures":
        """Hands the results over, and gives what waits for their figures."""
        connection, self._connection = self._connection, None
        if connection and sum(table.size for table in results.tables.values()) <= _MOST_CELLS:
            with suppress(Exception):
                connection.send(results)
                return partial(_received, connection, results)
        return partial(_drawn_here, results)


def _serve(connection: Connection) -> None:
    """It ends when the command does, however that ends, since the connection then closes."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    for stream in range(3):  # whoever reads the command's output must not wait for this process
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    preload("dynest.report.rendering")
    from dynest.report.drawing import load_fonts
    from dynest.report.rendering import rendered_plots

    if not connection.poll():
        load_fonts()
    connection.send(rendered_plots(connection.recv()))


def _received(connection: Connection, results: "Results") -> dict[str, "RenderedPlot"]:
    with suppress(EOFError, OSError):
        return connection.recv()
    return _drawn_here(results)


def _drawn_here(results: "Results") -> dict[str, "RenderedPlot"]:
    preload("dynest.report.rendering", "matplotlib.backends.backend_pdf")
    from dynest.report.rendering import rendered_plots

    return rendered_plots(results)
