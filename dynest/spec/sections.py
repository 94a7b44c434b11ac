"""The schema of a whole spec, and of the sections that every kind of model shares."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, model_validator

from dynest.spec.decision_tree import TreeSection
from dynest.spec.dynamic import DynamicSection
from dynest.spec.estimator import LaterEstimator, MlSection, SmmSection
from dynest.spec.fields import (
    Bound,
    Count,
    Formula,
    NotYet,
    Number,
    Positive,
    Section,
    Text,
    Whole,
    exactly_one,
    short_form,
)
from dynest.spec.moments import FitSection, MomentGroups


class Limits(Section):
    fixed: StrictBool | None = None
    lower: Bound | None = None
    upper: Bound | None = None


class Entry(Limits):
    value: Number


def _bare_value(value: Any) -> dict[str, Any]:
    if isinstance(value, list):
        raise ValueError("must be a number; for several, write {vector: [...]}")
    return {"value": value}


_ShortEntry = Annotated[Entry, short_form(_bare_value, float | Entry)]


class ParameterSection(Limits):
    value: Number | None = None
    vector: Annotated[tuple[_ShortEntry, ...], Field(min_length=1)] | None = None
    simplex: Annotated[tuple[_ShortEntry, ...], Field(min_length=1)] | None = None
    linear: Annotated[dict[str, _ShortEntry], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        exactly_one(self, "value", "vector", "simplex", "linear")
        return self


class SolutionSection(Section):
    draws: Count | None = Field(
        default=None, description="Quasi-random draws of the normal shocks."
    )
    quadrature: Annotated[Count, Field(le=200)] | None = Field(
        default=None, description="Gauss-Hermite nodes for each normal variable."
    )
    tolerance: Positive | None = Field(
        default=None, description="On the Bellman equation's residual."
    )
    interpolation: NotYet = None
    equilibrium: NotYet = None


class DataSection(Section):
    file: Text | None = None
    id: Text | None = None
    period: Formula | None = None
    where: Formula | None = None
    weight: Formula | None = None
    columns: dict[str, Formula] = {}


class SimulationSection(Section):
    agents: Count | None = None
    periods: Count | None = None


class Scenario(Section):
    parameters: dict[str, Any] = {}
    traits: dict[str, Formula] = {}
    covariates: dict[str, Formula] = {}
    model: dict[str, Any] = {}


class MonteCarloSection(Section):
    replications: Count | None = None
    compare: dict[str, dict[str, Any]] = {}


_ShortParameter = Annotated[ParameterSection, short_form(_bare_value, float | ParameterSection)]


class Document(Section):
    """A dynest spec."""

    format: Literal[1] = 1
    extends: Text | None = Field(default=None, description="Another spec, which this one changes.")
    name: Text | None = None
    seed: Whole = 0
    output: Text | None = Field(default=None, description="The results folder.")
    model: Annotated[DynamicSection | TreeSection, Field(discriminator="kind")]
    parameters: dict[str, _ShortParameter] = {}
    solution: SolutionSection = Field(default_factory=SolutionSection)
    data: DataSection | None = None
    moments: MomentGroups = {}
    fit: FitSection = Field(default_factory=FitSection)
    estimator: Annotated[MlSection | SmmSection | LaterEstimator, Field(discriminator="method")] = (
        Field(default_factory=MlSection)
    )
    simulation: SimulationSection = Field(default_factory=SimulationSection)
    counterfactuals: dict[str, Scenario] = {}
    montecarlo: MonteCarloSection | None = None
