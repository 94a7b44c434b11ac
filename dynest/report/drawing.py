"""The style that all plots share."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dynest.report.rendered import RenderedPlot

_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"]
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's label is a dollar sign
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "dynest",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    figure: Figure

    def rendered(self) -> RenderedPlot:
        svg, pdf = io.BytesIO(), io.BytesIO()
        self.figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        self.figure.set_layout_engine("none")  # it is laid out once, for every format
        self.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return RenderedPlot(self.title, self.caption, svg.getvalue(), pdf.getvalue())


@contextmanager
def drawing() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph"
        )  # the browser's fonts draw what matplotlib's lack
        yield


def load_fonts() -> None:
    """A first figure takes longer than later ones, for the modules and fonts that it loads."""
    with drawing():
        (figure := Figure()).text(0, 0, "dynest")
        Plot("", "", figure).rendered()


def colour_of(position: int) -> str:
    return _COLOURS[position % len(_COLOURS)]


def interval_figure(labels: pd.Series, points: pd.Series, rows: pd.DataFrame, unit: str) -> Figure:
    """A point for each label, with the interval in `rows` if they have one."""
    figure = Figure(figsize=(8.6, 0.9 + 0.24 * len(rows)), layout="tight")
    axes, heights = figure.add_subplot(xlabel=unit), -np.arange(len(rows))
    axes.axvline(0, color="#999999", linewidth=0.8)
    if "lower_95" in rows:
        axes.hlines(heights, rows["lower_95"], rows["upper_95"], color=colour_of(0))
    axes.scatter(points, heights, 22, color=colour_of(0))
    axes.set_yticks(heights, list(labels))
    return figure


def by_file(plots: Iterable[Plot]) -> dict[str, Plot]:
    """Names of PDF files that are safe on any system, whatever a scenario is called."""
    named: dict[str, Plot] = {}
    for plot in plots:
        stem = re.sub(r"[^a-z0-9]+", "_", plot.title.lower())[:60].strip("_").removeprefix("the_")
        name = f"figure_{stem}.pdf"
        named[f"figure_{stem}_{len(named) + 1}.pdf" if name in named else name] = plot
    return named
