"""Group rows of data into distinct cases, and find the branches that agree with each.

A case is a state with all that was seen in it. A branch is an offer and an event. This is done
once, so that the cost of a likelihood follows the number of cases, not of rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import Faults, InputError
from dynest.formula.operations import Numbers
from dynest.numerics.grouping import group_long_rows, group_rows, without_nan
from dynest.observation.branches import (
    MISMATCH,
    POSSIBLE,
    UNAVAILABLE,
    UNREACHABLE,
    Situations,
)
from dynest.observation.completions import Completions
from dynest.observation.row_factors import RowFactors
from dynest.observation.shock_inversion import data_key
from dynest.observation.timeline import Timeline
from dynest.observation.trellis import Trellis
from dynest.observation.types import Types
from dynest.spec.names import PERIOD
from dynest.statespace.initial_states import InitialStates
from dynest.statespace.reachable import StateSpace


@dataclass(frozen=True)
class Visits:
    """The distinct states in the data, sorted by layer."""

    by_layer: dict[int, tuple[slice, Ints]]
    """Which visits are in the layer, and their positions there."""
    codes: Floats
    available: Flags


class Cases:
    """Those of the rows that need no filter come first. The `trellis` has the others."""

    def __init__(
        self,
        space: StateSpace,
        timeline: Timeline,
        types: Types,
        factors: RowFactors,
        entrants: InitialStates,
        trellis: Trellis | None = None,
    ) -> None:
        self.space, self.laws, self.entrants = space, space.laws, entrants
        self.timeline, self.types, self.factors, self.trellis = timeline, types, factors, trellis
        self.panel = panel = timeline.observed.panel
        self.direct: Flags = ~timeline.filtered
        data = {
            **factors.data,
            **{data_key(o.variable.key): x for o, x in factors.outcomes.items()},
        }
        direct = slice(None) if trellis is None else np.flatnonzero(self.direct)
        # Rows that are alike are located, and crossed with the types, only once.
        rows, kind, self.like = self._distinct_rows(direct, [*data.values()])
        """By direct row, a number that it shares with the rows that have the same cases."""
        self.visits, visit, reached = self._locate(rows)
        size = len(rows) * types.count
        first, case = group_rows([reached[:size], visit[:size], np.repeat(kind, types.count)], size)
        self.n_direct, row = len(first), rows[first // types.count]
        by_like = case.reshape(len(rows), types.count).astype(np.int32)
        self.of_row: Ints = by_like[self.like]
        """(row, type); 0 in a row that is not `direct`."""
        self.like = self.like if types.count > 1 else self.of_row[:, 0]
        self.period, self.choice = panel.period[row], factors.choice[row]
        self.data = {key: column[row] for key, column in data.items()}
        first = np.append(first, np.arange(size, len(visit)))
        self.count, self.visit = len(first), visit[first]
        self.reason = np.where(reached[first], POSSIBLE, UNREACHABLE)
        available = self.visits.available[:, self.visit[: self.n_direct]]
        branches = self._situations.branches(available, factors.matches, row, self.reason)
        if trellis is not None:
            branches = np.hstack([branches, self._add(trellis.completions, direct)])
        self.branch_case, self.branch_offer = branches[:2]
        self.branch_bindings = self._situations.on_branches(branches)
        self.offered = np.zeros((self.count, self.laws.n_offers), dtype=bool)
        self.offered[self.branch_case, self.branch_offer] = True
        self._refuse_impossible_rows()

    def _distinct_rows(self, direct: Ints | slice, data: list[Floats]) -> tuple[Ints, Ints, Ints]:
        """One for each state with all that was seen in it, and a number for what was seen. Last,
        each direct row's position among them."""
        period, structure = self.panel.period, self.laws.structure
        seen = [self.factors.choice, *data, *(match.observed for match in self.factors.matches)]
        if any(PERIOD in outcome.variable.value.variables for outcome in structure.outcomes):
            seen.append(period)
        codes = self.timeline.observed.codes
        shown = [codes[own.key] for own in structure.coordinates if own.key in codes]

        def columns_of(block: slice) -> list[Floats]:
            rows = block if isinstance(direct, slice) else direct[block]
            return [self.space.layer_of(period[rows]), *(x[rows] for x in (*seen, *shown))]

        first, like = group_long_rows(columns_of, int(np.count_nonzero(self.direct)))
        rows = first if isinstance(direct, slice) else direct[first]
        return rows, group_rows((without_nan(x[rows]) for x in seen), len(rows))[1], like

    @property
    def scope(self) -> dict[str, int | str]:
        """The states that are scored and might have been taken as given, for `results.json`."""
        found: dict[str, int | str] = {}
        if self.trellis and self.trellis.starts and not self.trellis.starts.conditions:
            found["initial_conditions"] = "model"
        return found | ({"n_gaps_bridged": count} if (count := self.timeline.n_bridged) else {})

    @cached_property
    def _situations(self) -> Situations:
        return Situations(self.laws, self.visits.codes[:, self.visit], self.period, self.choice)

    def _add(self, completions: Completions, direct: Ints | slice) -> Ints:
        """Gives their branches."""
        of_row = np.zeros((len(self.panel), self.types.count), dtype=np.int64)
        of_row[direct], self.of_row = self.of_row, of_row
        self.period = np.append(self.period, completions.situations.period)
        self.choice = np.append(self.choice, completions.situations.choice)
        self.data = {key: np.append(x, completions.data[key]) for key, x in self.data.items()}
        del self._situations
        case, *others = completions.branches
        branches = np.array([case + self.n_direct, *others])
        return branches[:, self.reason[branches[0]] == POSSIBLE]

    def _locate(self, rows: Ints) -> tuple[Visits, Ints, Flags]:
        """Of these rows as each type, and then of the completions."""
        width, none = self.types.count, np.zeros((len(self.laws.structure.coordinates), 0))
        more = self.trellis.completions.situations if self.trellis else None
        period = self.panel.period[rows]
        layer_of = self.space.layer_of(np.append(period, more.period) if more else period)
        size = len(rows) * (width - 1) + len(layer_of)
        visit, reached = np.zeros(size, dtype=np.int64), np.zeros(size, dtype=bool)
        by_layer, codes, available, count = {}, [], [], 0
        order = np.argsort(layer_of, kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(layer_of[order])) + 1):
            layer = self.space.layers[layer_of[members[0]]]
            if not layer.size:
                continue
            own, others = np.split(members, [np.searchsorted(members, len(rows))])
            coordinates = self.types.coordinates(rows[own]).reshape(len(none), len(own) * width)
            at = (own[:, None] * width + np.arange(width)).ravel()
            if more is not None:
                coordinates = np.hstack([coordinates, more.codes[:, others - len(rows)]])
                at = np.append(at, others + len(rows) * (width - 1))
            states, reached[at] = layer.find(coordinates)
            first, position = group_rows([states], len(states))
            visit[at] = position + count
            by_layer[int(layer_of[members[0]])] = (slice(count, count + len(first)), states[first])
            codes.append(layer.codes_of(states[first]))
            available.append(layer.options.available[:, states[first]])
            count += len(first)
        return Visits(by_layer, np.hstack(codes), np.hstack(available)), visit, reached

    def bindings(self, cases: Ints) -> dict[str, Numbers]:
        """On the grid (case, offer, last), where the last axis is for events or draws."""
        data = {key: column[cases, None, None] for key, column in self.data.items()}
        return {**self._situations.bindings(cases), **data}

    @property
    def _reasons(self) -> Ints:
        """(row, type)."""
        if self.trellis is None:
            return self.reason[self.of_row]
        return np.where(self.direct[:, None], self.reason[self.of_row], self.trellis.blame)

    def _refuse_impossible_rows(self) -> None:
        if (
            self.trellis is None
            and not self.reason.any()
            and self.types.possible().any(axis=1).all()
        ):
            return
        reasons, possible = self._reasons, self.types.possible()
        if self.trellis and self.trellis.starts:
            possible = possible & ~self.trellis.cannot_start
            if (stray := ~possible.any(axis=1)).any():
                raise InputError(*self.panel.agent_faults(stray, *self.trellis.starts.refusal))
        impossible = ((reasons != POSSIBLE) | ~possible[self.panel.agent]).all(axis=1)
        # One wrong row puts all of the agent's later ones off the map, so only the first is shown.
        before = np.cumsum(impossible) - impossible
        impossible &= before == before[self.panel.first_rows][self.panel.agent]
        faults, worst = Faults(), reasons.max(axis=1)
        for reason in np.unique(worst[impossible]):
            faults.extend(self.panel.faults(impossible & (worst == reason), self.explain))
        faults.raise_any()

    def explain(self, row: int) -> str:
        structure, observed = self.laws.structure, self.types.observed
        reason = int(self._reasons[row].max())
        point = {
            k: np.ravel(x)[0] for k, x in observed.bindings(np.array([row])).items() if k != PERIOD
        }
        point = {key: value for key, value in point.items() if not np.isnan(value)}
        hidden = "" if self.timeline.known[row] else " on any path from the agent's earlier rows"
        where = structure.describe(point) + hidden
        if reason == UNAVAILABLE and np.isnan(self.factors.choice[row]):
            return f"no choice that agrees with this row is available{where}"
        if reason == UNAVAILABLE:
            chosen = structure.alternatives[int(self.factors.choice[row])]
            return f"the choice '{chosen.name}' is not available{where}; it needs {chosen.rule}"
        if reason < MISMATCH:
            return f"the model cannot be{where} in this period"
        match, where = (
            self.factors.matches[reason - MISMATCH],
            structure.describe(point, frozenset(point)) + hidden,
        )
        if match.state is None:
            shown = self.panel.columns[match.title.strip("'")].text(row)
            return f"{match.title} is {shown}, which cannot happen{where}"
        own, code = match.state.variable, match.observed[row]
        value = code if own.support is None else own.support[int(code)]
        return f"{match.title} to {own.text(value)} in the next period cannot happen{where}"
