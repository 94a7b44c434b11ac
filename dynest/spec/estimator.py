"""The schema of `estimator`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from dynest.spec.fields import Count, Positive, Section, short_form

OptimizerName = Literal["auto", "bhhh", "bfgs", "l-bfgs-b", "nelder-mead", "none"]
_SPELLINGS = {"lbfgsb": "l-bfgs-b", "lbfgs": "l-bfgs-b", "neldermead": "nelder-mead"}


def _usual_spelling(name: Any) -> Any:
    if not isinstance(name, str):
        return name
    return _SPELLINGS.get("".join(filter(str.isalpha, name.lower())), name.lower())


class Stage(Section):
    """One search. A stage starts where the one before it stopped."""

    name: Annotated[OptimizerName, BeforeValidator(_usual_spelling, json_schema_input_type=str)] = (
        "auto"
    )
    max_iterations: Count | None = None
    starts: Count = Field(
        default=1, description="Searches from perturbed values; the best is kept."
    )
    spread: Positive = Field(default=0.5, description="The size of those perturbations, relative.")
    tolerance: Positive = Field(
        default=1e-10, description="The search stops below this gradient measure."
    )


def _stages(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


_ShortStage = Annotated[Stage, short_form(lambda name: {"name": name}, str | Stage)]
Stages = Annotated[
    tuple[_ShortStage, ...],
    Field(min_length=1),
    BeforeValidator(_stages, json_schema_input_type=_ShortStage | list[_ShortStage]),
]


class MlSection(Section):
    """Full-solution maximum likelihood."""

    method: Literal["ml"] = "ml"
    optimizer: Stages = Field(default_factory=lambda: (Stage(),))
    standard_errors: Literal["auto", "opg", "hessian", "sandwich", "none"] = "auto"


LaterMethod = Literal[
    "smm", "indirect", "sml", "ccp_payoffs", "ccp_md", "ccp_qml", "ccp_msm", "npl", "epl", "ccp_em"
]


class LaterEstimator(Section):
    """A method that `estimate` refuses for now. Other commands can still use the spec."""

    model_config = ConfigDict(extra="allow")
    method: LaterMethod
