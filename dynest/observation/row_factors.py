"""The factors of a row's probability given the true state and choice: P(what was recorded | s, d).

A discrete record is matched against the offers and events that could have made it. A continuous
outcome has a density. This decides which each record is, and what is left out and why.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import Faults, listing
from dynest.formula.evaluate import Program, evaluate
from dynest.formula.expr import (
    ZERO,
    Expr,
    apply,
    constant,
    forgiving,
    substitute,
    variable,
    variables_of,
)
from dynest.observation.column_codes import encoded
from dynest.observation.continuous_moves import ContinuousMove, ContinuousMoves, standard_normals
from dynest.observation.observations import LEAVE_OUT, hidden_condition, unreported_in
from dynest.observation.shock_inversion import data_key, log_normal_density
from dynest.observation.timeline import Timeline
from dynest.panel.blockwise import joined
from dynest.runtime.journal import Journal
from dynest.spec.names import CHOICE, CONTROL, key_of, keys_in, name_of
from dynest.structure.dynamic.measurement import (
    false_amount,
    in_reports,
    misreported_keys,
    twin_key,
)
from dynest.structure.dynamic.misreport import Misreport
from dynest.structure.dynamic.roles import autoregression_variables, continuous_states
from dynest.structure.dynamic.structure import OutcomeVariable, StateVariable
from dynest.structure.variables import close


@dataclass(frozen=True)
class Match:
    """An offer and an event are consistent with a row only if `formula` gives `observed`.

    If `state` is given, they are its law and its next code. NaN matches anything.
    """

    title: str
    formula: Expr
    observed: Floats
    state: StateVariable | None = None
    is_continuous: bool = False


@dataclass
class RowFactors:
    choice: Floats
    restarts: Flags
    """Rows whose state is taken as given, not as the result of the row before."""
    matches: list[Match] = field(default_factory=list)
    outcomes: dict[OutcomeVariable, Floats] = field(default_factory=dict)
    """Those with a density."""
    densities: list[Expr] = field(default_factory=list)
    """Further log densities, in terms of `data`."""
    data: dict[str, Floats] = field(default_factory=dict)
    conditional: list[OutcomeVariable] = field(default_factory=list)
    """The outcomes whose value counts only on the branches where their `when` is true."""
    twins: list[str] = field(default_factory=list)
    """More standard normal shocks: of amounts that are reported where there is none, and of
    moves."""
    reports: dict[Misreport, Floats] = field(default_factory=dict)


def row_factors(timeline: Timeline, free: frozenset[str], journal: Journal) -> RowFactors:
    return _FactorBuilder(timeline, free, journal).factors


class _FactorBuilder:
    def __init__(self, timeline: Timeline, free: frozenset[str], journal: Journal) -> None:
        self.timeline = timeline
        self.observed = observed = timeline.observed
        self.structure = structure = observed.structure
        self.panel = panel = observed.panel
        self.free = free
        self.journal = journal
        self.faults = Faults()
        choice = observed.codes_or_blanks(CHOICE)
        self.no_choice = np.isnan(choice) & ~timeline.summed
        self.factors = RowFactors(choice, panel.is_first.copy(), reports=dict(observed.reports))
        parts = (observed.codes[x.key] for x in structure.decisions if x.key in observed.codes)
        if (unused := self.no_choice & observed.any_of(parts)).any():
            journal.warn(
                f"In {panel.count(unused)} some decision is blank, so the others were not scored"
                " either. Under 'method: ml' or 'npl', 'gaps: bridge' scores them."
            )
        self.after_choice = {CHOICE, CONTROL}
        for event in structure.events:
            if not self.after_choice.isdisjoint(variables_of([*event.probs, event.variable.value])):
                self.after_choice.add(event.key)

        for lottery in (*structure.offers, *structure.events):
            if (own := lottery.variable).key in observed.values:
                if moving := listing(name_of(key) for key in sorted(own.value.variables & free)):
                    message = (
                        f"the data give '{own.name}', so its values cannot depend on the free"
                        f" {moving}"
                    )
                    self.faults.add(message, lottery.place, LEAVE_OUT.format(own.name))
                self.match(f"'{own.name}'", own.value, observed.values[own.key])
        continuous, moves = (
            continuous_states(structure),
            ContinuousMoves(timeline, free, journal, self.faults),
        )
        for state in structure.own_states:
            if state not in continuous:
                self.move(state)
            elif not (state.innovation and free.isdisjoint(autoregression_variables(structure))):
                self.continuous_move(state, moves.of(state))
        for outcome in structure.outcomes:
            if outcome.variable.key in observed.values:
                self.outcome(outcome)
        for each in observed.reports:
            self.report(each)
        self.faults.raise_any()

    def match(
        self, title: str, formula: Expr, observed: Floats, state: StateVariable | None = None
    ) -> None:
        if not self.after_choice.isdisjoint(formula.variables) and self.no_choice.any():
            observed = np.where(self.no_choice, np.nan, observed)
        if not np.isnan(observed).all():
            self.factors.matches.append(
                Match(title, formula, observed, state, state in continuous_states(self.structure))
            )

    def move(self, state: StateVariable) -> None:
        own = state.variable
        following = self.observed.following(self.observed.codes[own.key])
        if state.is_discretized and not self.free.isdisjoint(own.value.variables):
            if own.key in self.observed.values:
                following[self.move_of_process(state)] = np.nan
                self.refuse_moves_from_blanks(state, ~np.isnan(following))
        elif (events := keys_in([state.law], "event")) and not np.isnan(following).all():
            following[self.given_events(state, events, following)] = np.nan
        self.match(f"the move of '{own.name}'", state.law, following, state)

    def refuse_moves_from_blanks(self, state: StateVariable, rows: Flags) -> None:
        """The model's grid moves with the parameters and the data's does not, so only the process's
        own density can tell them, and that needs both ends of the move."""
        problem = (
            f"'{state.variable.name}' is not known in the period before, and the likelihood cannot"
            " sum over it there while its 'ar1' has free parameters"
        )
        hint = "Estimate them apart, and fix them."
        self.faults.extend(self.panel.faults(np.roll(rows, 1), problem, hint))

    def given_events(self, state: StateVariable, events: list[str], following: Floats) -> Flags:
        """The rows in which the move need not be scored, since all that is random in it is."""
        codes, random = self.observed.codes, [*events, *keys_in([state.law], "shock")]
        if any(key not in codes for key in random):
            return np.zeros(len(following), dtype=bool)
        law = Program([forgiving(state.law)])

        def compared(rows: slice) -> Flags:
            value, no_choice = law(self.observed.bindings(rows))[0], self.no_choice[rows]
            implied = value if state.move else encoded(state.variable, value)
            given = ~np.isnan(value) | no_choice
            for column in (following, *(codes[key] for key in random)):
                given &= ~np.isnan(column[rows])
            if (unexplained := given & (implied != following[rows])).any():
                unexplained &= ~close(implied, following[rows])
            return np.array([given, unexplained, unexplained & ~(no_choice & np.isnan(implied))])

        given, unexplained, wrong = joined(len(following), compared)
        self.factors.restarts |= np.roll(unexplained, 1)
        if wrong.any():
            names = listing(f"'{name_of(key)}'" for key in events)
            self.journal.warn(
                f"In {self.panel.count(wrong)}, {names} as given disagrees with the next "
                f"observed '{state.variable.name}'. The event was scored as given."
            )
        return given

    def continuous_move(self, state: StateVariable, found: ContinuousMove) -> None:
        factors, normals = self.factors, standard_normals(self.structure)
        if not np.isnan(found.scored).all():
            factors.outcomes[found.outcome] = found.scored
            factors.data.update(found.data)
            factors.twins += normals.values()
        at_means = substitute(
            state.law, dict.fromkeys([*normals, *self.structure.normals, CONTROL], ZERO)
        )
        self.match(f"the move of '{state.variable.name}'", at_means, found.matched, state)

    def move_of_process(self, state: StateVariable) -> Flags:
        """The grid moves with an estimated `ar1`, so its moves are scored as the process's own.
        Gives the rows in which they can be."""
        process, own = state.process, state.variable
        assert process is not None
        values = self.observed.values[own.key]
        now, then = data_key(own.key), data_key(key_of("move", own.name))
        self.factors.data.update({now: values, then: self.observed.following(values) + 0 * values})
        score = substitute(process.innovation_given(variable(then)), {own.key: variable(now)})
        density = log_normal_density(score, process.sd)
        self.factors.densities.append(_unless_missing(then, density))
        return ~np.isnan(self.factors.data[then])

    def recorded(self, outcome: OutcomeVariable, values: Floats) -> Floats:
        """The values that can be scored."""
        structure, own = self.structure, outcome.variable
        if hidden := unreported_in(structure, outcome):
            self.faults.extend([hidden_condition(outcome, hidden[0], "ml")])
            return np.full(len(values), np.nan)
        in_part = structure.decisions and self.timeline.summed.any()
        if structure.misclassified or in_part or keys_in([outcome.when], "shock"):
            values = self.observed.recorded(outcome, self.journal)
        else:
            holds = evaluate(outcome.when, self.observed.bindings())
            unknown = np.isnan(holds) & ~self.no_choice
            for rows, why in ((holds == 0, "is false"), (unknown, "is not known")):
                values = self.observed.without(outcome, values, rows, why, self.journal)
        if not variables_of([own.value, outcome.when]).isdisjoint([CHOICE, CONTROL]):
            values = np.where(self.no_choice, np.nan, values)
        return values

    def may_be_false(self, outcome: OutcomeVariable) -> bool:
        """Whether a false report can call for the outcome where there is none."""
        when = in_reports(self.structure, outcome.when)
        return not misreported_keys(self.structure).isdisjoint(when.variables)

    def outcome(self, outcome: OutcomeVariable) -> None:
        own, values = outcome.variable, self.observed.values[outcome.variable.key]
        if np.isnan(values).all():
            return
        if CONTROL in own.value.variables and not keys_in([own.value], "normal"):
            message = f"the model gives '{own.name}' exactly, so ml has no density for it"
            hint = (
                f"Give it an error, as in: measurement: {{{own.name}: {{lognormal: sd}}}}."
                f" Or use 'method: smm'. {LEAVE_OUT.format(own.name)}"
            )
            self.faults.add(message, outcome.place, hint)
            return
        values, count = self.recorded(outcome, values), len(self.structure.alternatives)
        formulas = [self.given_choice(own.value, n) for n in range(count)]
        possible = np.array([self.given_choice(outcome.when, n) is not ZERO for n in range(count)])
        chosen = np.nan_to_num(self.factors.choice).astype(int)

        def by_row(flags: list[bool]) -> Flags:
            """Where the choice is summed over, it must be so under each."""
            return np.where(
                self.timeline.summed, np.array(flags)[possible].all(), np.array(flags)[chosen]
            )

        noisy = by_row([bool(keys_in([each], "normal")) for each in formulas])
        is_exact = [
            not keys_in([x], "normal") and self.free.isdisjoint(x.variables) for x in formulas
        ]
        telling = by_row([bool(keys_in([each], "shock")) for each in formulas])
        telling |= np.isnan(evaluate(own.value, self.observed.bindings())) & self.timeline.filtered
        discrete = by_row(is_exact) & telling & (not self.may_be_false(outcome))
        if (noisy & ~np.isnan(values)).any():
            self.density(outcome, np.where(noisy, values, np.nan))
        self.match(f"'{own.name}'", own.value, np.where(discrete, values, np.nan))
        if np.isnan(values[noisy | discrete]).all() and not self.faults:
            self.journal.warn(
                f"The outcome '{own.name}' has no density, as no normal shock enters it where it "
                "is observed. It was not scored."
            )
        elif (lost := self.timeline.summed & ~(noisy | discrete | np.isnan(values))).any():
            self.journal.warn(
                f"The outcome '{own.name}' has a density under some choices only, so it was not"
                f" scored in {self.panel.count(lost)} where the choice is not known."
            )

    def density(self, outcome: OutcomeVariable, values: Floats) -> None:
        factors, own = self.factors, outcome.variable
        factors.outcomes[outcome] = values
        if not self.may_be_false(outcome):
            return
        count = len(self.structure.normals)
        twins = {twin_key(n): variable(key_of("normal", f"twin {n}")) for n in range(count)}
        value = substitute(false_amount(self.structure, outcome), twins)
        false = replace(own, key=key_of("false", own.name), value=value)
        opposite = OutcomeVariable(false, apply("eq", outcome.when, 0), outcome.place)
        factors.outcomes[opposite] = np.where(self.timeline.filtered, values, np.nan)
        factors.conditional += [outcome, opposite]
        factors.twins += [each.name for each in twins.values()]

    def report(self, each: Misreport) -> None:
        own = each.variable
        if moving := keys_in([own.value], "normal") or sorted(own.value.variables & self.free):
            message = (
                f"ml cannot list the true values of '{own.name}', since they depend on"
                f" '{name_of(moving[0])}'"
            )
            self.faults.add(message, each.place, LEAVE_OUT.format(own.name))
        for outcome in (x for x in self.structure.outcomes if x.variable is own):
            values = self.recorded(outcome, self.factors.reports[each])
            if self.may_be_false(outcome):
                self.journal.warn(
                    f"The outcome '{own.name}' was not scored, since a false report may call for"
                    " it where it has no true value."
                )
                values = np.full(len(values), np.nan)
            self.factors.reports[each] = values

    @staticmethod
    def given_choice(formula: Expr, position: int) -> Expr:
        return substitute(formula, {CHOICE: constant(position)})


def _unless_missing(key: str, expr: Expr) -> Expr:
    return apply("where", apply("is_missing", variable(key)), 0, expr)
