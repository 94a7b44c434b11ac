"""What every estimator declares and returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, get_args, runtime_checkable

from dynest.arrays import Floats, Table
from dynest.faults import Fault, listing, refusal
from dynest.inference.influence import AgentTerms
from dynest.models.build import build_model
from dynest.models.model import Model
from dynest.optimize.problem import Criterion
from dynest.panel.panel import Panel
from dynest.panel.sampling import Sampling
from dynest.results import Status
from dynest.runtime.journal import Journal
from dynest.solvers.interface import Solver
from dynest.spec.estimator import Starter
from dynest.spec.parameters import Parameters
from dynest.spec.spec import Spec
from dynest.structure.features import Takes

if TYPE_CHECKING:
    from dynest.policy_evaluation.selection import EquilibriumSelection


@dataclass(frozen=True)
class Fit:
    status: Status
    values: Floats
    covariance: Floats | None
    """Over the free parameters, with NaN where there is none."""
    summary: Mapping[str, Any]
    """For `results.json`. `n_agents` and `n_observations` are the panel's unless given here."""
    tables: Mapping[str, Table]
    selection: "EquilibriumSelection | None" = None
    """In a game, the equilibrium that the estimates go with."""
    influence: Callable[[], AgentTerms | None] | None = None
    """On the free parameters: their error is the weighted sum of these, to first order. The fit
    tests need it or `scores`."""
    scores: Callable[[], AgentTerms] | None = None
    """If the estimates maximize the whole likelihood, in the directions that they are free in."""
    refinement: int = 0
    """Of the rule for normal latent traits that the estimates needed."""
    model_scores: Callable[[], AgentTerms] | None = None
    """Of the whole likelihood at estimates that do not maximize it, in the free parameters. They
    can save the fit tests simulating at other points."""
    solver: Solver | None = None
    """One that has solved the model at the estimates, from which the fit tests can go on."""


class SampleCriterion(Criterion, Protocol):
    sampling: Sampling

    def resampled(self, counts: Floats, estimates: Floats) -> "SampleCriterion":
        """For a resample, which multiplies each agent's weight by its count."""
        ...


@runtime_checkable
class MatchesMoments(Protocol):
    """A criterion that is the squared length of `root` times the moments' gaps."""

    names: list[str]
    root: Floats
    sds: Floats

    def moments(self, values: Floats) -> Floats: ...

    def distance(self, moments: Floats) -> float: ...


@runtime_checkable
class Resting(Protocol):
    """A criterion that changes during a search, and can be brought to rest at given values."""

    def rest_at(self, values: Floats) -> None: ...


Builder = Callable[[Spec, Model, Panel, Journal], SampleCriterion]


@dataclass(frozen=True)
class Recipe:
    """A criterion in a form that can be sent to a worker."""

    build: Builder
    spec: Spec
    panel: Panel

    def make(self, journal: Journal) -> tuple[SampleCriterion, Parameters]:
        model = build_model(self.spec, journal)
        return self.build(self.spec, model, self.panel, journal), model.parameters


@dataclass(frozen=True)
class Method:
    """An estimator. Its folder's `__init__` lists it in `METHODS`, where the registry finds it."""

    name: str
    title: str
    takes: Takes
    optimizers: tuple[str, ...]
    criterion: Builder
    run: Callable[[Spec, Model, Panel, Journal], Fit]
    needs_moments: bool = False

    def check(self, spec: Spec, model: Model, panel: Panel, journal: Journal) -> None:
        """Raises the faults that `run` would, without searching."""
        check_optimizers(spec, self.optimizers)
        self.criterion(spec, model, panel, journal).value(model.parameters.values)

    def obstacles(self, model: Model) -> list[Fault]:
        return self.takes.faults(model.spec, model.uses)


def check_optimizers(spec: Spec, optimizers: tuple[str, ...]) -> None:
    for number, stage in enumerate(spec.settings.optimizer):
        place = spec.place("estimator", "optimizer", number, "name")
        if stage.name in get_args(Starter):
            if number or spec.settings.method != "ml":
                raise refusal(f"'{stage.name}' can only be the first stage of method ml", place)
        elif stage.name not in optimizers:
            message = f"'{stage.name}' cannot search for method {spec.settings.method}"
            raise refusal(message, place, f"These can: {listing(optimizers)}.")
