"""Derivatives of moments by differences, for models that have no exact ones.

Each step is sized by its effect: it should move the moments by a set number of their standard
errors. That is a small number for smooth moments. For rough ones it is large, so that many
simulated agents change their choices and the steps of the function average out.
"""

from collections.abc import Callable

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.optimize.coordinates import Coordinates
from dynest.spec.parameters import Parameters

SMOOTH_EFFECT = 0.01
ROUGH_EFFECT = 6.0
_TRIES = 8


class Differences:
    def __init__(self, parameters: Parameters, sds: Floats, rough: bool) -> None:
        self.parameters = parameters
        self.precision = np.where(sds > 0, 1 / sds, 0.0)
        self.effect = ROUGH_EFFECT if rough else SMOOTH_EFFECT
        self.first = 0.05 if rough else 1e-4
        self.steps: dict[str, float] = {}

    def __call__(
        self, moments: Callable[[Floats], Floats], values: Floats, centre: Floats, both_sides: bool
    ) -> Floats:
        """(moment, free parameter). Steps keep to bounds and to a simplex's sum. One side
        costs half, and is good enough far from the optimum."""
        coordinates = Coordinates(self.parameters, values)
        columns = [
            self._column(moments, coordinates, n, centre, both_sides)
            for n in range(len(coordinates))
        ]
        return np.array(columns).T @ np.linalg.pinv(coordinates.jacobian(coordinates.start))

    def _column(
        self,
        moments: Callable[[Floats], Floats],
        coordinates: Coordinates,
        position: int,
        centre: Floats,
        both_sides: bool,
    ) -> Floats:
        name, here = coordinates.names[position], coordinates.start[position]
        low, high = coordinates.lower[position], coordinates.upper[position]

        def side(target: float) -> tuple[float, Floats]:
            x = coordinates.start.copy()
            x[position] = np.clip(target, low, high)
            try:
                return x[position], moments(coordinates.values(x))
            except InfeasibleError:
                return here, centre

        step, growing = self.steps.get(name, self.first * max(abs(here), 0.1)), True
        for _ in range(_TRIES):
            self.steps[name] = step
            if (ahead := side(here + step))[0] == here:
                ahead = side(here - step)
            effect = np.linalg.norm(np.nan_to_num(ahead[1] - centre) * self.precision) / self.effect
            if ahead[0] == here or effect > 3:
                step, growing = step / (10 if ahead[0] == here else effect), False
            elif effect < 1 / 3 and growing and step < high - low:
                step *= min(1 / max(effect, 1e-300), 10)
            else:
                break
        if effect < 1e-6:
            del self.steps[name]
            return np.zeros(len(centre))
        behind = side(2 * here - ahead[0]) if both_sides else (here, centre)
        return np.nan_to_num(ahead[1] - behind[1]) / (ahead[0] - behind[0])
