"""The branches that agree with what was seen in a state. A branch is an offer and an event."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.formula.evaluate import Program
from dynest.formula.operations import Numbers
from dynest.observation.row_factors import Match
from dynest.runtime.threads import blocks
from dynest.spec.names import CHOICE, PERIOD
from dynest.statespace.laws import LawsOfMotion, next_codes
from dynest.statespace.primitives import BLOCK_CELLS
from dynest.structure.variables import DATA_PRECISION, close

# Why a case cannot happen. Reason MISMATCH + n is that the nth match fails.
POSSIBLE, UNREACHABLE, UNAVAILABLE, MISMATCH = range(4)


@dataclass(frozen=True)
class Situations:
    """States, each with a choice or NaN. `codes` is (coordinate, situation)."""

    laws: LawsOfMotion
    codes: Floats
    period: Ints
    choice: Floats

    def bindings(self, some: Ints) -> dict[str, Numbers]:
        """On the grid (situation, offer, last), where the last axis is for events or draws."""
        bindings = self.laws.bindings(self.codes[:, some], 0)
        bindings[PERIOD] = self.period[some, None, None].astype(np.float64)
        del bindings[CHOICE]
        return bindings

    def on_branches(self, branches: Ints) -> dict[str, Numbers]:
        """Flat, and without the parameters."""
        (situation, offer, event, choice), laws = branches, self.laws
        bindings = {k: x[:, 0, 0] for k, x in self.bindings(situation).items() if np.ndim(x) == 3}
        bindings.update({key: codes[offer, 0] for key, codes in laws.offer_codes.items()})
        bindings.update({key: codes[event] for key, codes in laws.event_codes.items()})
        return {**bindings, CHOICE: choice.astype(np.float64)}

    def branches(
        self, available: Flags, matches: Sequence[Match], rows: Ints, reason: Ints
    ) -> Ints:
        """Rows of situation, offer, event and choice. `available` is (choice, situation, offer),
        and `rows` are those of the matches' data. `reason` is set where no branch is left."""
        laws, found = self.laws, [np.zeros((4, 0), dtype=np.int64)]
        program = Program([laws.event_pattern, *(match.formula for match in matches)])

        def blame(some: Ints, alive: Flags, why: int) -> None:
            reason[some[~alive.any(axis=(1, 2)) & (reason[some] == POSSIBLE)]] = why

        for block in blocks(len(rows), BLOCK_CELLS // (laws.n_offers * laws.n_events)):
            some, seen = np.arange(block.start, block.stop), self.choice[block, None]
            # With the choice missing, only what does not depend on it is matched; any will do.
            choice = np.where(np.isnan(seen), available[:, block].argmax(axis=0), seen).astype(int)
            pattern, *implied = program({**self.bindings(some), CHOICE: choice[..., None] + 0.0})
            allowed = np.take_along_axis(available[:, block], choice[None], axis=0)[0]
            allowed &= (reason[block] == POSSIBLE)[:, None]
            alive = np.repeat(allowed[..., None], laws.n_events, axis=2)
            blame(some, alive, UNAVAILABLE)
            alive &= pattern != 0
            for position, (match, value) in enumerate(zip(matches, implied, strict=True)):
                alive &= _agrees(match, value, match.observed[rows[block], None, None])
                blame(some, alive, MISMATCH + position)
            situation, offer, event = np.nonzero(alive)
            found.append(np.array([some[situation], offer, event, choice[situation, offer]]))
        return np.hstack(found)


def _agrees(match: Match, implied: Numbers, observed: Floats) -> Flags:
    if match.state is not None and not match.is_continuous:
        return np.isnan(observed) | close(next_codes(match.state, implied), observed)
    return np.isnan(observed) | close(implied, observed, DATA_PRECISION)
