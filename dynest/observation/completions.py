"""Complete the rows that hide something: list each way in which one can have happened.

From a state, a row has one completion for each choice, next state and set of true values that agree
with it. Each is a case like that of a fully observed row, and is scored in the same way. They are
first listed for each pattern, which is all that a row shows besides its amounts and reports.
"""

from dataclasses import dataclass, replace

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.formula.evaluate import Program
from dynest.formula.expr import ONE, UNDEFINED, Expr, apply, variables_of
from dynest.numerics.grouping import group_rows, without_nan
from dynest.numerics.ragged import Growing, Numbering, members_of
from dynest.observation.branches import POSSIBLE, UNAVAILABLE, Situations
from dynest.observation.row_factors import RowFactors
from dynest.observation.shock_inversion import data_key
from dynest.observation.timeline import Timeline
from dynest.runtime.memory import require_memory
from dynest.runtime.threads import blocks
from dynest.spec.names import PERIOD
from dynest.statespace.laws import STATE_DIGITS, LawsOfMotion, next_codes
from dynest.statespace.primitives import BLOCK_CELLS
from dynest.structure.dynamic.structure import Structure
from dynest.structure.variables import Variable

END = 0
"""The number of the state after a row that leads to a known state, or to none."""
TOO_MANY = (
    "Give more of the states in the data, or use 'method: sml', which draws paths instead of"
    " listing them."
)


@dataclass(frozen=True)
class Completions:
    """`row` is past the last row of the data for a blank period of the whole population."""

    situations: Situations
    row: Ints
    data: dict[str, Floats]
    branches: Ints


