"""What each row of data shows of each variable. Every estimator reads a dynamic model's data here.

`row_factors` turns this into the factors of a row's probability, given the true state and choice.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import Fault, counted
from dynest.formula.evaluate import evaluate
from dynest.formula.expr import ONE, ZERO
from dynest.formula.operations import Numbers
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.spec.names import CHOICE, CONTROL, PERIOD, kind_of, name_of
from dynest.structure.dynamic.measurement import in_reports, report_key
from dynest.structure.dynamic.misreport import Misreport
from dynest.structure.dynamic.structure import OutcomeVariable, Structure
from dynest.structure.variables import DATA_PRECISION, Variable

LEAVE_OUT = "To leave it out of the likelihood, write '{}: missing' under data.columns."


@dataclass(frozen=True)
class Observations:
    """Both mappings go by key, with NaN for what is not known.

    `codes` are as in the model's arrays, and `values` as formulas see them.
    """

    structure: Structure
    panel: Panel
    codes: dict[str, Floats]
    values: dict[str, Floats]
    reports: dict[Misreport, Floats] = field(default_factory=dict)
    """Values that may be false, if they have been set apart from the others."""

    def taken(self, panel: Panel, take: Callable[[Floats], Floats]) -> "Observations":
        """For a panel of other rows, whose columns `take` makes from these."""
        codes, values = (
            {k: take(x) for k, x in part.items()} for part in (self.codes, self.values)
        )
        reports = {each: take(x) for each, x in self.reports.items()}
        return Observations(self.structure, panel, codes, values, reports)

    def only(self, kept: Flags, journal: Journal) -> "Observations":
        """Without some rows whose state is unknown."""
        if kept.all():
            return self
        panel, rows = self.panel, np.flatnonzero(kept)
        why = "" if panel.is_sample else " and nothing to score"
        journal.warn(f"Left out {panel.count(~kept)} with an unknown state{why}.")
        present, agent = np.unique(panel.agent[rows], return_inverse=True)
        if lost := len(panel.ids) - len(present):
            journal.warn(f"That left no row of {counted(lost, 'agent')}.")
        return self.taken(panel.of_agents(present, rows, agent), lambda column: column[rows])

    def any_of(self, columns: Iterable[Floats]) -> Flags:
        """The rows in which one of these is not blank."""
        return reduce(
            np.logical_or, (~np.isnan(x) for x in columns), np.zeros(len(self.panel), bool)
        )

    @property
    def has_known_state(self) -> Flags:
        known = np.ones(len(self.panel), dtype=bool)
        for state in self.structure.states:
            known &= ~np.isnan(self.codes[state.variable.key])
        return known

    @property
    def has_more_than_states(self) -> Flags:
        others = (
            x
            for key, x in self.values.items()
            if kind_of(key) not in ("trait", "state", "covariate")
        )
        return self.any_of([*others, *self.reports.values()])

    def bindings(self, rows: Ints | slice = slice(None)) -> dict[str, Numbers]:
        """NaN stands for everything that the data do not show."""
        period = self.panel.period[rows].astype(np.float64)
        known = {key: column[rows] for key, column in self.codes.items()}
        return {**self._unknown, **self.structure.point, **known, PERIOD: period}

    @cached_property
    def _unknown(self) -> dict[str, Numbers]:
        structure = self.structure
        keys = [each.key for each in structure.coordinates]
        keys += [each.key for each in (*structure.offers, *structure.events)]
        keys += [CONTROL, *(own.key for own in structure.normal_events)]
        return dict.fromkeys(
            [*keys, *structure.normals, *structure.innovations, CHOICE], np.float64(np.nan)
        )

    def following(self, column: Floats) -> Floats:
        """Each row's entry in the next period; NaN where the agent is not seen then."""
        found = np.append(column[1:], np.nan)
        found[~self.panel.continues] = np.nan
        return found

    def codes_or_blanks(self, key: str) -> Floats:
        return self.codes[key] if key in self.codes else np.full(len(self.panel), np.nan)

    def misreport(self, own: Variable) -> Misreport:
        """An exact one, if the model gives it none."""
        found = (each for each in self.structure.reports if each.variable.name == own.name)
        return next(found, Misreport(own, ONE, ZERO, self.structure.place))

    def at_entry(self, keys: Iterable[str]) -> dict[str, Floats]:
        """Codes in each agent's first row."""
        rows, blank = self.panel.first_rows, np.broadcast_to(np.nan, len(self.panel))
        return {key: self.codes.get(key, blank)[rows] for key in keys}

    def recorded(self, outcome: OutcomeVariable, journal: Journal) -> Floats:
        """An outcome's values, where the reports beside them call for one. Elsewhere its presence
        would tell what its absence could not, and bias the estimates."""
        structure, bindings = self.structure, self.bindings()
        given = {**self.values, **{x.variable.key: column for x, column in self.reports.items()}}
        seen = {own.name: given.get(own.key, np.float64(np.nan)) for own in structure.observable}
        for own in (x for x in structure.coordinates if x.key in self.codes and x.name in seen):
            seen[own.name] = np.where(
                np.isnan(seen[own.name]), evaluate(own.value, bindings), seen[own.name]
            )
        parts = (own for own in structure.choice_parts)
        codes = {own.key: own.encode(seen[own.name], DATA_PRECISION) for own in parts}
        reported = {report_key(name): column for name, column in seen.items()}
        reported[report_key(CHOICE)] = structure.joined(codes)
        holds = evaluate(in_reports(structure, outcome.when), {**bindings, **reported})
        values = given[outcome.variable.key]
        for marked, why in ((holds == 0, "is false"), (np.isnan(holds), "is not known")):
            values = self.without(outcome, values, marked, why, journal)
        return values

    def without(
        self, outcome: OutcomeVariable, values: Floats, rows: Flags, why: str, journal: Journal
    ) -> Floats:
        """An outcome's values but for those in rows where its `when` is as `why` says."""
        if not (dropped := rows & ~np.isnan(values)).any():
            return values
        journal.warn(
            f"'{outcome.variable.name}' has a value in {self.panel.count(dropped)} where its 'when'"
            f" {why}. Those values were not scored."
        )
        return np.where(dropped, np.nan, values)


def hidden_condition(outcome: OutcomeVariable, key: str, method: str) -> Fault:
    """Whether the outcome is recorded then tells of something that the likelihood leaves out."""
    name = outcome.variable.name
    message = (
        f"{method} cannot score '{name}', since its 'when' depends on the unobserved"
        f" '{name_of(key)}'"
    )
    return Fault(message, outcome.place, LEAVE_OUT.format(name))


def unreported_in(structure: Structure, outcome: OutcomeVariable) -> list[str]:
    """What decides whether the outcome is recorded, but no data can show."""
    keys = sorted(in_reports(structure, outcome.when).variables)
    return [key for key in keys if kind_of(key) not in ("report", "parameter", PERIOD)]
