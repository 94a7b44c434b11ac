"""Derivatives of moments by differences, for models that have no exact ones.

Each step is sized by its effect: it should move the moments by a set number of their standard
errors. That is a small number for smooth moments. For rough ones it is large, so that many
simulated agents change their choices and the steps of the function average out.

What is left of those steps is noise in every column. Where parameters nearly offset each other it
would pass for information, and make standard errors far too small. So near the optimum a rough
criterion is differenced along the principal directions of its last Jacobian, each with a step
sized by its own effect.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.optimize.coordinates import Coordinates
from dynest.runtime.warm import Snapshot
from dynest.spec.parameters import Parameters

SMOOTH_EFFECT = 0.01
ROUGH_EFFECT = 6.0
_TRIES = 8
_MOST_TURNS = 4
_LONGEST_TURNED_STEP = 1000.0
"""In steps along the axes."""

Moments = Callable[[Floats], Floats]


class Differences:
    def __init__(self, parameters: Parameters, sds: Floats, rough: bool) -> None:
        self.parameters = parameters
        self.precision = np.where(sds > 0, 1 / sds, 0.0)
        self.effect = ROUGH_EFFECT if rough else SMOOTH_EFFECT
        self.first = 0.05 if rough else 1e-4
        self.rough = rough
        self.steps: dict[str, float] = {}
        self._turned: Floats | None = None

    def memory(self) -> Snapshot:
        steps = {
            "names": np.array([*self.steps], dtype=str),
            "steps": np.array([*self.steps.values()]),
        }
        return steps if self._turned is None else {**steps, "turned": self._turned}

    def recall(self, memory: Snapshot) -> None:
        pairs = (memory[key].tolist() for key in ("names", "steps"))
        self.steps = dict(zip(*pairs, strict=True)) if memory else {}
        self._turned = memory.get("turned")

    def __call__(self, moments: Moments, values: Floats, centre: Floats, near: bool) -> Floats:
        """(moment, free parameter). Steps keep to bounds and to a simplex's sum. Unless the
        optimum is `near`, one side is good enough, and costs half."""
        coordinates = Coordinates(self.parameters, values)
        of_parameters = coordinates.jacobian(coordinates.start)
        turning = self.rough and near
        if turning and self._turned is not None and self.steps.keys() >= set(coordinates.names):
            slopes = self._turned @ of_parameters
        else:
            slopes = np.transpose(
                [
                    self._column(moments, coordinates, n, centre, near)
                    for n in range(len(coordinates))
                ]
            )
        for _ in range(_MOST_TURNS * turning):
            slopes, settled = self._turn(moments, coordinates, centre, slopes)
            if settled:
                break
        slopes = slopes @ np.linalg.pinv(of_parameters)
        self._turned = slopes if turning else None
        return slopes

    def _turn(
        self, moments: Moments, coordinates: Coordinates, centre: Floats, slopes: Floats
    ) -> tuple[Floats, bool]:
        """Better slopes, and whether every direction had about the effect that was expected."""
        axes = np.array([self.steps.get(name, 0.0) for name in coordinates.names])
        if (moving := axes > 0).sum() < 2:
            return slopes, True
        scaled = (slopes * axes)[:, moving] * self.precision[:, None] / self.effect
        sizes, directions = np.linalg.eigh(scaled.T @ scaled)
        lengths = np.maximum(sizes, _LONGEST_TURNED_STEP**-2) ** -0.5
        steps = np.zeros((len(sizes), len(axes)))
        steps[:, moving] = (directions * lengths).T * axes[moving]
        across = [self._across(moments, coordinates, step, centre) for step in steps]
        moves = np.array([move[moving] for move, _ in across]) / axes[moving]
        changes = np.array([change for _, change in across])
        if np.linalg.matrix_rank(moves) < len(moves):  # hemmed in by bounds
            return slopes, True
        found = np.zeros_like(slopes)
        found[:, moving] = np.linalg.solve(moves, changes).T / axes[moving]
        effects = (found @ steps.T) * self.precision[:, None] / self.effect
        extremes = np.linalg.svd(effects, compute_uv=False)[[0, -1]]
        return found, bool(extremes[0] < 2 and extremes[1] > 0.6)

    def _across(
        self, moments: Moments, coordinates: Coordinates, step: Floats, centre: Floats
    ) -> tuple[Floats, Floats]:
        """The move from one side to the other, and the moments' change. The step is shortened
        until the model is defined on both sides and bends little between them."""
        for halvings in range(_TRIES):
            behind, ahead = (
                np.clip(
                    coordinates.start + s * step / 2**halvings, coordinates.lower, coordinates.upper
                )
                for s in (-1, 1)
            )
            with suppress(InfeasibleError):
                low, high = (moments(coordinates.values(x)) for x in (behind, ahead))
                bend = np.nan_to_num((low + high) / 2 - centre) * self.precision
                if np.linalg.norm(bend) < 2 * self.effect:
                    return ahead - behind, np.nan_to_num(high - low)
        return 0 * step, 0 * centre

    def _column(
        self,
        moments: Moments,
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
