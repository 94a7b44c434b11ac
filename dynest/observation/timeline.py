"""Each agent's periods in order, with a blank row for each that the likelihood sums over.

A gap is a missing period or a blank choice. The likelihood either bridges it, by summing over every
path across, or restarts from the state after it. Restarting leaves out the factor P(s_after |
s_before). That loses only efficiency if the state is all that the past says of the future. With
anything latent the factor differs by type, and leaving it out is inconsistent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import InputError, Place, counted, listing, refusal
from dynest.observation.observations import Observations
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory
from dynest.spec.estimator import HiddenDataKeys
from dynest.spec.names import CHOICE, free_keys, kind_of
from dynest.structure.dynamic.roles import continuous_states, sorting_traits
from dynest.structure.dynamic.structure import StateVariable, Structure, TraitVariable

_BRIDGE = "Use 'gaps: bridge', which sums over the paths across each gap."


@dataclass(frozen=True)
class Timeline:
    """Flags are by row of `observed`, whose rows `in_data` make up `panel`."""

    observed: Observations
    panel: Panel
    in_data: Flags
    known: Flags
    """Whether the row shows every state."""
    summed: Flags
    """Whether its choice is summed over. Any other that is unknown is left out, with all that it
    bears on."""

    @cached_property
    def leads_to_unknown(self) -> Flags:
        return self.observed.panel.continues & ~np.roll(self.known, -1)

    @cached_property
    def filtered(self) -> Flags:
        """The rows whose factor of the likelihood needs the forward filter."""
        reported = self.observed.any_of(self.observed.reports.values())
        return ~self.known | self.summed | self.leads_to_unknown | reported

    @property
    def n_bridged(self) -> int:
        """The gaps that are bridged, though the row after shows every state."""
        after_gap = np.roll(~self.in_data | (self.summed & _blank_choices(self.observed)), 1)
        later = ~self.observed.panel.is_first & ~np.roll(self.before_entry, 1)
        return int((after_gap & later & self.known).sum())

    @cached_property
    def before_entry(self) -> Flags:
        if self.in_data.all():
            return ~self.in_data
        panel, seen = self.observed.panel, np.cumsum(self.in_data)
        return seen == (seen - self.in_data)[panel.first_rows][panel.agent]


def as_shown(observed: Observations, method: str) -> Timeline:
    """For a method with no filter, whose observations show every state. It restarts after gaps."""
    panel, all_rows = observed.panel, np.ones(len(observed.panel), dtype=bool)
    if names := sorting_traits(observed.structure):
        problem = (
            f"{method} cannot sum over the paths across the gap before this row. Taking its state"
            f" as given would be inconsistent, since the latent '{names[0]}' has helped to decide"
            " it"
        )
        _refuse(panel, _after_gaps(observed), problem, "Use 'method: ml' or 'npl', which can.")
    return Timeline(observed, panel, all_rows, all_rows, ~all_rows)


def bridged(
    observed: Observations, keys: HiddenDataKeys, journal: Journal, trims: bool
) -> Timeline:
    """Unless it `trims`, rows with nothing to score are kept."""
    structure = observed.structure
    # Continuous states and covariates cannot be summed over, which a trait that moves no state does
    # not need.
    is_harmless = (continuous_states(structure) or structure.covariates) and not sorting_traits(
        structure
    )
    lasting = [x for x in structure.latent if x in structure.own_states or not is_harmless]
    may_restart = keys.gaps != "bridge" and not (lasting and structure.own_states)
    observed = _trimmed(observed, may_restart, journal) if trims else observed
    panel, known = observed.panel, observed.has_known_state
    if keys.gaps == "restart" and structure.own_states:
        _check_restarts(observed, known, lasting)
    restarts = known & (may_restart or not structure.own_states)
    gaps = np.flatnonzero(~(panel.is_first | np.roll(panel.continues, 1) | restarts))
    missed = np.zeros(len(panel), dtype=np.int64)
    missed[gaps] = panel.period[gaps] - panel.period[gaps - 1] - 1
    if structure.horizon and structure.own_states:
        from_birth = panel.is_first & (~known | (keys.initial_conditions == "model"))
        missed[from_birth] = panel.period[from_birth]
        if keys.initial_conditions != "model":
            how = "moved forward from period 0"
            _warn_of_hidden_entry(panel, from_birth & (missed > 0), how, journal)
    elif keys.initial_conditions != "model":
        shown = [x.variable.key for x in structure.own_states if not x.latent]
        blank = np.any([np.isnan(observed.codes[key]) for key in shown], axis=0)
        how = "as if life began there. If it did not, use 'initial_conditions: model'"
        _warn_of_hidden_entry(panel, panel.is_first & blank & (panel.period > 0), how, journal)
    _refuse_hidden_paths(observed, missed > 0)
    filled, in_data = _with_blank_rows(observed, missed)
    known = filled.has_known_state if filled is not observed else known
    restarts = np.roll(known, -1) & in_data & may_restart
    return Timeline(filled, panel, in_data, known, _summed(filled, restarts, may_restart))


def _blank_choices(observed: Observations) -> Flags:
    """Where neither the truth nor a report of some part of the choice is given."""
    given = {**observed.values, **{x.variable.key: row for x, row in observed.reports.items()}}
    blank = np.zeros(len(observed.panel), dtype=bool)
    for own in observed.structure.choice_parts:
        blank |= np.isnan(given.get(own.key, np.nan))
    return blank


def _after_gaps(observed: Observations) -> Flags:
    moves = CHOICE in observed.structure.moves_use
    gaps = ~observed.panel.continues | (_blank_choices(observed) & moves)
    return np.roll(gaps, 1) & ~observed.panel.is_first


def _refuse(panel: Panel, rows: Flags, problem: str, hint: str) -> None:
    if rows.any():
        raise InputError(*panel.faults(rows, problem, hint))


def _check_restarts(
    observed: Observations, known: Flags, lasting: Sequence[TraitVariable | StateVariable]
) -> None:
    start, rows = "'gaps: restart' cannot take this row as given", _after_gaps(observed)
    if lasting:
        name = lasting[0].variable.name
        problem = (
            f"{start}: the latent '{name}' outlasts the gap before it, so that is inconsistent"
        )
        _refuse(observed.panel, rows, problem, _BRIDGE)
    _refuse(observed.panel, rows & ~known, f"{start}, since it does not show every state", _BRIDGE)


def _trimmed(observed: Observations, may_restart: bool, journal: Journal) -> Observations:
    """Without the rows that hold nothing to score, unless a path must be followed through them."""
    panel, known = observed.panel, observed.has_known_state
    if known.all():
        return observed
    empty = ~known & ~observed.has_more_than_states
    if not may_restart:
        empty &= ~observed.any_of(x for k, x in observed.values.items() if kind_of(k) == "state")
    rows, last = np.arange(len(panel)), len(panel) - 1
    following = np.minimum.accumulate(np.where(empty, last + 1, rows)[::-1])[::-1]
    at = np.minimum(following, last)
    is_end = (following > last) | (panel.agent[at] != panel.agent)
    kept = ~(empty & (is_end | (known[at] & may_restart)))
    if not kept.any():
        names = listing(x.variable.name for x in observed.structure.own_states if not x.latent)
        message = f"no row has all of the states: {names}; nor has any a choice or outcome to score"
        raise refusal(message if names else "no row has anything to score", Place(panel.file))
    if observed.reports:  # blank reports are usual, and every agent counts in the model's shares
        return observed.only(kept | panel.is_first, Journal())
    return observed.only(kept, journal)


def _warn_of_hidden_entry(panel: Panel, rows: Flags, how: str, journal: Journal) -> None:
    if rows.any():
        journal.warn(
            f"The data miss the start of life of {counted(int(rows.sum()), 'agent')} whose first"
            " row does not show every state. What it leaves out comes from the model's 'initial'"
            f" values, {how}."
        )


def _refuse_hidden_paths(observed: Observations, after_gaps: Flags) -> None:
    structure = observed.structure
    for state in continuous_states(structure):
        problem = (
            f"'{state.variable.name}' is not known in this row, or in a period skipped before it,"
            " and the likelihood cannot sum over a continuous state"
        )
        rows = after_gaps | np.isnan(observed.codes[state.variable.key])
        other = "smm" if structure.control or _moves_with_parameters(structure, state) else "sml"
        _refuse(
            observed.panel, rows, problem, f"Give it in every period, or use 'method: {other}'."
        )
    if structure.covariates:
        problem = (
            "the likelihood must sum over what happened in the periods before this row, but the"
            " covariates are not known there"
        )
        _refuse(observed.panel, after_gaps, problem, "Add those rows, with their covariates.")


def _moves_with_parameters(structure: Structure, state: StateVariable) -> bool:
    """And with nothing random, so that no history can hold its values fixed."""
    free, law = free_keys(structure.scope.spec.parameters), state.law.variables
    return (
        law.isdisjoint(x.key for x in structure.normal_events)
        and not law.isdisjoint(free)
        and not state.innovation
    )


def _with_blank_rows(observed: Observations, missed: Ints) -> tuple[Observations, Flags]:
    """So many before each row."""
    panel, structure, count = observed.panel, observed.structure, len(missed) + int(missed.sum())
    if not missed.any():
        return observed, np.ones(count, dtype=bool)
    subject = f"the {int(missed.sum()):,} periods that the data skip"
    hint = "See that 'period' counts the model's periods, one by one."
    require_memory(count * 100.0 * (len(panel.columns) + 4), subject, Place(panel.file), hint)
    rows = np.repeat(np.arange(len(panel)), missed + 1)
    early = (np.cumsum(missed + 1) - 1)[rows] - np.arange(count)

    def blanked(column: Floats) -> Floats:
        return np.where(early > 0, np.nan, column[rows])

    longer = replace(
        panel,
        agent=panel.agent[rows],
        period=panel.period[rows] - early,
        lines=panel.lines[rows],
        columns={name: replace(x, values=blanked(x.values)) for name, x in panel.columns.items()},
    )
    filled = observed.taken(longer, blanked)
    lasting = [key for key in observed.codes if kind_of(key) == "trait"]
    for key in lasting + [CHOICE] * (len(structure.alternatives) == 1):
        filled.codes[key] = observed.codes[key][rows]
    return filled, early == 0


def _summed(observed: Observations, restarts: Flags, may_restart: bool) -> Flags:
    """`restarts` says whether the next row would be taken as given after a blank choice."""
    unknown = np.isnan(observed.codes_or_blanks(CHOICE))
    if not unknown.any():
        return unknown
    leads_on = observed.panel.continues & ~restarts
    matters = leads_on & (CHOICE in observed.structure.moves_use)
    matters |= observed.has_more_than_states & (leads_on | (not may_restart))
    return unknown & (matters | observed.any_of(observed.reports.values()))
