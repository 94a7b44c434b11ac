"""A run's figures as finished files, which the page and the folder take without any plotting."""

from collections.abc import Callable
from dataclasses import dataclass

TREE_TITLE = "The tree"


@dataclass(frozen=True)
class RenderedPlot:
    title: str
    caption: str
    svg: bytes
    pdf: bytes


Figures = Callable[[], dict[str, RenderedPlot]]
"""It gives them by the names of their PDF files."""
