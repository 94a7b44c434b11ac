"""The criterion of simulated moments: the weighted distance between the model's and the data's.

    g' W g,      g(theta) = m(copies at theta) - m(data)

Optimizers see it as the sum of squares of A g, with W = A'A. McFadden (1989). With auxiliary
parameters for m it is indirect inference (Gourieroux, Monfort and Renault, 1993).
"""

from copy import copy
from functools import partial

import numpy as np

from dynest.arrays import Floats
from dynest.estimators.smm.differences import FiniteDifferences
from dynest.estimators.smm.weights import MomentWeights
from dynest.moments.observed import DataMoments
from dynest.moments.simulated import SimulatedMoments
from dynest.optimize.problem import Derivatives, Precision, Squares
from dynest.optimize.roots import root_of_matrix, root_of_rows
from dynest.runtime.warm import Snapshot
from dynest.spec.parameters import Parameters

LEAST_PENALTY = 3.0
"""A moment that a simulation leaves undefined counts as sqrt(its rows in the data) standard errors
off, and at least this many. That is what a chi-square test would make of the empty cell; a larger
penalty would put cliffs in the search's way."""
_NEAR = 10.0
"""A criterion below this many times its expected value is near its optimum."""


class MomentCriterion:
    def __init__(
        self,
        data: DataMoments,
        simulated: SimulatedMoments,
        weights: MomentWeights,
        parameters: Parameters,
    ) -> None:
        self.data, self.simulated, self.weights = data, simulated, weights
        self.sampling, self.names, self.root = data.sampling, data.names, weights.root
        self.sds = weights.sds * weights.used
        self.target, self.agent_weights = data.values, data.weights
        self._penalties = np.maximum(np.sqrt(data.rows), LEAST_PENALTY) * weights.sds
        # A rough criterion is only as fine as its simulated agents, who may each stand for many.
        counts = data.sampling.counts
        coarseness = 1.0 if simulated.is_smooth else float(counts @ counts / counts.sum())
        self._noise = coarseness * weights.root @ weights.covariance @ weights.root.T
        self._noise_root = root_of_matrix(self._noise)
        # In these units the curvature is about the information, whatever the weights' scale.
        self.unit = 2 * float(np.diag(self._noise).mean())
        self.size = self.unit * float(counts.sum()) / coarseness
        count = len(parameters.free)
        if not simulated.is_smooth:
            # The simulation itself puts the optimum this far off.
            self.precision = Precision(
                0.04 * count, (0.1 + 1 / simulated.replications) * count, is_rough=True
            )
        else:
            self.precision = Precision(1e-6 * count, 1e-4 * count)
        self._differences = FiniteDifferences(
            parameters,
            self.sds * coarseness**0.5,
            not simulated.is_smooth,
            simulated.copies.is_stateless,
        )
        self._latest: tuple[Floats, Floats] | None = None

    def memory(self) -> Snapshot:
        latest = {"values": self._latest[0], "moments": self._latest[1]} if self._latest else {}
        return {**latest, **self._differences.memory()}

    def recall(self, memory: Snapshot) -> None:
        self._latest = (memory["values"], memory["moments"]) if "values" in memory else None
        self._differences.recall(memory)

    def resampled(self, counts: Floats, estimates: Floats) -> "MomentCriterion":
        """Each agent comes with its simulated copies. The gaps are centred on those at the
        estimates, so that the model holds in the population that is resampled."""
        gaps, other = self.moments(estimates) - self.target, copy(self)
        other.agent_weights, other._latest = counts * self.agent_weights, None
        other.target = self.data.under(other.agent_weights) + np.nan_to_num(gaps)
        return other

    def moments(self, values: Floats) -> Floats:
        if self._latest is None or not np.array_equal(self._latest[0], values):
            self._latest = (
                values.copy(),
                self.simulated.engine.moments(values, self.agent_weights),
            )
        return self._latest[1]

    def _gaps(self, moments: Floats) -> Floats:
        gaps = np.where(np.isfinite(moments), moments - self.target, self._penalties)
        return np.where(np.isfinite(self.target), gaps, 0.0)

    def residuals_of(self, moments: Floats) -> Floats:
        return self.weights.residuals(self._gaps(moments))

    def residuals(self, values: Floats) -> Floats:
        return self.residuals_of(self.moments(values))

    def value(self, values: Floats) -> float:
        return self.distance(self.moments(values))

    def distance(self, moments: Floats) -> float:
        return float(np.sum(self.residuals_of(moments) ** 2))

    def derivatives(self, values: Floats) -> Derivatives:
        exact = self.simulated.jacobian
        if exact and (found := exact(values, self.agent_weights)):
            moments, jacobian = found
        else:
            moments = self.moments(values)
            near = self.value(values) < _NEAR * np.trace(self._noise)
            at = partial(self.simulated.engine.moments, weights=self.agent_weights)
            jacobian = self._differences(at, values, moments, near)
        jacobian = jacobian * np.isfinite(moments - self.target)[:, None]
        residuals = self.residuals_of(moments)
        derivatives = self.weights.derivatives(self._gaps(moments)) @ jacobian
        noise_root = 2 * root_of_rows(self._noise_root @ derivatives)
        return Derivatives.of_squares(Squares(residuals, derivatives, noise_root, jacobian))
