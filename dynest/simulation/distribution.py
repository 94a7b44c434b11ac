"""Distribution iteration: move the distribution of states forward, instead of drawing one path.

    mass'(s') = sum over s, k, j and events of mass(s) P(k | s) P_j(s, k) P(s' | s, k, j)

Moments of it are smooth in the parameters. Without taste shocks, P_j is a logistic kernel
(McFadden, 1989), with its bias removed by extrapolation (Bruins, Duffy, Keane and Smith, 2018).

A unit is one simulated agent or, where nothing need be drawn, all agents who enter alike. In each
period it stands in several states with weights, its particles. An arc is one way to pass a period
from a particle: an offer, a choice and an event. Arcs that reach the same state join.
Derivatives in the parameters go forward with the mass, by the product rule.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Floats, Ints, Table, stacked
from dynest.formula.operations import Numbers
from dynest.numerics.grouping import group_rows
from dynest.shocks.family import softmax
from dynest.simulation.calendar import Calendar, TimeStep

OF_CHANCE, OF_WEIGHT = "(chance)", "(chance times mass)"
"""Keys of derivatives, which no variable has for a name."""
NEGLIGIBLE = 1e-9
"""Arcs lighter than this are dropped under logistic smoothing, or every path would be kept."""


@dataclass(frozen=True)
class Particles:
    unit: Ints
    position: Array
    """With the particle on the last axis."""
    mass: Floats
    derivatives: Floats | None = None
    """Of the mass, on (particle, parameter)."""

    def beside(self, other: "Particles") -> "Particles":
        pairs = ((self.unit, other.unit), (self.position, other.position), (self.mass, other.mass))
        unit, position, mass = (np.concatenate(pair, axis=-1) for pair in pairs)
        if self.derivatives is None or other.derivatives is None:
            return Particles(unit, position, mass)
        return Particles(unit, position, mass, np.vstack([self.derivatives, other.derivatives]))


@dataclass(frozen=True)
class PeriodArcs:
    """`source` is each arc's particle, whose `mass` it repeats."""

    unit: Ints
    source: Ints
    chance: Floats
    mass: Floats
    record: Mapping[str, Numbers]
    reached: Array
    """Positions, as in `Particles`."""
    derivatives: Table = field(default_factory=dict)
    """If the particles have them: under `OF_CHANCE`, and the name of each variable that moves."""


Entering = Callable[[TimeStep], Particles]
Branching = Callable[[TimeStep, Particles, float], PeriodArcs]
"""It raises `TooManyRowsError` rather than make more arcs than the number given."""


@dataclass(frozen=True)
class AllArcs:
    """The arcs of all periods."""

    links: Table
    """`unit`, `source`, `target`, `chance` and `mass`, as in `Arcs`."""
    recorded: Table
    derivatives: Table


def iterate_distribution(
    calendar: Calendar, entering: Entering, branch: Branching, most_rows: float
) -> AllArcs:
    here: Particles | None = None
    numbered, links, records, derivatives = 0, [], [], []
    for time in calendar:
        if time.entering.any():
            here = here.beside(entering(time)) if here else entering(time)
        if here is None or not len(here.unit):
            continue
        arcs = branch(time, here, most_rows)
        count, goes_on = len(arcs.unit), np.flatnonzero((time.period < calendar.last)[arcs.unit])
        unit, reached = arcs.unit[goes_on], arcs.reached[:, goes_on]
        first, group = group_rows([unit, *reached], len(goes_on))
        target = np.full(count, -1)
        target[goes_on] = group + numbered + len(here.unit)
        own = {"unit": arcs.unit, "source": arcs.source + numbered, "target": target}
        links.append({**own, "chance": arcs.chance, "mass": arcs.mass})
        records.append({name: np.broadcast_to(x, count) for name, x in arcs.record.items()})
        numbered, most_rows = numbered + len(here.unit), most_rows - count
        mass = np.bincount(group, (arcs.chance * arcs.mass)[goes_on])
        of_mass = None
        if here.derivatives is not None:
            of_weight = here.derivatives[arcs.source] * arcs.chance[:, None]
            of_weight += arcs.derivatives[OF_CHANCE] * arcs.mass[:, None]
            derivatives.append({**arcs.derivatives, OF_WEIGHT: of_weight})
            joins = sparse.csr_array((np.ones(len(group)), (group, goes_on)), (len(first), count))
            of_mass = joins @ of_weight
        here = Particles(unit[first], reached[:, first], mass, of_mass)
    return AllArcs(stacked(links), stacked(records), stacked(derivatives) if derivatives else {})


def kernel_shares(values: Floats, width: float) -> Floats:
    """The bias of a symmetric kernel is of order width^2; this combination cancels it."""
    return (4 * softmax(values * (2 / width))[1] - softmax(values / width)[1]) / 3
