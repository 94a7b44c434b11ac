"""What each agent's reports say, by age: what histories must match, and what they take as given."""

from dataclasses import dataclass, field

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.faults import Faults, Place, listing
from dynest.formula.evaluate import evaluate
from dynest.formula.expr import ONE, Expr, variables_of
from dynest.models.dynamic.likelihood.reveal import LEAVE_OUT
from dynest.models.dynamic.measurement import built_states, doubtful_keys, in_reports, report_key
from dynest.models.dynamic.observed import Observed
from dynest.models.dynamic.structure import CHOICE, PERIOD, Outcome, State
from dynest.models.grouping import group_rows
from dynest.models.names import keys_in, kind_of, name_of
from dynest.models.variables import Variable
from dynest.runtime.journal import Journal


@dataclass
class Testimony:
    """Tables are (agent, age), with NaN for what is not known."""

    ages: int
    first_period: int
    """That of age 0."""
    starts: dict[str, Floats] = field(default_factory=dict)
    """By key and agent: the codes of traits and first states."""
    paths: dict[State, Floats] = field(default_factory=dict)
    """The codes of states that move at random, and that histories are made to follow."""
    tallies: dict[Variable, tuple[Floats, Expr]] = field(default_factory=dict)
    """Discrete reports, with their accuracy. An outcome's are values, and the others' codes."""
    amounts: dict[Outcome, Floats] = field(default_factory=dict)

    def groups(self, agents: int) -> tuple[Ints, Ints]:
        """An agent to stand for those who can share histories, and each agent's group."""
        columns = [*self.starts.values(), *(x for path in self.paths.values() for x in path.T)]
        return group_rows(columns, agents)


def take_testimony(observed: Observed, free: frozenset[str], journal: Journal) -> Testimony:
    return _Listener(observed, free, journal).testimony


