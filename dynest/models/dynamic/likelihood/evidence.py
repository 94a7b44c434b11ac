"""Decide what each row of data has to say: what is scored, and what is left out and why."""

from dataclasses import dataclass, field

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import Faults, listing
from dynest.formula.evaluate import evaluate
from dynest.formula.expr import Expr, apply, constant, forgiving, substitute, variable, variables_of
from dynest.models.dynamic.laws import next_codes
from dynest.models.dynamic.likelihood.reveal import LEAVE_OUT, data_key, log_normal_density
from dynest.models.dynamic.observed import Observed
from dynest.models.dynamic.structure import CHOICE, Outcome, State
from dynest.models.names import key_of, keys_in, name_of
from dynest.models.variables import close
from dynest.runtime.journal import Journal


@dataclass(frozen=True)
class Match:
    """An offer and an event are consistent with a row only if `formula` gives `observed`.

    If `state` is given, they are its law and its next code. NaN matches anything.
    """

    title: str
    formula: Expr
    observed: Floats
    state: State | None = None


@dataclass
class Evidence:
    choice: Floats
    restarts: Flags
    """Rows whose state is taken as given, not as the result of the row before."""
    matches: list[Match] = field(default_factory=list)
    outcomes: dict[Outcome, Floats] = field(default_factory=dict)
    """Those with a density."""
    densities: list[Expr] = field(default_factory=list)
    """Further log densities, in terms of `data`."""
    data: dict[str, Floats] = field(default_factory=dict)


def gather_evidence(observed: Observed, free: frozenset[str], journal: Journal) -> Evidence:
    return _Gatherer(observed, free, journal).evidence


class _Gatherer:
    def __init__(self, observed: Observed, free: frozenset[str], journal: Journal) -> None:
        self.observed = observed
        self.structure = structure = observed.structure
        self.panel = panel = observed.panel
        self.free = free
        self.journal = journal
        self.faults = Faults()
        choice = observed.codes.get(CHOICE, np.full(len(panel), np.nan))
        self.no_choice = np.isnan(choice)
        self.evidence = Evidence(choice, panel.is_first.copy())
        self.after_choice = {CHOICE}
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
        for state in structure.states:
            if not state.innovation:  # its law is fixed, so its path is taken as given
                self.move(state)
        for outcome in structure.outcomes:
            if outcome.variable.key in observed.values:
                self.outcome(outcome)
        self.faults.raise_any()

    def match(
        self, title: str, formula: Expr, observed: Floats, state: State | None = None
    ) -> None:
        if not self.after_choice.isdisjoint(formula.variables):
            observed = np.where(self.no_choice, np.nan, observed)
        if not np.isnan(observed).all():
            self.evidence.matches.append(Match(title, formula, observed, state))

    def following(self, column: Floats) -> Floats:
        return np.where(self.panel.continues, np.roll(column, -1), np.nan)

    def move(self, state: State) -> None:
        own = state.variable
        if state.ar1 and not self.free.isdisjoint(own.value.variables):
            self.continuous_move(state)
            return
        following = self.following(self.observed.codes[own.key])
        events = keys_in([state.law], "event")
        random = [*events, *keys_in([state.law], "shock")]
        if events and all(key in self.observed.codes for key in random):
            given = np.all([~np.isnan(self.observed.codes[key]) for key in random], axis=0)
            given &= self.panel.continues
            implied = next_codes(state, evaluate(forgiving(state.law), self.observed.bindings()))
            doubtful = given & ~close(implied, following)
            self.evidence.restarts |= np.roll(doubtful, 1)
            if (wrong := doubtful & ~(self.no_choice & np.isnan(implied))).any():
                names = listing(f"'{name_of(key)}'" for key in events)
                self.journal.warn(
                    f"In {self.panel.count(wrong)}, {names} as given disagrees with the next "
                    f"observed '{own.name}'. The event was scored as given."
                )
            following = np.where(given, np.nan, following)
        self.match(f"the move of '{own.name}'", state.law, following, state)

    def continuous_move(self, state: State) -> None:
        """The grid moves with an estimated `ar1`, so its moves are scored as the process's own."""
        process, own = state.ar1, state.variable
        assert process is not None
        values = self.observed.values.get(own.key, np.full(len(self.panel), np.nan))
        now, then = data_key(own.key), data_key(key_of("move", own.name))
        self.evidence.data.update({now: values, then: self.following(values) + 0 * values})
        expected = process.mean + process.rho * (variable(now) - process.mean)
        density = log_normal_density((variable(then) - expected) / process.sd, process.sd)
        self.evidence.densities.append(_unless_missing(then, density))

    def outcome(self, outcome: Outcome) -> None:
        own, values = outcome.variable, self.observed.values[outcome.variable.key]
        if np.isnan(values).all():
            return
        latent = {trait.variable.key for trait in self.structure.traits if trait.latent}
        if hidden := [
            *keys_in([outcome.when], "shock", "normal"),
            *(latent & outcome.when.variables),
        ]:
            message = (
                f"ml cannot score '{own.name}', since its 'when' depends on the unobserved"
                f" '{name_of(hidden[0])}'"
            )
            self.faults.add(message, outcome.place, LEAVE_OUT.format(own.name))
            return
        if CHOICE in variables_of([own.value, outcome.when]):
            values = np.where(self.no_choice, np.nan, values)
        if (
            unexpected := ~np.isnan(values)
            & (evaluate(outcome.when, self.observed.bindings()) == 0)
        ).any():
            self.journal.warn(
                f"'{own.name}' has a value in {self.panel.count(unexpected)} where its 'when' is "
                "false. Those values were not scored."
            )
            values = np.where(unexpected, np.nan, values)

        formulas = [
            self.given_choice(own.value, n) for n in range(len(self.structure.alternatives))
        ]
        chosen = np.nan_to_num(self.evidence.choice).astype(int)
        noisy = np.array([bool(keys_in([each], "normal")) for each in formulas])[chosen]
        telling = [
            bool(keys_in([each], "shock")) and self.free.isdisjoint(each.variables)
            for each in formulas
        ]
        discrete = np.array(telling)[chosen] & ~noisy
        if (noisy & ~np.isnan(values)).any():
            self.evidence.outcomes[outcome] = np.where(noisy, values, np.nan)
        self.match(f"'{own.name}'", own.value, np.where(discrete, values, np.nan))
        if np.isnan(values[noisy | discrete]).all():
            self.journal.warn(
                f"The outcome '{own.name}' has no density, as no normal shock enters it where it "
                "is observed. It was not scored."
            )

    @staticmethod
    def given_choice(formula: Expr, position: int) -> Expr:
        return substitute(formula, {CHOICE: constant(position)})


def _unless_missing(key: str, expr: Expr) -> Expr:
    return apply("where", apply("is_missing", variable(key)), 0, expr)