class Completer:
    """`blanks` has the periods of further rows that show nothing. With `by_offer`, a completion has
    one offer."""

    def __init__(
        self,
        laws: LawsOfMotion,
        timeline: Timeline,
        factors: RowFactors,
        blanks: Ints,
        by_offer: bool,
    ) -> None:
        self.laws, self.structure, self.by_offer = laws, laws.structure, by_offer
        structure, observed = laws.structure, timeline.observed

        def longer(column: Array, filler: float = np.nan) -> Array:
            return np.append(column, np.full(len(blanks), filler, dtype=column.dtype))

        self._period, self._choice = (
            np.append(observed.panel.period, blanks),
            longer(factors.choice),
        )
        self._summed = longer(timeline.summed, True)
        self._leads_on = np.append(timeline.leads_to_unknown, blanks + 1 != structure.horizon)
        self._matches = [replace(each, observed=longer(each.observed)) for each in factors.matches]
        nothing = np.full(len(observed.panel), np.nan)
        self._parts = [longer(observed.codes.get(x.key, nothing)) for x in structure.choice_parts]
        self._following = [
            longer(np.where(timeline.leads_to_unknown, np.roll(observed.codes[key], -1), np.nan))
            for key in (state.variable.key for state in structure.states)
        ]
        outcomes = {data_key(each.variable.key): x for each, x in factors.outcomes.items()}
        self._data = {key: longer(x) for key, x in {**factors.data, **outcomes}.items()}
        self._conditional = [data_key(each.variable.key) for each in factors.conditional]
        truths = [true_value(structure, each.variable) for each in factors.reports]
        whens = [apply("ne", each.when, 0) for each in factors.conditional]
        self._program = Program([*laws.next_values, *truths, *whens])
        self._n_truths = len(truths)

        recorded = variables_of(x for o in structure.outcomes for x in (o.variable.value, o.when))
        shown = [self._choice, *self._parts, *self._following, *(m.observed for m in self._matches)]
        columns = [self._summed, self._leads_on, *map(without_nan, shown)]
        columns += [self._period] if structure.horizon or PERIOD in recorded else []
        self._row_of_pattern, self.pattern = group_rows(columns, len(self._period))
        self._row_of_amounts, self.amounts = group_rows(
            map(without_nan, self._data.values()), len(self._period)
        )

        drawn = (*structure.coordinates, *structure.offers, *structure.events, *self._data)
        self._branch_bytes = 400.0 + 50 * len(drawn) + 30 * laws.n_choices * laws.n_offers
        """Roughly, with all that scoring its case will need."""
        self._states, self._pairs, self._truths = Numbering(), Numbering(), Numbering()
        self._states([b""])
        self.codes = Growing(np.zeros((len(structure.coordinates), 1)))
        self.truths = Growing(np.zeros((len(truths), 0)))
        """(misreported variable, combination of their true values)."""
        self._bounds, self._branch_bounds = Growing(np.zeros(1, int)), Growing(np.zeros(1, int))
        self.reasons = Growing(np.zeros(0, dtype=np.int64))
        """By pair of a state and a pattern: why it has no completion."""
        self._table = Growing(np.zeros((4, 0), dtype=np.int64))
        self._holds = Growing(np.zeros((len(whens), 0), dtype=bool))
        self._branches = Growing(np.zeros((3, 0), dtype=np.int64))

    @property
    def targets(self) -> Ints:
        return self._table.array[2]

    @property
    def combinations(self) -> Ints:
        """Each completion's column of `truths`."""
        return self._table.array[3]

    def states(self, codes: Floats) -> Ints:
        """Numbers for these states, whatever the period."""
        first, group = group_rows(codes, codes.shape[1], self.laws.digits)
        distinct, traits = codes[:, first], len(self.structure.traits)
        rounded = np.vstack([distinct[:traits], np.round(distinct[traits:], STATE_DIGITS)])
        numbers, new = self._states(b"." + key for key in _packed(rounded))
        self.codes.extend(distinct[:, new])
        return numbers[group]

    def complete(self, states: Ints, patterns: Ints) -> tuple[Ints, Ints, Ints]:
        """The completions of these pairs, after each one's position among the pairs; and the
        pairs' reasons."""
        keys, copies = np.unique(states * len(self._row_of_pattern) + patterns, return_inverse=True)
        pairs, new = self._pairs(keys.tolist())
        cells = self.laws.n_choices * self.laws.n_offers * self.laws.n_events
        for block in blocks(len(new), 10 * BLOCK_CELLS // cells):
            self._list(*np.divmod(keys[new[block]], len(self._row_of_pattern)))
        pairs, bounds = pairs[copies], self._bounds.array
        self.admit(int((bounds[pairs + 1] - bounds[pairs]).sum()))
        return *members_of(bounds, pairs), self.reasons.array[pairs]

    def admit(self, count: int, size: float = 100.0) -> None:
        subject = f"at least {count:,} ways in which the hidden periods can have passed"
        require_memory(count * size, subject, self.structure.place, TOO_MANY)

    def _list(self, states: Ints, patterns: Ints) -> None:
        structure, rows = self.structure, self._row_of_pattern[patterns]
        codes, summed = self.codes.array[:, states], self._summed[rows]
        available = self._available(codes, self._period[rows])
        allowed: Flags = np.logical_or.reduce(available, axis=2)
        for own, part in zip(structure.decision_codes, self._parts, strict=True):
            allowed &= np.isnan(part[rows]) | (own[:, None] == part[rows])
        allowed[:, ~summed] = (np.arange(len(allowed)) == 0)[:, None]
        pair, choice = np.nonzero(allowed.T)
        rows, choice = rows[pair], np.where(summed[pair], choice, self._choice[rows[pair]])
        situations = Situations(self.laws, codes[:, pair], self._period[rows], choice)
        reason = np.full(len(pair), POSSIBLE)
        branches = situations.branches(available[:, pair], self._matches, rows, reason)
        branches, target, truths, holds = self._results(situations, rows, branches)
        first, combination = group_rows(truths, branches.shape[1])
        numbers, new = self._truths(_packed(np.nan_to_num(truths[:, first], nan=np.inf)))
        self.truths.extend(truths[:, first[new]])
        combination = numbers[combination]
        apart = [branches[0], target, combination, *holds, branches[1] * self.by_offer]
        first, completion = group_rows(apart, branches.shape[1])
        owner = pair[branches[0, first]]
        self._table.extend(
            np.array([states[owner], patterns[owner], target[first], combination[first]])
        )
        self._holds.extend(holds[:, first])
        self._bounds.extend_bounds(np.bincount(owner, minlength=len(states)))
        self._branches.extend(branches[1:, np.argsort(completion, kind="stable")])
        self._branch_bounds.extend_bounds(np.bincount(completion))
        worst = np.full(len(states), UNAVAILABLE)
        np.maximum.at(worst, pair, reason)
        self.reasons.extend(worst)
        self.admit(self._branches.size, self._branch_bytes)

    def _available(self, codes: Floats, period: Ints) -> Flags:
        laws = self.laws
        available = np.empty((laws.n_choices, len(period), laws.n_offers), dtype=bool)
        layers = period if laws.vary_by_period else np.zeros_like(period)
        for layer in np.unique(layers):
            own = layers == layer
            available[:, own] = laws.options(codes[:, own], layer, strict=False).available
        return available

    def _results(
        self, situations: Situations, rows: Ints, branches: Ints
    ) -> tuple[Ints, Ints, Floats, Flags]:
        """The branches that lead somewhere, and on each the next state, the true values and
        whether each conditional outcome occurs."""
        structure, count, rows = self.structure, branches.shape[1], rows[branches[0]]
        bindings = {**structure.point, **situations.on_branches(branches)}
        bindings |= dict.fromkeys(structure.innovations, np.float64(0))
        results = np.empty((len(self._program.outputs), count))
        for row, result in zip(results, self._program(bindings), strict=True):
            row[:] = result
        laws, truths, holds = np.split(results, np.cumsum([len(structure.states), self._n_truths]))
        following = situations.codes[:, branches[0]]
        moved = zip(following[len(structure.traits) :], structure.states, laws, strict=True)
        for (row, state, value), shown in zip(moved, self._following, strict=True):
            row[:] = np.where(np.isnan(shown[rows]), next_codes(state, value), shown[rows])
        # A law that leads outside its state's values is refused when the states are listed.
        leads_on, is_defined = self._leads_on[rows], ~np.isnan(following).any(axis=0)
        target, kept = np.full(count, END), ~leads_on | is_defined
        target[leads_on & is_defined] = self.states(following[:, leads_on & is_defined])
        return branches[:, kept], target[kept], truths[:, kept], holds[:, kept] != 0

    def with_amounts(self, listed: Ints, amounts: Ints) -> tuple[Completions, Ints]:
        """The distinct pairs of a listed completion and a row's amounts, and each pair's number."""
        first, number = group_rows([listed, amounts], len(listed))
        listed, source = listed[first], self._row_of_amounts[amounts[first]]
        state, pattern = self._table.array[:2, listed]
        rows, bounds = self._row_of_pattern[pattern], self._branch_bounds.array
        self.admit(int((bounds[listed + 1] - bounds[listed]).sum()), self._branch_bytes)
        owner, members = members_of(bounds, listed)
        summed = self._branches.array[2, bounds[listed]]
        choice = np.where(self._summed[rows], summed, self._choice[rows])
        data = {key: column[source] for key, column in self._data.items()}
        for key, holds in zip(self._conditional, self._holds.array, strict=True):
            data[key][~holds[listed]] = np.nan
        situations = Situations(self.laws, self.codes.array[:, state], self._period[rows], choice)
        branches = np.vstack([owner, self._branches.array[:, members]])
        return Completions(situations, rows, data, branches), number


def true_value(structure: Structure, own: Variable) -> Expr:
    """NaN where an outcome is not recorded."""
    whens = (each.when for each in structure.outcomes if each.variable is own)
    return apply("where", next(whens, ONE), own.value, UNDEFINED)


def _packed(table: Floats) -> list[bytes]:
    """Each column as a key."""
    if not len(table):
        return [b""] * table.shape[1]
    return np.ascontiguousarray(table.T + 0.0).view(f"V{8 * len(table)}").ravel().tolist()
