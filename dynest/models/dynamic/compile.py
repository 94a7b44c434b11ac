"""Compile the `model` section of `kind: dynamic` into a structure, finding all its faults."""

from collections.abc import Mapping
from functools import cache, cached_property, partial

import numpy as np

from dynest.faults import Faults, suggestion
from dynest.formula.expr import ONE, ZERO, Expr, apply, constant, substitute, variable
from dynest.formula.labels import label_code, number_text
from dynest.formula.resolve import FAULTY, Scalar, Value
from dynest.formula.syntax import KEYWORDS, NAME
from dynest.models.distributions import ValueList, listed_labels, lottery
from dynest.models.dynamic.autoregression import compile_process
from dynest.models.dynamic.decisions import DecisionCompiler
from dynest.models.dynamic.kinds import WHY_NOT, Timeline
from dynest.models.dynamic.lookup import compile_table
from dynest.models.dynamic.measurement import with_measurement
from dynest.models.dynamic.normals import cholesky, unexplained
from dynest.models.dynamic.states import StateCompiler
from dynest.models.dynamic.structure import (
    CHOICE,
    PERIOD,
    Alternative,
    Outcome,
    State,
    Structure,
    Trait,
)
from dynest.models.names import key_of, keys_in, name_of
from dynest.models.scope import PARAMETERS, Kinds, ModelScope
from dynest.models.taste.compile import compile_tastes
from dynest.models.variables import Lottery, Variable
from dynest.runtime.journal import Journal
from dynest.spec.dynamic import DynamicKeys, DynamicSection
from dynest.spec.formulas import Site
from dynest.spec.reader import NUMBER
from dynest.spec.spec import Spec

MAX_HORIZON = 100_000
MAX_ESTIMATED_DISCOUNT = 0.99999
_SECTIONS = {"trait": "traits", "shock": "shocks", "event": "events"}
_IN_TABLES = ("trait", "state", "choice", "decision", "outcome", "event")


def compile_structure(
    spec: Spec, section: DynamicSection, faults: Faults, journal: Journal
) -> Structure:
    """The result is usable only if no fault was added."""
    compiler = Compiler(spec, section, faults)
    structure = with_measurement(compiler.structure(), section.measurement)
    compiler.scope.finish(journal.warn)
    return structure


