"""Warn where the data and a dynamic model seem to mean different things."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import InputError, counted, listing
from dynest.formula.evaluate import Program, evaluate
from dynest.formula.expr import forgiving, whatever
from dynest.numerics.grouping import find_rows
from dynest.numerics.quadrature import gauss_hermite
from dynest.observation.initial_conditions import probability_at_entry
from dynest.observation.observations import Observations
from dynest.panel.blockwise import by_block, has_fractions
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.statespace.initial_states import possible_starts
from dynest.statespace.laws import STATE_DIGITS, LawsOfMotion
from dynest.statespace.reachable import distinct_states, reachable, warn_of_unavailable
from dynest.structure.dynamic.roles import sorting_variables
from dynest.structure.dynamic.structure import Structure
from dynest.structure.variables import Variable


def warn_of_unseen(structure: Structure, panel: Panel, journal: Journal) -> None:
    """Of outcomes and choices that no row shows."""
    for own in (*(outcome.variable for outcome in structure.outcomes), *structure.choice_parts):
        column = panel.columns.get(own.name)
        if column is not None and np.isnan(column.values).all():
            journal.warn(f"'{own.name}' is never seen: it is blank in every row of the data.")
    if absent := [
        x.variable.name for x in structure.outcomes if x.variable.name not in panel.columns
    ]:
        journal.warn(
            f"The data have no column for {listing(absent)}, so it is never seen, and counts as"
            " blank. If the file has it under another name, give it under data.columns."
        )


def warn_of_unoffered(observed: Observations, journal: Journal) -> None:
    """Of choices that are available in no row. What the data do not show may make one so."""
    structure = observed.structure
    rules = Program(forgiving(each.available) for each in structure.alternatives)

    def offered(rows: slice) -> list[np.bool_]:
        return [np.any(rule != 0) for rule in rules(observed.bindings(rows))]

    is_offered = np.any(by_block(len(observed.panel), offered), axis=0)
    warn_of_unavailable(structure, is_offered, "row of the data", journal)


def warn_of_merged(
    structure: Structure,
    values: Mapping[str, Floats],
    codes: Mapping[str, Floats],
    journal: Journal,
) -> None:
    """Of different values in the data that the model takes for one. A trait with no list of values
    keeps every digit, unless the solution is interpolated."""
    is_exact = structure.scope.spec.document.solution.interpolation is None
    rounded = [x.variable for x in structure.traits if x.lottery or not is_exact]
    rounded += [
        x.variable for x in structure.states if not (x.is_discretized or x.grid or x.innovation)
    ]
    for own in (x for x in rounded if x.key in values and x.labels is None):
        given = values[own.key]
        if has_fractions(given) and (own.support is not None or not structure.is_continuous):
            _warn_of_pairs(own, given, codes[own.key], journal)


def _warn_of_pairs(own: Variable, values: Floats, codes: Floats, journal: Journal) -> None:
    distinct, first = np.unique(values, return_index=True)
    held = np.round(codes[first], STATE_DIGITS)
    # Within the arithmetic's own error, as 0.1 + 0.2 is of 0.3, they are one.
    is_apart = np.diff(distinct) > 1e-14 * np.abs(distinct[1:])
    if (merged := (np.diff(held) == 0) & is_apart).any():
        low, high = distinct[np.argmax(merged) :][:2]
        others = (
            f", as with {counted(more, 'more pair')}" if (more := int(merged.sum()) - 1) else ""
        )
        journal.warn(
            f"The values {low:.15g} and {high:.15g} of '{own.name}' are so close that they were"
            f" taken as one{others}. If the difference matters, rescale the variable."
        )


def warn_of_unreachable(
    structure: Structure, panel: Panel, codes: Mapping[str, Floats], journal: Journal
) -> None:
    """Of first rows in states to which no choices lead from the start of life."""
    keys = [own.key for own in structure.coordinates]
    seen = [n for n, key in enumerate(keys) if key in codes]
    shown = [state.variable for state in structure.states if state.variable.key in codes]
    if not shown or structure.is_continuous or structure.innovations or structure.covariates:
        return
    rows = np.array([codes[keys[n]][panel.first_rows] for n in seen])
    is_known, is_stray = ~np.isnan(rows).any(axis=0), np.zeros(len(panel), dtype=bool)
    agents = panel.first_rows[is_known]
    if not len(agents):
        return
    period = panel.period[agents] * bool(structure.horizon)
    # Faults of the model itself are reported when it is solved.
    with suppress(InputError):
        is_stray[agents] = _unreached(LawsOfMotion(structure), seen, rows[:, is_known], period)
    if is_stray.any():
        row = int(np.argmax(is_stray))
        point = {**structure.point, **{keys[n]: codes[keys[n]][row] for n in seen}}
        state = listing(
            f"{own.name} = {own.text(float(evaluate(own.value, point)))}" for own in shown
        )
        journal.warn(
            f"In {panel.count(is_stray)}, an agent is first seen in a state that the model cannot"
            f" reach from its 'initial' values by then: {state}. It was used as it is. See whether"
            " the data's states and periods mean what the model's do, or widen 'initial'."
        )


def _unreached(laws: LawsOfMotion, seen: list[int], rows: Floats, period: Ints) -> Flags:
    """By agent. `rows` has the coordinates that are `seen`; any latent type will do."""
    structure, is_stray = laws.structure, np.ones(len(period), dtype=bool)
    traits = [n for n in seen if n < len(structure.traits)]
    kinds = distinct_states(rows[: len(traits)], None) if traits else np.zeros((0, 1))
    known = {structure.coordinates[n].key: row for n, row in zip(traits, kinds, strict=True)}
    starts = possible_starts(structure, gauss_hermite(1, 5), known).codes
    digits = [laws.digits[n] for n in seen]
    for step, layer in enumerate(reachable(laws, starts)):
        if layer is None:  # too many to list, so nothing is known of the agents who are left
            return is_stray & (period < step) & bool(structure.horizon)
        due = is_stray & ((period == step) | (structure.horizon is None))
        is_stray[due] = ~find_rows(layer[seen], rows[:, due], digits)[1]
        if not is_stray.any() or (structure.horizon and step >= period.max()):
            break
    return is_stray


def warn_of_built(names: Sequence[str], journal: Journal) -> None:
    if names:
        journal.warn(
            f"After the first period, {listing(map(repr, names))} cannot be known without what is"
            " misreported, and so went unused. If one is a report in its own right, give it a"
            " 'measurement'."
        )


def warn_of_late_entry(observed: Observations, journal: Journal) -> None:
    """Of agents whose first state is taken as given, though something latent has helped to decide
    it: Heckman's (1981) initial conditions problem."""
    structure, panel = observed.structure, observed.panel
    if not (names := sorting_variables(structure)):
        return
    late, entry = panel.period[panel.first_rows] > 0, observed.bindings(panel.first_rows)
    if structure.horizon is None:
        late |= structure.scope.spec.document.simulation.burn_in > 0
        for state in (
            x for x in structure.own_states if not (x.is_discretized or (x.grid and x.process))
        ):
            late |= evaluate(whatever(probability_at_entry(state), structure.point), entry) == 0
    if late.any():
        journal.warn(
            f"The data miss the start of life of {counted(int(late.sum()), 'agent')}. The latent"
            f" '{names[0]}' is taken as independent of the first state, which it has helped to"
            " decide. That biases the results: let its distribution depend on that state, or use"
            " 'initial_conditions: model' under ml, npl or epl."
        )
