"""Put a panel into a model's codes, and check it against the model."""

from typing import Literal

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Faults
from dynest.formula.evaluate import evaluate
from dynest.observation import warnings
from dynest.observation.column_codes import codes_of, values_of
from dynest.observation.observations import Observations
from dynest.observation.rebuilding import Rebuilder
from dynest.panel.panel import Column, Panel
from dynest.runtime.journal import Journal
from dynest.spec.estimator import hidden_data_keys
from dynest.spec.names import CHOICE, kind_of
from dynest.structure.dynamic.measurement import built_states
from dynest.structure.dynamic.structure import StateVariable, Structure, TraitVariable
from dynest.structure.variables import DATA_PRECISION, Variable, foreign_values

Rows = Literal["all", "first", "none"]


def observe(
    structure: Structure, panel: Panel, journal: Journal, needed: Rows = "all"
) -> Observations:
    """The state is `needed` in all rows to count choices by it, and in the first to simulate."""
    return _Coder(structure, panel, journal).observed(needed)


def observe_reports(structure: Structure, panel: Panel, journal: Journal) -> Observations:
    """Only what the data say. Nothing is rebuilt, and any of it may be missing."""
    observer = _Coder(structure, panel, journal)
    observer.read_all(complete=False)
    if not panel.is_sample:
        warnings.warn_of_unreachable(structure, panel, observer.codes, journal)
    return observer.draft


def observe_truth(
    structure: Structure, panel: Panel, journal: Journal, is_stationary: bool
) -> Observations:
    """What is known for certain, with what may be false set apart. Any of it may be missing. If the
    first state `is_stationary`, it is not rebuilt from `initial`."""
    return _Coder(structure, panel, journal).truth(is_stationary)


