"""Rebuild the states that the data leave out, from their initial values and laws of motion."""

from functools import partial

import numpy as np

from dynest.arrays import Flags
from dynest.faults import Faults, Place, counted, listing
from dynest.formula.evaluate import Program, evaluate
from dynest.formula.expr import forgiving, variables_of
from dynest.observation.observations import Observations
from dynest.runtime.journal import Journal
from dynest.spec.names import free_keys, key_of
from dynest.statespace.laws import next_codes
from dynest.structure.dynamic.states import start_codes
from dynest.structure.dynamic.structure import StateVariable

_GIVE_STATE = (
    "Use 'method: ml', which sums over unknown states. Or give every state under data.columns, and"
    " leave out rows where one is unknown, as in 'where: x != missing'."
)


class Rebuilder:
    """It fills in the codes of `draft`, and adds to `faults` what stays unknown but is needed."""

    def __init__(self, draft: Observations, journal: Journal, faults: Faults) -> None:
        self.draft, self.journal, self.faults = draft, journal, faults
        self.structure, self.panel = draft.structure, draft.panel
        self.codes, self.values = draft.codes, draft.values

    def rebuild(self, from_initial: bool = True) -> None:
        panel, count = self.panel, len(self.panel)
        for key in (state.variable.key for state in self.structure.states):
            if key not in self.codes:
                self.codes[key] = np.full(count, np.nan)
        blanks = {
            s.variable.key: np.isnan(self.codes[s.variable.key]) for s in self.structure.states
        }
        lacking = [
            s
            for s in self.structure.entry_order
            if isinstance(s, StateVariable) and blanks[s.variable.key].any()
        ]
        if self.structure.is_continuous:  # data cannot depend on the values to be estimated
            free = frozenset(free_keys(self.structure.scope.spec.parameters))
            lacking = [
                s for s in lacking if free.isdisjoint(variables_of([s.law, s.start.variable.value]))
            ]
        if not lacking:
            return
        self.codes.update({x.variable.key: self.codes[x.variable.key].copy() for x in lacking})
        for state in lacking if from_initial else ():
            self.fill_start(state)
        # A blank report is no clue to what the report would have been.
        reported = [
            x.variable.name for x in self.structure.misclassified if x.variable.key in self.values
        ]
        lacking = [state for state in lacking if state.variable.name not in reported]
        laws = Program(forgiving(state.law) for state in lacking)
        position = np.arange(count) - panel.first_rows[panel.agent]
        order = np.flatnonzero(panel.continues)
        order = order[np.argsort(position[order], kind="stable")]
        for rows in np.split(order, np.flatnonzero(np.diff(position[order])) + 1):
            for state, value in zip(lacking, laws(self.draft.bindings(rows)), strict=True):
                column = self.codes[state.variable.key]
                known = column[rows + 1]
                column[rows + 1] = np.where(np.isnan(known), next_codes(state, value), known)
        for state in lacking:
            filled = blanks[state.variable.key] & ~np.isnan(self.codes[state.variable.key])
            if filled.any() and not np.isnan(self.values.get(state.variable.key, np.nan)).all():
                self.journal.warn(
                    f"'{state.variable.name}' is blank in {panel.count(filled)}, where it was "
                    "rebuilt from its initial value and its law."
                )

    def fill_start(self, state: StateVariable) -> None:
        own, panel = state.variable, self.panel
        rows = panel.first_rows[np.isnan(self.codes[own.key][panel.first_rows])]
        if self.structure.horizon is not None:
            rows = rows[panel.period[rows] == 0]
        if len(state.start.probs) > 1 or not len(rows):
            return
        is_shown = not state.latent and all(x.variable is not own for x in self.draft.reports)
        if is_shown and len(np.unique(panel.period[rows])) > 1:
            self.journal.warn(
                f"Agents enter the data in different periods. '{own.name}' was rebuilt as if "
                "each one's first row were the start of life."
            )
        elif (
            is_shown
            and self.structure.horizon is None
            and own.support is not None
            and own.name not in panel.columns
        ):
            self.journal.warn(
                f"'{own.name}' is not in the data, so it was rebuilt as if every agent began at its"
                " 'initial' value. If they did not, give it under data.columns."
            )
        elif is_shown and self.structure.horizon is None and own.key in self.values:
            self.journal.warn(
                f"'{own.name}' is blank in the first row of {counted(len(rows), 'agent')}, so it"
                " was taken to be at its 'initial' value. If the data begin later than life does,"
                " as when it is a lag, that biases the estimates: leave those rows out, or use"
                " 'initial_conditions: model'."
            )
        bindings = {**self.draft.bindings(rows), state.start.key: np.float64(0)}
        values = evaluate(forgiving(state.start.variable.value), bindings)
        self.codes[own.key][rows] = start_codes(own, values, state.is_discretized)

    def check_entry(self) -> None:
        """A first state that nobody's data show is drawn; any other must be known for all."""
        panel = self.panel
        first = panel.is_first
        at_birth = self.structure.horizon is None or not panel.period[first].any()
        for state in () if self.structure.is_simulated_on_grids else self.structure.states:
            unknown = np.isnan(self.codes[state.variable.key]) & first
            if not (unknown[first].all() and at_birth and state.start.variable.support is not None):
                self.faults.extend(
                    panel.faults(unknown, partial(self.why_unknown, state), _GIVE_STATE)
                )

    def known_rows(self) -> Flags:
        panel = self.panel
        informative = self.draft.has_more_than_states
        known = np.ones(len(panel), dtype=bool)
        for state in self.structure.states:
            unknown = np.isnan(self.codes[state.variable.key])
            known &= ~unknown
            # Later rows only inherit the trouble.
            needed = unknown & informative
            first = needed & ~(np.roll(needed, 1) & np.roll(panel.continues, 1))
            if (
                panel.is_sample
                and (first & (panel.period > panel.period[panel.first_rows][panel.agent])).any()
            ):
                continue  # nobody can filter a Monte Carlo's samples by hand
            self.faults.extend(panel.faults(first, partial(self.why_unknown, state), _GIVE_STATE))
        if not known.any() and not self.faults:
            names = listing(state.variable.name for state in self.structure.states)
            self.faults.add(f"no row has all of the states: {names}", Place(panel.file))
        return known

    def why_unknown(self, state: StateVariable, row: int) -> str:
        own, panel = state.variable, self.panel
        lack = "is blank" if own.key in self.values else "is not in the data"
        if row in panel.first_rows:
            late = self.structure.horizon is not None and panel.period[row] > 0
            reason = (
                "the agent enters after period 0" if late else "its initial value is not certain"
            )
        elif not panel.continues[row - 1]:
            reason = "the period before is absent"
        else:
            before = self.draft.bindings(np.array([row - 1]))
            unknown = [
                key for key in sorted(variables_of([state.law])) if np.isnan(before[key]).any()
            ]
            names = listing(f"'{key.partition(':')[2] or key}'" for key in unknown)
            reason = f"it depends on {names}, not known in the period before"
            if key_of("move", own.name) in unknown or not unknown:
                reason = "it moves at random" if unknown else "its law leads outside its values"
        return f"the state '{own.name}' {lack} and cannot be rebuilt, since {reason}"
