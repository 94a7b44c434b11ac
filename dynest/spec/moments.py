"""The schema of `moments` and `fit`."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from dynest.spec.fields import Count, Formula, Positive, Section, Text, exactly_one, short_form

KINDS = (
    *("shares", "transitions", "mean", "sd", "variance", "quantiles"),
    *("correlation", "covariance", "ols", "system", "probit", "logit"),
)
_OWNERS = {"at": ("quantiles",), "regressors": ("ols", "probit", "logit"), "residual_sd": ("ols",)}


def _listed(value: Any) -> Any:
    """Inner lists are opened, so that a YAML alias can stand for several entries."""
    return [x for item in value for x in _listed(item)] if isinstance(value, list) else [value]


_OneOrMore = Annotated[
    tuple[Formula, ...], BeforeValidator(_listed, json_schema_input_type=str | list[Any])
]
_Share = Annotated[float, Field(gt=0, lt=1, strict=True)]


class MomentSection(Section):
    shares: Formula | None = None
    transitions: Formula | None = None
    mean: Formula | None = None
    sd: Formula | None = None
    variance: Formula | None = None
    quantiles: Formula | None = None
    correlation: tuple[Formula, ...] | None = None
    covariance: tuple[Formula, ...] | None = None
    ols: Formula | None = None
    system: Annotated[dict[str, _OneOrMore], Field(min_length=1)] | None = Field(
        default=None, description="Each dependent variable with its regressors."
    )
    probit: Formula | None = None
    logit: Formula | None = None
    at: Annotated[
        tuple[_Share, ...], BeforeValidator(_listed, json_schema_input_type=float | list[float])
    ] = ()
    regressors: _OneOrMore = ()
    residual_sd: StrictBool = False
    where: Formula | None = None
    by: _OneOrMore = ()
    name: Text | None = None
    penalty: Positive | None = Field(
        default=None, description="The weight on each squared gap, whatever the weighting."
    )

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @model_validator(mode="after")
    def _one_statistic(self) -> Self:
        exactly_one(self, *KINDS)
        for key, owners in _OWNERS.items():
            if getattr(self, key) and self.kind not in owners:
                raise ValueError(f"has '{key}', which goes only with {', '.join(owners)}")
        if self.kind == "quantiles" and not self.at:
            raise ValueError("needs 'at', as in at: [0.1, 0.5, 0.9]")
        if self.kind in ("correlation", "covariance") and len(getattr(self, self.kind)) < 2:
            raise ValueError("needs a list of two or more formulas")
        return self


MomentGroups = Annotated[
    dict[str, tuple[MomentSection, ...]],
    short_form(
        lambda entries: {"": entries} if entries else {},
        list[MomentSection] | dict[str, list[MomentSection]],
    ),
]
"""A list, or named lists, which a spec that extends this one can add to or remove."""


class FitSection(Section):
    by: _OneOrMore = Field(default=(), description="Covariates to test the fit within.")
    replications: Annotated[Count, Field(ge=2)] | None = None