class _Coder:
    def __init__(self, structure: Structure, panel: Panel, journal: Journal) -> None:
        self.structure = structure
        self.panel = panel
        self.journal = journal
        self.faults = Faults()
        self.draft = Observations(structure, panel, {}, {})
        self.codes, self.values = self.draft.codes, self.draft.values

    def observed(self, needed: Rows) -> Observations:
        self.read_all(complete=True)
        is_scored = (
            hidden_data_keys(self.structure.scope.spec.settings).initial_conditions == "model"
        )
        if (
            not is_scored
            and needed != "none"
            and (needed == "all" or not self.structure.is_simulated_on_grids)
        ):
            warnings.warn_of_late_entry(self.draft, self.journal)
        misreported = self.set_aside_misreported()
        rebuilder = Rebuilder(self.draft, self.journal, self.faults)
        rebuilder.rebuild(
            from_initial=bool(self.structure.horizon) or not is_scored or needed != "none"
        )
        for own, given in misreported:
            if (differs := (given != self.codes[own.key]) & ~np.isnan(given)).any():
                self.journal.warn(
                    f"'{own.name}' follows what is misreported, so moments and fit tests build it"
                    " up from the reports, in the data as in their copies. That changed or blanked"
                    f" {self.panel.count(differs)}."
                )
        if needed == "first":
            rebuilder.check_entry()
        known = rebuilder.known_rows() if needed == "all" else np.ones(len(self.panel), dtype=bool)
        self.faults.raise_any()
        self.warn_of_model()
        return self.draft.only(known, self.journal)

    def truth(self, is_stationary: bool) -> Observations:
        self.read_all(complete=True)
        self.set_reports_apart(is_stationary)
        Rebuilder(self.draft, self.journal, self.faults).rebuild(from_initial=not is_stationary)
        self.warn_of_model()
        return self.draft

    def warn_of_model(self) -> None:
        if not self.panel.is_sample:
            warnings.warn_of_unreachable(self.structure, self.panel, self.codes, self.journal)
            warnings.warn_of_unoffered(self.draft, self.journal)

    def read_all(self, complete: bool) -> None:
        structure, panel = self.structure, self.panel
        self.check_periods()
        self.warn_of_selection()
        self.warn_of_ages()
        ar1 = {state.variable.key for state in structure.states if state.is_discretized}
        for each in structure.observable:
            if each.name in panel.columns:
                self.read(each, panel.columns[each.name], on_grid=each.key in ar1)
        if structure.paths is not None:
            rows = structure.paths.rows(panel.agent, panel.period) + 0.0
            self.codes.update({x.variable.key: rows for x in structure.states if x.expect})
        if structure.players or structure.decisions:
            self.join_choices()
        if len(structure.alternatives) == 1:
            self.codes[CHOICE] = np.zeros(len(panel))
        for trait in structure.traits:
            if not trait.latent:
                self.spread(trait, complete)
        self.faults.raise_any()
        for state in structure.states:
            if state.is_discretized and state.variable.key in self.values:
                self.snap(state)
        if not panel.is_sample:
            warnings.warn_of_unseen(structure, panel, self.journal)
            warnings.warn_of_merged(structure, self.values, self.codes, self.journal)

    def warn_of_selection(self) -> None:
        data = self.structure.scope.spec.document.data
        if self.structure.misclassified and data and data.where and not self.panel.is_sample:
            self.journal.warn(
                "False reports are taken to be drawn from the shares of the agents in the data. If"
                " 'where' selects some group, the estimates hold only if that group's errors follow"
                " its own shares, and not the whole population's."
            )

    def warn_of_ages(self) -> None:
        by_shares = any(each.table is None for each in self.structure.misclassified)
        entries = self.panel.period[self.panel.first_rows]
        if (
            by_shares
            and self.structure.horizon is None
            and np.ptp(entries)
            and not self.panel.is_sample
        ):
            self.journal.warn(
                "Agents enter in different periods. Under an infinite horizon, false reports are"
                " taken to follow the shares of those who have been in the data equally long, and"
                " not those of the calendar period. 'reports' gives errors that need no shares."
            )

    def check_periods(self) -> None:
        horizon, period = self.structure.horizon, self.panel.period
        if horizon is not None:
            self.faults.extend(
                self.panel.faults(
                    (period < 0) | (period >= horizon),
                    f"this is outside the horizon, which has periods 0 to {horizon - 1}",
                    "Periods count from 0. Set 'period' or 'where' under 'data', or the horizon.",
                )
            )

    def read(self, own: Variable, column: Column, on_grid: bool) -> None:
        values = values_of(own, column)
        if kind_of(own.key) == "covariate":  # checked when its paths were read
            self.values[own.key] = values
            return
        codes = values
        if not on_grid and kind_of(own.key) != "outcome":
            codes = codes_of(own, column, values)
        present = ~np.isnan(column.values)
        self.faults.extend(foreign_values(own, self.panel, present & np.isnan(codes)))
        self.values[own.key] = values
        if own.support is not None or kind_of(own.key) in ("trait", "state"):
            self.codes[own.key] = codes

    def join_choices(self) -> None:
        """The combination of the players' choices or of the decisions, where all are known."""
        self.codes[CHOICE] = joint = self.structure.joined(self.codes) + np.zeros(len(self.panel))
        self.values[CHOICE] = evaluate(self.structure.choice.value, {CHOICE: joint})

    def spread(self, trait: TraitVariable, complete: bool) -> None:
        """A trait given in some of an agent's rows holds in all of them."""
        own, panel = trait.variable, self.panel
        if own.key not in self.codes:
            hint = "Give it under data.columns or, if it is not observed, add 'latent: true'."
            self.faults.add(
                f"{panel.file} has no column for the trait '{own.name}'", trait.place, hint
            )
            return
        codes = self.codes[own.key]
        low, high = (f.reduceat(codes, panel.first_rows)[panel.agent] for f in (np.fmin, np.fmax))
        first = panel.is_first
        given = np.logical_or.reduceat(~np.isnan(panel.columns[own.name].values), panel.first_rows)
        self.faults.extend(
            panel.faults(
                first & ~given[panel.agent] & complete,
                f"the trait '{own.name}' is blank in all of this agent's rows",
            )
        )
        held = np.where(np.isnan(codes), low, codes)
        self.faults.extend(
            panel.faults(
                (high > low) & ~first & (held != np.roll(held, 1)),
                f"the trait '{own.name}' changes, but traits are fixed for life",
                "Make it a state.",
            )
        )
        self.codes[own.key] = low

    def snap(self, state: StateVariable) -> None:
        """Put an `ar1` state on its nearest grid point."""
        own, values = state.variable, self.values[state.variable.key]
        assert own.support is not None
        codes = np.where(np.isnan(values), np.nan, own.nearest(values))
        self.codes[own.key] = codes
        if (off := ~np.isnan(values) & np.isnan(own.encode(values, DATA_PRECISION))).any():
            gap = np.nanmax(np.abs(values - own.support[own.nearest(values)]))
            self.journal.warn(
                f"In {self.panel.count(off)}, '{own.name}' was moved to the nearest point of its "
                f"ar1 grid ({own.support[0]:.4g} to {own.support[-1]:.4g}), by at most {gap:.3g}. "
                "Such rounding biases its coefficients: raise 'points' until they stop moving."
            )

    def set_aside_misreported(self) -> list[tuple[Variable, Floats]]:
        """Copies cannot tell how the data came by such a state, so only its first value counts."""
        found, built = [], built_states(self.structure) if self.structure.misclassified else {}
        for own in (state.variable for state in self.structure.states):
            if own.name in built and own.key in self.values:
                found.append((own, given := self.codes[own.key]))
                self.codes[own.key] = np.where(self.panel.is_first, given, np.nan)
                del self.values[own.key]
        return found

    def set_reports_apart(self, is_stationary: bool) -> None:
        structure, panel = self.structure, self.panel
        for each in structure.misclassified:
            if (own := each.variable).key in self.values:
                self.draft.reports[each] = self.values.pop(own.key)
                if own.key in self.codes:
                    self.codes[own.key] = np.full(len(panel), np.nan)
        if structure.decisions:
            self.join_choices()
        at_birth = panel.is_first & (panel.period == 0 if structure.horizon else not is_stationary)
        unused, built = [], built_states(structure) if structure.misclassified else {}
        for own in (x for x in structure.coordinates if x.name in built and x.key in self.values):
            if (~np.isnan(self.values.pop(own.key)) & ~at_birth).any():
                unused.append(own.name)
            self.codes[own.key] = np.where(at_birth, self.codes[own.key], np.nan)
        warnings.warn_of_built(unused, self.journal)
