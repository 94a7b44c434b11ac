"""The front of any kind of model. Estimators and commands see nothing else of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dynest.arrays import Floats, Output, Table
from dynest.faults import InputError
from dynest.likelihood.interface import LIKELIHOOD_FEATURES, Likelihood
from dynest.numerics.quadrature import more_nodes
from dynest.panel.panel import Panel, Wanted
from dynest.runtime.journal import Journal
from dynest.simulation.regime import Regime
from dynest.simulation.samples import Replicates
from dynest.solvers.factory import SolverFactory
from dynest.spec.parameters import Parameters
from dynest.spec.spec import Spec
from dynest.structure.changes import Changes
from dynest.structure.features import Takes, Use

ReturnsAt = Callable[[Floats, bool], Table]
"""Takes parameter values, and whether to add the `variance` that the population's draws give."""


MOST_HERMITE = 360
"""With more nodes, the weights of a Gauss-Hermite rule overflow."""


class Model(ABC):
    spec: Spec
    parameters: Parameters
    """With the natural bounds that the model gives them."""
    uses: Sequence[Use]
    """Its features. An estimator is run only if it takes them all."""
    code_digest: str | None = None
    """Of the user's own simulator."""

    @property
    @abstractmethod
    def wanted(self) -> Wanted: ...

    @abstractmethod
    def describe(self, panel: Panel | None) -> Mapping[str, int | float | str]:
        """Check the model in every state, and against the data, and give its size."""

    @abstractmethod
    def solve(self, panel: Panel | None, whole_table: bool) -> Output: ...

    @abstractmethod
    def simulate(self, panel: Panel | None) -> Output: ...

    @abstractmethod
    def sample(self, panel: Panel | None) -> Table:
        """The panel that `simulate` gives, and nothing else."""

    @abstractmethod
    def replicates(self, panel: Panel) -> Replicates: ...

    def sample_replicates(self, panel: Panel) -> Replicates:
        """For a Monte Carlo's samples, in which all that the estimator scores must be drawn."""
        return self.replicates(panel)

    @abstractmethod
    def population(self, panel: Panel | None, changes: Changes) -> Regime:
        """A simulated population at any values, always with the same draws."""

    @property
    def has_likelihood(self) -> bool:
        return Takes(LIKELIHOOD_FEATURES).all_of(self.uses)

    def with_choices(self, panel: Panel) -> Panel:
        """With blanks for the choices, if the data have no column for them."""
        return panel

    def likelihood(self, panel: Panel, every_row: bool = False) -> Likelihood:
        """Only if it `has_likelihood`. For predictions it keeps `every_row`, scored or not."""
        raise InputError(*Takes(LIKELIHOOD_FEATURES).faults(self.spec, self.uses))

    @property
    def solvers(self) -> SolverFactory:
        """Of a dynamic model or a game, for an estimator that works with its parts."""
        raise InputError(*Takes(frozenset()).faults(self.spec, self.uses))

    def solvers_for(self, panel: Panel) -> SolverFactory:
        """Those with which the likelihood of this panel, or an estimator like it, is to work."""
        return self.solvers.for_likelihood

    def aligned(self, values: Floats) -> tuple[Floats, Floats]:
        """The same model with its latent labels closest to those of its own parameters, and the
        derivatives of those values in the given ones (free, free)."""
        return values, np.eye(len(self.parameters.free))

    def returns(self, panel: Panel | None) -> ReturnsAt | None:
        """The table of returns for a population at any values, if the model has returns."""
        return None

    def accuracy(self, panel: Panel, values: Floats) -> Output:
        """Of a solution on grids, where replicates of the data go. It warns if that is poor."""
        return Output({})

    def refined(self, journal: Journal) -> "Model | None":
        """With the next finer rule for its normal latent traits. None if it has none, or if that
        rule would be too large."""
        return None

    def with_fine_rule(self) -> "Model":
        """With a rule for those that is good for most panels, whatever their rows."""
        return self

    @property
    def n_nodes(self) -> int:
        """Of that rule, for each trait; 0 if there is none."""
        return 0

    def finer(self, values: Floats, panel: Panel) -> dict[str, "Model"]:
        """By key under `solution`: the model with that approximation made finer, near these
        values and for this panel."""
        return {"quadrature": other} if (other := self.refined(Journal())) else {}

    def coarser(self, panel: Panel, journal: Journal) -> "Model | None":
        """With far fewer draws, if that would save much of a search's time."""
        return None

    def finer_replicates(self, panel: Panel) -> Replicates | None:
        """With more grid points and nodes, and the same draws. None if there are no grids."""
        return None


def with_finer_rule(spec: Spec) -> Spec | None:
    """A rule that the spec itself sets gets half as many nodes again, unless that is too many."""
    if (count := spec.document.solution.quadrature) is None:
        return replace(spec, refinement=spec.refinement + 1)
    return (
        spec.with_solution(quadrature=more) if (more := more_nodes(count)) <= MOST_HERMITE else None
    )
