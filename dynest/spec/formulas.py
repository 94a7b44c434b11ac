"""Resolve a spec's formulas, with each fault pointing into the user's file."""

from dataclasses import dataclass

from dynest.faults import Faults, Place
from dynest.formula.resolve import FAULTY, Dialect, Functions, Scalar, Scope, Value, Vector, resolve
from dynest.spec.spec import Spec
from dynest.spec.tree import Key, Keys


@dataclass(frozen=True)
class Site:
    """Where a formula stands, and what messages call it, as in "the payoff of 'keep'"."""

    keys: Keys
    title: str
    is_key: bool = False

    def inner(self, *keys: Key) -> "Site":
        return Site((*self.keys, *keys), self.title)


class FormulaReader:
    def __init__(
        self, spec: Spec, scope: Scope, faults: Faults, dialect: Dialect = "model"
    ) -> None:
        self.spec = spec
        self.scope = scope
        self.faults = faults
        self.dialect = dialect
        self.why_unknown: dict[str, str] = {}
        """Hints for names that the spec has, but that these formulas cannot use."""
        self.functions: Functions = {}

    def place(self, site: Site) -> Place:
        return self.spec.key_place(*site.keys) if site.is_key else self.spec.place(*site.keys)

    def fault(self, site: Site, problem: str, hint: str = "") -> Scalar:
        self.faults.add(f"{site.title} {problem}", self.place(site), hint)
        return FAULTY

    def value(self, text: str, site: Site, scope: Scope | None = None) -> Value:
        value, errors = resolve(text, scope or self.scope, self.dialect, self.functions)
        for error in errors:
            node = self.spec.tree.find(site.keys)
            node = (node.key or node) if site.is_key else node
            place = node.place_within(text, error.start, error.end)
            hint = self.why_unknown.get(text[error.start : error.end], error.hint)
            self.faults.add(f"{error.message} in {site.title}", place, hint)
        return value

    def scalar(self, text: str, site: Site, scope: Scope | None = None) -> Scalar:
        value = self.value(text, site, scope)
        if isinstance(value, Vector):
            return self.fault(site, "is a list where one value is needed", "Pick one, as in v[0].")
        return value

    def number(self, text: str, site: Site, scope: Scope | None = None) -> Scalar:
        scalar = self.scalar(text, site, scope)
        if scalar.labels is not None:
            return self.fault(site, "is text where a number is needed", scalar.why_text)
        return scalar
