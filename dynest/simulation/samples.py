"""Real and simulated samples, in the two forms that moments can be taken of.

`Rows` are explicit and weighted. `BranchSample` describe a sample by expressions, which lets
moments skip storing it and have exact derivatives.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.formula.expr import Expr
from dynest.formula.operations import Numbers
from dynest.formula.resolve import Scalar
from dynest.panel.panel import Panel
from dynest.panel.sampling import Sampling
from dynest.runtime.streams import stream
from dynest.spec.estimator import Smoothing

FEW_AGENTS, LEAST_BLOCKS = 10, 20


@dataclass(frozen=True)
class Window:
    """Rows that can see some periods back and ahead. An agent's rows weigh as one agent."""

    weights: Floats
    unit: Ints
    column: Callable[[str, int], Floats]
    """A variable so many periods later; NaN where it is missing."""
    panel: Panel | None = None
    """If the rows are whole copies of its rows."""
    derivatives: "WindowDerivatives | None" = None


class WindowDerivatives(Protocol):
    """In the free parameters, on (row, parameter), for some rows of a window."""

    def of_weights(self, rows: Ints) -> Floats: ...

    def of_column(self, name: str, offset: int, rows: Ints) -> Floats | None:
        """None if the variable does not move."""
        ...


class Rows(Protocol):
    @property
    def unit_of_agent(self) -> Ints:
        """Agents who are simulated alike may share one unit's rows."""
        ...

    def window(self, lags: int, leads: int) -> Window: ...


@dataclass(frozen=True)
class PanelRows:
    """Whole copies of a panel's rows, one copy after another."""

    panel: Panel
    columns: Mapping[str, Floats]
    copies: int = 1
    blocks: Ints | None = None
    """By row, where stretches of a few long series stand for agents in inference."""

    @cached_property
    def _unit(self) -> Ints:
        return self.panel.agent if self.blocks is None else self.blocks

    @property
    def unit_of_agent(self) -> Ints:
        return np.arange(self._unit[-1] + 1)

    @property
    def unit_weights(self) -> Floats:
        return self.panel.weights[self.panel.agent[np.flatnonzero(np.diff(self._unit, prepend=-1))]]

    @cached_property
    def sampling(self) -> Sampling:
        if self.blocks is None:
            return self.panel.sampling
        return Sampling(self.unit_weights, self.panel.sampling.kind)

    def window(self, lags: int, leads: int) -> Window:
        return self._window

    @cached_property
    def _window(self) -> Window:
        unit = np.tile(self._unit, self.copies)
        column = partial(_moved, self.panel, self.columns)
        return Window(np.full(len(unit), 1 / self.copies), unit, column, self.panel)

    def column(self, name: str, offset: int) -> Floats:
        return _moved(self.panel, self.columns, name, offset)

    def each_copy(self) -> Iterator[Rows]:
        for number in range(self.copies):
            columns = {name: x.reshape(self.copies, -1)[number] for name, x in self.columns.items()}
            yield replace(self, columns=columns, copies=1)


def _moved(panel: Panel, columns: Mapping[str, Floats], name: str, offset: int) -> Floats:
    if offset == 0:
        return columns[name]
    rows = panel.rows_at(offset)
    moved = columns[name].reshape(-1, len(panel)).take(rows, axis=1, mode="clip")
    moved = moved.astype(np.float64, copy=False)
    moved[:, np.flatnonzero(rows < 0)] = np.nan
    return moved.ravel()


def blocks_of(panel: Panel) -> Ints | None:
    """A few agents are too few to resample. Their rows are cut into stretches that grow in number
    as the cube root of the rows, and so in length faster."""
    count = max(LEAST_BLOCKS, round(2 * len(panel) ** (1 / 3)))
    if panel.clusters is not None or panel.sampling.n_units >= FEW_AGENTS or len(panel) < 5 * count:
        return None
    cuts = np.diff(np.arange(len(panel)) * count // len(panel) + panel.agent, prepend=0)
    return np.cumsum(cuts != 0)


@dataclass(frozen=True)
class BranchSample:
    """Each copy of each person stands in every branch, with a weight.

    Weights and variables are expressions of `inner` variables, and those of the parameters, the
    `people` (one value each) and the `draws` (one for each copy and person).
    """

    variables: Sequence[Mapping[str, Expr]]
    """For each branch."""
    weight: Callable[[frozenset[int]], Expr]
    """Of a set of branches."""
    inner: Mapping[str, Expr]
    people: Mapping[str, Floats]
    draws: Mapping[str, Floats]
    shape: tuple[int, int]
    """Copies and people."""
    point: Callable[[Floats], Mapping[str, Numbers]]
    """Parameter values by key, checked."""
    free: Sequence[str]


@dataclass(frozen=True)
class Copies:
    """Simulated copies of the data, with draws that stay fixed as parameters change."""

    smoothing: str
    sample: BranchSample | Callable[[Floats], Rows]
    is_smooth: bool
    """Whether weights and variables move smoothly with the parameters."""
    moving: frozenset[str]
    """The variables whose values, and not only weights, move with the parameters."""
    is_stateless: bool = False
    """Whether threads may, and should, each simulate at their own parameter values."""
    differentiated: Callable[[Floats], Rows | None] | None = None
    """The sample with its windows' exact derivatives, at the values where there are any."""


@dataclass(frozen=True)
class Categories:
    """The variable whose frequencies test the fit: the choice, or the last node."""

    name: str
    titles: Mapping[float, str]
    """By value, in the order typed."""
    groupings: Sequence[str] = ()
    """The variables by which `fit.csv` gives shares."""
    unions: Sequence[str] = ()
    """Variables that are 1 for some categories, and are tested singly: a tree's nodes."""


class Replicates(Protocol):
    """A panel as a model would have produced it: its people, their lengths and their blanks."""

    data: PanelRows
    vocabulary: Mapping[str, Scalar]
    """What formulas over a panel may name, in terms of its columns."""
    categories: Categories | None

    def copies(self, count: int, smoothing: Smoothing, names: frozenset[str], reach: int) -> Copies:
        """`names` are the variables needed, and `reach` the most lags plus leads taken of them."""
        ...

    def replicate(
        self, values: Floats, count: int, names: frozenset[str], purpose: str = "fit"
    ) -> PanelRows:
        """Plain simulated copies, with draws of their own for each purpose."""
        ...


def blanks_to_copy(blank: Flags, could_see: Flags, seed: int, name: str) -> Flags:
    """Where a variable is blank in simulated copies, should it be recorded there.

    A row in which it could not have been recorded, such as the wage of someone at home, says
    nothing of that. Such rows are blank at the rate of the others.
    """
    rate = blank[could_see].mean() if could_see.any() else 1.0
    return np.where(could_see, blank, stream(seed, "blanks", name).random(len(blank)) < rate)