class _Listener:
    def __init__(self, observed: Observed, free: frozenset[str], journal: Journal) -> None:
        self.observed, self.free, self.journal = observed, free, journal
        self.structure, self.panel = structure, panel = observed.structure, observed.panel
        self.faults, entered = Faults(), panel.period[panel.first_rows]
        # With an infinite horizon, life starts in an agent's first row.
        self.age: Ints = panel.period - (0 if structure.horizon else entered[panel.agent])
        self.testimony = told = Testimony(
            int(self.age.max()) + 1, 0 if structure.horizon else int(entered[0])
        )
        self.accuracy = {each.variable.name: each.accuracy for each in structure.reports}
        for trait in structure.traits:
            if (codes := observed.codes.get(trait.variable.key)) is not None:
                told.starts[trait.variable.key] = codes[panel.first_rows]
        built, self.unused = built_states(structure), list[str]()
        for state in structure.states:
            if state.variable.key in observed.codes:
                self.state(state, state.variable.name in built)
        lotteries = [each.variable for each in (*structure.offers, *structure.events)]
        for own in (*structure.choice_parts, *lotteries):
            if own.key in observed.codes:
                self.tally(own, self.by_age(observed.codes[own.key]))
        for outcome in structure.outcomes:
            if not np.isnan(observed.values.get(outcome.variable.key, np.nan)).all():
                self.outcome(outcome)
        timed = [x.variable.value for x in told.amounts] + [x for _, x in told.tallies.values()]
        if not structure.horizon and np.ptp(entered) and PERIOD in variables_of(timed):
            message = (
                "agents start in different periods, so sml cannot use 'period' in what is reported"
            )
            self.faults.add(message, structure.place, "Count each agent's periods from 0.")
        if not (told.tallies or told.amounts or told.paths or self.faults):
            names = listing(own.name for own in structure.recordable)
            self.faults.add(
                "the data report nothing to score", Place(panel.file), f"They can give: {names}."
            )
        self.faults.raise_any()
        if self.unused:
            journal.warn(
                f"After the first period, {listing(self.unused)} cannot be known without what is"
                " misreported, and so went unused. If one is a report in its own right, give it a"
                " 'measurement'."
            )
        tables = [
            *told.paths.values(),
            *told.amounts.values(),
            *(x for x, _ in told.tallies.values()),
        ]
        told.ages = 1 + int(np.flatnonzero(~np.isnan(tables).all(axis=(0, 1))).max(initial=0))
        absent = [
            own.name for own in (*structure.choice_parts, *(x.variable for x in structure.outcomes))
        ]
        if absent := [name for name in absent if name not in panel.columns]:
            journal.warn(f"The data have no column for {listing(absent)}, so it is not scored.")

    def by_age(self, column: Floats) -> Floats:
        table = np.full((len(self.panel.ids), self.testimony.ages), np.nan)
        table[self.panel.agent, self.age] = column
        return table

    def tally(self, own: Variable, table: Floats) -> None:
        if not np.isnan(table).all():
            self.testimony.tallies[own] = (table, self.accuracy.get(own.name, ONE))

    def state(self, state: State, is_built: bool) -> None:
        own, table = state.variable, self.by_age(self.observed.codes[state.variable.key])
        if self.accuracy.get(own.name, ONE) is not ONE:
            return self.tally(own, table)
        if state.ar1 and self.free & own.value.variables and not np.isnan(table).all():
            message = f"sml cannot read '{own.name}' on a grid that moves with free parameters"
            self.faults.add(message, state.place, f"Fix them. {LEAVE_OUT.format(own.name)}")
        self.testimony.starts[own.key], table[:, 0] = table[:, 0].copy(), np.nan
        if np.isnan(table).all():
            return None
        if is_built:
            self.unused.append(repr(own.name))
        elif state.move or state.innovation:
            self.testimony.paths[state] = table
        else:
            self.tally(own, table)
        return None

    def outcome(self, outcome: Outcome) -> None:
        own, noise, when = outcome.variable, outcome.noise, in_reports(self.structure, outcome.when)
        leave_out = LEAVE_OUT.format(own.name)
        if hidden := [
            key
            for key in sorted(when.variables)
            if kind_of(key) not in ("report", "parameter", PERIOD)
        ]:
            message = (
                f"sml cannot score '{own.name}', since its 'when' depends on the unobserved"
                f" '{name_of(hidden[0])}'"
            )
            return self.faults.add(message, outcome.place, leave_out)
        if not noise and keys_in([own.value], "normal"):
            message = f"no history can match '{own.name}' exactly, since a normal shock moves it"
            hint = (
                "Give an amount a normal or lognormal 'measurement', and make a discrete outcome a"
                " choice."
            )
            return self.faults.add(message, outcome.place, f"{hint} {leave_out}")
        if not noise and (
            self.free & own.value.variables or doubtful_keys(self.structure) & when.variables
        ):
            return self.journal.warn(
                f"The outcome '{own.name}' has no measurement error, so it was not scored."
            )
        values = self.recorded(outcome, when)
        if not noise:
            return self.tally(own, self.by_age(values))
        if noise.in_logs:
            problem = f"'{own.name}' must be positive, since its error is lognormal"
            hint = "To treat such values as missing, write where(x > 0, x, missing)."
            self.faults.extend(self.panel.faults(values <= 0, problem, hint))
        self.testimony.amounts[outcome] = self.by_age(values)
        return None

    def recorded(self, outcome: Outcome, when: Expr) -> Floats:
        """An amount counts only beside the reports that call for it. Without them its presence
        would tell what its absence could not, and bias the estimates."""
        observed, own, values = (
            self.observed,
            outcome.variable,
            self.observed.values[outcome.variable.key],
        )
        seen = {
            report_key(x.name): observed.values.get(x.key, np.nan)
            for x in self.structure.observable
        }
        seen[report_key(CHOICE)] = observed.codes.get(CHOICE, np.nan)
        holds = evaluate(
            when, {**observed.bindings(), **{k: np.asarray(x) for k, x in seen.items()}}
        )
        for marked, why in ((holds == 0, "is false"), (np.isnan(holds), "is not known")):
            if (dropped := marked & ~np.isnan(values)).any():
                self.journal.warn(
                    f"'{own.name}' has a value in {self.panel.count(dropped)} where its 'when'"
                    f" {why}. Those values were not scored."
                )
                values = np.where(dropped, np.nan, values)
        return values
