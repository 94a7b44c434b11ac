"""How the data's agents start, in a model whose hidden states are simulated and not listed.

An agent whose first row shows every state starts there. Any other is simulated from the start of
life, since a hidden state is not independent of those that are shown. Nor is a latent trait that
has moved them.
"""

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.faults import listing
from dynest.models.dynamic.entry import Cohort, draw_starts
from dynest.models.dynamic.observed import Observed
from dynest.models.dynamic.roles import sorting_traits
from dynest.models.dynamic.structure import State
from dynest.models.names import Point
from dynest.runtime.journal import Journal
from dynest.runtime.streams import Draws


class Starts:
    def __init__(self, observed: Observed, burn_in: int, journal: Journal) -> None:
        self.structure = structure = observed.structure
        rows, nobody = observed.panel.first_rows, np.full(len(observed.panel), np.nan)
        given = {
            own.key: observed.codes.get(own.key, nobody)[rows] for own in structure.coordinates
        }
        entry = observed.panel.period[rows]
        partial = np.full(len(rows), bool(sorting_traits(structure)))
        latent = {trait.variable.key for trait in structure.traits if trait.latent}
        for state in structure.states:
            partial |= np.isnan(given[state.variable.key]) | (not latent.isdisjoint(state.parents))
        self.first: Ints = np.where(partial, 0 if structure.horizon else entry - burn_in, entry)
        self.known: dict[str, Floats] = {}
        unused = []
        for item in structure.entry_order:
            key, drawn = item.variable.key, np.zeros(len(rows), dtype=bool)
            for parent in item.parents:
                drawn |= np.isnan(self.known[parent])
            if isinstance(item, State):
                drawn |= (early := self.first < entry)
                if key in observed.values and np.isfinite(given[key][early]).any():
                    unused.append(f"'{item.variable.name}'")
            self.known[key] = np.where(drawn, np.nan, given[key])
        if unused:
            journal.warn(
                "Some agents enter the data late, with a state or trait hidden. They are simulated"
                f" from the model's 'initial' values, not from their first {listing(unused)} in"
                " the data."
            )

    def cohort(self, rows: Ints) -> Cohort:
        """With NaN for what is drawn."""
        codes = [self.known[own.key] for own in self.structure.coordinates]
        return Cohort(np.reshape(codes, (len(codes), len(self.first))), self.first)

    def draw(self, point: Point, agents: Ints, draws: Draws) -> Cohort:
        known = {key: column[agents] for key, column in self.known.items()}
        return draw_starts(self.structure, point, known, self.first[agents], draws)

    def pick(self, point: Point, agents: Ints, draws: Draws) -> Floats:
        return self.draw(point, agents, draws).codes