class Compiler:
    def __init__(self, spec: Spec, section: DynamicKeys, faults: Faults) -> None:
        self.spec = spec
        self.model = section
        self.faults = faults
        self.scope = ModelScope(spec, faults, WHY_NOT)
        self.finite = self.model.horizon != "infinite"
        self.timeline = Timeline(self.finite)
        self.decisions = DecisionCompiler(self.scope, section)
        self.decisions.check_keys()
        self.states = {
            n: StateCompiler(self.scope, section, self.timeline, n)
            for n in sorted(self.model.states)
        }
        self.listed = cache(self._listed)
        self.normal_trait = cache(self._normal_trait)
        self.outcome_value = cache(self._outcome_value)
        self.declare_names()

    @cached_property
    def choice_names(self) -> list[str]:
        return self.decisions.names or sorted(self.model.choices)

    @cached_property
    def choice(self) -> Variable:
        return choice_variable(self.choice_names)

    def declare_names(self) -> None:
        scope, model = self.scope, self.model
        scope.declare(PERIOD, "built-in", None, lambda: Scalar(variable(PERIOD)))
        if model.choices:
            scope.declare(
                CHOICE, "built-in", None, lambda: Scalar(self.choice.value, self.choice.labels)
            )
        for position, name in enumerate(sorted(model.choices)):
            if NAME.fullmatch(name) and name not in KEYWORDS:
                taken = partial(Scalar, apply("eq", variable(CHOICE), position))
                scope.declare(name, "choice", ("model", "choices", name), taken)
            elif not name.strip() or name != name.strip():
                place = self.spec.key_place("model", "choices", name)
                self.faults.add(
                    "a choice's name cannot be blank, or start or end with a space", place
                )
        for name, state in self.states.items():
            scope.declare(name, "state", model.keys_of("states", name), state.scalar)
        for name in model.decisions:
            keys = ("model", "decisions", name)
            scope.declare(name, "decision", keys, partial(self.decisions.scalar, name))
        for name, table in model.tables.items():
            make = partial(compile_table, scope, name, table)
            scope.declare(name, "definition", ("model", "tables", name), make)
        for group, process in model.autoregressions.items():
            for position, name in enumerate(process.states):
                typed = ("model", "autoregressions", group, "states", position)
                scope.declare(
                    name, "state", typed, partial(Scalar, variable(key_of("state", name)))
                )
        for kind, section in _SECTIONS.items():
            for name in getattr(model, section):
                scope.declare(
                    name, kind, model.keys_of(section, name), partial(self.value_of, kind, name)
                )
        scope.declare_definitions(model.define)
        for name in model.outcomes:
            # `wage: {value: wage, when: work}` records a definition under its own name.
            if scope.what_is(name) not in ("definition", "shock", "parameter"):
                scope.declare(
                    name,
                    "recorded outcome",
                    ("model", "outcomes", name),
                    partial(self.outcome_value, name),
                )
        for section in ("states", "traits", "events", "outcomes", "decisions"):
            if "id" in getattr(model, section):
                message = "'id' is the name of the agent's column in data; choose another"
                self.faults.add(message, self.spec.key_place(*model.keys_of(section, "id")))
            for entry in getattr(model, section).values():
                if isinstance(values := getattr(entry, "values", None), tuple):
                    scope.labels.update(listed_labels(values, scope) or ())
        scope.labels.update(self.choice.labels or ())
        scope.labels.update(*(own.labels or () for own in self.decisions.variables))

    def site(self, kind: str, name: str) -> Site:
        return Site(self.model.keys_of(_SECTIONS[kind], name), f"the {kind} '{name}'")

    def value_of(self, kind: str, name: str) -> Value:
        section = getattr(self.model, _SECTIONS[kind])[name]
        if section.values is not None:
            return self.listed(kind, name).scalar
        if kind == "event":
            site = self.site(kind, name)
            hint = (
                "They need 'grid' states. Use a discrete event, {values, probs}, or an 'ar1' state."
            )
            return self.scope.reader.fault(site, "is normal, which is not supported yet", hint)
        if kind == "shock":
            return Scalar(variable(key_of("normal", name)))
        code = variable(key_of("trait", name))
        if not section.latent:
            return Scalar(code)
        mean, sd = self.normal_trait(name)
        return Scalar(mean + sd * code)

    def kinds(self, kind: str) -> Kinds:
        timeline = self.timeline
        return {"trait": timeline.at_entry, "shock": timeline.with_offers}.get(
            kind, timeline.after_choice
        )

    def _listed(self, kind: str, name: str) -> ValueList:
        section = getattr(self.model, _SECTIONS[kind])[name]
        site = Site((*self.site(kind, name).keys, "values"), f"the values of '{name}'")
        kinds = PARAMETERS if kind == "trait" else self.kinds(kind)
        values = ValueList(self.scope, name, key_of(kind, name), section.values, site, kinds)
        if kind == "trait" and not section.latent:
            values.require_distinct()
            self.scope.mark_structural(values.variable.value, site)
        return values

    def _normal_trait(self, name: str) -> tuple[Expr, Expr]:
        trait, keys = self.model.traits[name], ("model", "traits", name, "normal")
        assert trait.normal is not None
        # A latent one is rebuilt from its standard score in every period, when states have moved.
        kinds = PARAMETERS | {"trait"} if trait.latent else self.timeline.at_entry
        mean = self.scope.number(
            trait.normal.mean, Site((*keys, "mean"), f"the mean of '{name}'"), kinds
        )
        sd_site = Site((*keys, "sd"), f"the sd of '{name}'")
        return mean, self.scope.within(trait.normal.sd, sd_site, kinds, "[0, inf)")

    def _outcome_value(self, name: str) -> Scalar:
        site = Site(("model", "outcomes", name, "value"), f"the outcome '{name}'")
        return self.scope.scalar(self.model.outcomes[name].value, site, self.timeline.recorded)

    def structure(self) -> Structure:
        scope = self.scope
        traits = tuple(self.trait(name) for name in sorted(self.model.traits))
        starts = {name: state.start() for name, state in self.states.items()}
        at_entry = len(scope.requirements)
        states = tuple(state.compile(starts[name]) for name, state in self.states.items())
        for name, process in sorted(self.model.autoregressions.items()):
            states += tuple(compile_process(scope, name, process))
        normals, alternatives = self.normals(), self.alternatives()
        moves = [state.move for state in states if state.move]
        family, settings = compile_tastes(
            scope, self.model.taste_shocks, self.choice_names, self.timeline.at_entry
        )
        entering: list[Trait | State] = [*traits, *states]
        return Structure(
            horizon=(horizon := self.horizon()),
            discount=self.discount(horizon),
            traits=traits,
            states=states,
            entry_order=self.scope.in_order(
                {e.variable.key: e for e in entering}, lambda e: e.parents
            ),
            offers=self.lotteries("shock", []),
            normals=normals,
            correlations=self.correlations(normals),
            events=self.lotteries("event", moves),
            choice=self.choice,
            alternatives=alternatives,
            family=family,
            family_settings=settings,
            outcomes=tuple(self.outcome(name) for name in sorted(self.model.outcomes)),
            requirements=tuple(scope.requirements[at_entry:]),
            entry_requirements=tuple(scope.requirements[:at_entry]),
            structural=scope.structural,
            bounds=scope.bounds,
            point=scope.point,
            typed_order=self.typed_order(alternatives),
            place=self.spec.key_place("model", "states"),
            scope=scope,
            decisions=self.decisions.variables,
        )

    def typed_order(self, alternatives: tuple[Alternative, ...]) -> dict[str, tuple[str, ...]]:
        typed = {kind: tuple(getattr(self.model, f"{kind}s")) for kind in _IN_TABLES}
        typed["state"] += tuple(
            n for each in self.model.autoregressions.values() for n in each.states
        )
        if self.decisions.names:
            typed[CHOICE] = tuple(each.name for each in alternatives if each.available is not ZERO)
        return typed

    def horizon(self) -> int | None:
        if not self.finite:
            return None
        site = Site(("model", "horizon"), "the horizon")
        if NAME.fullmatch(self.model.horizon) and self.scope.lookup(self.model.horizon) is None:
            self.scope.reader.fault(site, "must be a number of periods or 'infinite'")
            return 1
        return self.scope.count(self.model.horizon, site, 1, MAX_HORIZON) or 1

    def discount(self, horizon: int | None) -> Expr:
        if self.model.discount is None:
            if horizon != 1 and self.choice_names:
                place = self.spec.key_place("model")
                self.faults.add("'model' needs 'discount'", place, "For myopic agents it is 0.")
            return ZERO
        interval = "[0, inf)" if horizon else "[0, 1)"
        discount = self.scope.discount(self.model.discount, self.timeline.at_entry, interval)
        if horizon is None:
            self.scope.bound(discount, 0, MAX_ESTIMATED_DISCOUNT)
        return discount

    def trait(self, name: str) -> Trait:
        section, site = self.model.traits[name], self.site("trait", name)
        place, found = self.spec.key_place(*site.keys), self.scope.lookup(name)
        if section.normal is None:
            chances = lottery(self.listed("trait", name), section, site, self.timeline.at_entry)
            return Trait(chances.variable, section.latent, chances, ZERO, ZERO, place)
        value = (found if isinstance(found, Scalar) else FAULTY).expr
        own = Variable(name, key_of("trait", name), value)
        return Trait(own, section.latent, None, *self.normal_trait(name), place)

    def lotteries(self, kind: str, others: list[Lottery]) -> tuple[Lottery, ...]:
        found = {each.key: each for each in others}
        for name, section in getattr(self.model, _SECTIONS[kind]).items():
            self.scope.lookup(name)
            if section.values is not None:
                chances = lottery(
                    self.listed(kind, name), section, self.site(kind, name), self.kinds(kind)
                )
                found[chances.key] = chances
        return self.scope.in_order(found, lambda each: keys_in(each.probs, kind))

    def normals(self) -> dict[str, Expr]:
        sds = {}
        for name, shock in sorted(self.model.shocks.items()):
            if shock.sd is not None:
                site = Site(("model", "shocks", name, "sd"), f"the sd of '{name}'")
                sd = self.scope.within(shock.sd, site, self.timeline.with_offers, "[0, inf)")
                sds[key_of("normal", name)] = sd
        return sds

    def correlations(self, normals: Mapping[str, Expr]) -> dict[frozenset[str], Expr]:
        found: dict[frozenset[str], Expr] = {}
        known = [name_of(key) for key in normals]
        for row, (*pair, text) in enumerate(self.model.correlations):
            site = Site(
                ("model", "correlations", row), "the correlation of '{}' and '{}'".format(*pair)
            )
            value = self.scope.within(text, site.inner(2), self.timeline.with_offers, "[-1, 1]")
            keys = frozenset(key_of("normal", name) for name in pair)
            for column, name in enumerate(pair):
                if name not in known and self.scope.lookup(name) is not FAULTY:
                    hint = suggestion(name, known, "The normal shocks are:")
                    self.faults.add(
                        f"'{name}' is not a normal shock", self.spec.place(*site.keys, column), hint
                    )
            if len(keys) == 1 or keys in found:
                self.scope.reader.fault(site, "is given twice" if len(keys) > 1 else "is always 1")
            found[keys] = value
        site = Site(("model", "correlations"), "", is_key=True)
        for key, factors in zip(normals, cholesky(list(normals), found), strict=True):
            left = unexplained(factors[:-1])
            before = (
                f"the correlations are not positive definite: they leave '{name_of(key)}' a"
                " variance of"
            )
            if len(found) > 1 and not self.faults:
                self.scope.require(apply("ge", left, 0), left, site, before)
        return found

    def alternatives(self) -> tuple[Alternative, ...]:
        if self.decisions.names:
            return tuple(self.decisions.alternatives(self.timeline.at_choice))
        if not self.model.choices:
            place = self.spec.key_place("model")
            return (Alternative("", ZERO, ONE, "1", place, place),)
        return tuple(self.alternative(n, name) for n, name in enumerate(self.choice_names))

    def alternative(self, position: int, name: str) -> Alternative:
        section, keys = self.model.choices[name], ("model", "choices", name)
        sites = [
            Site((*keys, "payoff"), f"the payoff of '{name}'"),
            Site((*keys, "available"), f"the availability of '{name}'"),
        ]
        payoff, available = (
            substitute(
                self.scope.number(text, site, self.timeline.at_choice), {CHOICE: constant(position)}
            )
            for text, site in zip((section.payoff, section.available), sites, strict=True)
        )
        self.scope.mark_structural(available, sites[1])
        places = (self.scope.reader.place(site) for site in sites)
        return Alternative(name, payoff, available, section.available, *places)

    def outcome(self, name: str) -> Outcome:
        keys, value = ("model", "outcomes", name), self.outcome_value(name)
        site = Site((*keys, "when"), f"the 'when' of '{name}'")
        when = self.scope.number(self.model.outcomes[name].when, site, self.timeline.recorded)
        recorded = Variable(name, key_of("outcome", name), value.expr, value.labels)
        return Outcome(recorded, when, self.spec.place(*keys, "value"))


def choice_variable(names: list[str]) -> Variable:
    """`choice` is a label or, if every choice is named by a plain number, that number."""
    if not names:
        return Variable(CHOICE, CHOICE, ZERO, None, np.zeros(1))
    numeric = all(NUMBER.fullmatch(name) and number_text(float(name)) == name for name in names)
    support = np.array([float(name) if numeric else label_code(name) for name in names])
    value = apply("index", variable(CHOICE), *support)
    return Variable(CHOICE, CHOICE, value, None if numeric else frozenset(names), support)
