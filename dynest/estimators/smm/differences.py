"""The Jacobian G of the moments by finite differences, for models that have no exact one.

    G h = (m(theta + h) - m(theta - h)) / 2      for a step h; one-sided far from the optimum

Each step is sized by its effect: it should move the moments by a set number of their standard
errors. That is a small number for smooth moments. For rough ones it is large, so that many
simulated agents change their choices and the steps of the function average out.

What is left of those steps is noise in every column. Where parameters nearly offset each other it
would pass for information, and make standard errors far too small. So near the optimum a rough
criterion is differenced along the principal directions of its last Jacobian, each with a step
sized by its own effect. So is a smooth one whose parameters all but offset each other, as those of
a year and its square do, since the differences' own error would hide what tells them apart.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import count
from typing import TypeVar

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.optimize.coordinates import Coordinates
from dynest.optimize.roots import root_of_rows
from dynest.runtime.threads import run_each
from dynest.runtime.warm import Snapshot
from dynest.spec.parameters import Parameters

SMOOTH_EFFECT = 0.01
ROUGH_EFFECT = 6.0
_TRIES = 8
_MOST_ROTATIONS = 4
_LONGEST_ROTATED_STEP = 1000.0
_LONGEST_STRAIGHT_STEP = 1e12
"""In steps along the axes."""
_GROWTH = 4.0
_ILL_CONDITIONED = 1e-3

Result = TypeVar("Result")
Moments = Callable[[Floats], Floats]


class FiniteDifferences:
    """`in_parallel` suits only moments that keep no state."""

    def __init__(
        self, parameters: Parameters, sds: Floats, rough: bool, in_parallel: bool = False
    ) -> None:
        self.parameters, self.in_parallel = parameters, in_parallel
        self.precision = np.where(sds > 0, 1 / sds, 0.0)
        self.effect = ROUGH_EFFECT if rough else SMOOTH_EFFECT
        self.first = 0.05 if rough else 1e-4
        self.rough = rough
        self.steps: dict[str, float] = {}
        self._rotated: Floats | None = None
        self._last: Floats | None = None
        """The moments at the last point of differencing."""

    def memory(self) -> Snapshot:
        steps = {
            "names": np.array([*self.steps], dtype=str),
            "steps": np.array([*self.steps.values()]),
        }
        kept = {"turned": self._rotated, "last": self._last}
        return steps | {key: x for key, x in kept.items() if x is not None}

    def recall(self, memory: Snapshot) -> None:
        pairs = (memory[key].tolist() for key in ("names", "steps"))
        self.steps = dict(zip(*pairs, strict=True)) if memory else {}
        self._rotated, self._last = memory.get("turned"), memory.get("last")

    def __call__(self, moments: Moments, values: Floats, centre: Floats, near: bool) -> Floats:
        """(moment, free parameter). Steps keep to bounds and to a simplex's sum. Unless the
        optimum is `near`, one side is good enough, and costs half."""
        coordinates = Coordinates(self.parameters, values)
        of_parameters = coordinates.jacobian(coordinates.start)
        if self.rough and self._last is not None:
            # A search that hardly moves is at a poor optimum, or is held up by the noise.
            moved = np.linalg.norm(np.nan_to_num(centre - self._last) * self.precision)
            near = near or bool(moved < self.effect)
        rotating, self._last = self.rough and near, centre
        if rotating and self._rotated is not None and self.steps.keys() >= set(coordinates.names):
            derivatives = self._rotated @ of_parameters
        else:
            column = partial(self._column, moments, coordinates, centre=centre, both_sides=near)
            derivatives = np.transpose(self._each(column, len(coordinates)))
            self.steps = dict(sorted(self.steps.items()))
        if rotating or self._is_ill_conditioned(derivatives):
            derivatives = self._refined(moments, coordinates, centre, derivatives)
        is_kept = rotating and not self._is_ill_conditioned(derivatives)
        derivatives = derivatives @ np.linalg.pinv(of_parameters)
        self._rotated = derivatives if is_kept else None
        return derivatives

    def _each(self, work: Callable[[int], Result], count: int) -> list[Result]:
        found: dict[int, Result] = {}
        run_each(lambda n: found.update({n: work(n)}), range(count), self.in_parallel)
        return [found[n] for n in range(count)]

    def _refined(
        self, moments: Moments, coordinates: Coordinates, centre: Floats, derivatives: Floats
    ) -> Floats:
        """Under jumps a direction is known only as well as its last step could show it, so the
        longest step grows by degrees."""
        longest = _LONGEST_ROTATED_STEP if self.rough else _LONGEST_STRAIGHT_STEP
        for rotation in count(1):
            derivatives, settled = self._along_principal_directions(
                moments, coordinates, centre, derivatives, longest
            )
            grows = longest < _LONGEST_STRAIGHT_STEP and self._is_ill_conditioned(derivatives)
            if settled or (rotation >= _MOST_ROTATIONS and not grows):
                break
            longest *= _GROWTH if grows else 1
        return derivatives

    def _is_ill_conditioned(self, derivatives: Floats) -> bool:
        scaled = derivatives[:, derivatives.any(axis=0)] * self.precision[:, None]
        sizes = np.linalg.svd(scaled / (np.linalg.norm(scaled, axis=0) + 1e-300), compute_uv=False)
        return bool(sizes.min(initial=1.0) < _ILL_CONDITIONED)

    def _along_principal_directions(
        self,
        moments: Moments,
        coordinates: Coordinates,
        centre: Floats,
        derivatives: Floats,
        longest: float,
    ) -> tuple[Floats, bool]:
        """Better derivatives, and whether every direction had about the effect that was
        expected."""
        axes = np.array([self.steps.get(name, 0.0) for name in coordinates.names])
        if (moving := axes > 0).sum() < 2:
            return derivatives, True
        scaled = (derivatives * axes)[:, moving] * self.precision[:, None] / self.effect
        _, sizes, directions = np.linalg.svd(root_of_rows(scaled))
        lengths = 1 / np.maximum(sizes, 1 / longest)
        steps = np.zeros((len(sizes), len(axes)))
        steps[:, moving] = directions * lengths[:, None] * axes[moving]
        across = self._each(
            lambda n: self._across(moments, coordinates, steps[n], centre), len(steps)
        )
        moves = np.array([move[moving] for move, _ in across]) / axes[moving]
        changes = np.array([change for _, change in across]) / lengths[:, None]
        moves /= lengths[:, None]
        if np.linalg.matrix_rank(moves) < len(moves):  # hemmed in by bounds
            return derivatives, True
        found = np.zeros_like(derivatives)
        found[:, moving] = np.linalg.solve(moves, changes).T / axes[moving]
        effects = (found @ steps.T) * self.precision[:, None] / self.effect
        extremes = np.linalg.svd(effects, compute_uv=False)[[0, -1]]
        return found, bool(extremes[0] < 2 and extremes[1] > 0.6)

    def _across(
        self, moments: Moments, coordinates: Coordinates, step: Floats, centre: Floats
    ) -> tuple[Floats, Floats]:
        """The move from one side to the other, and the moments' change. The step is shortened
        until the model is defined on both sides and bends little between them."""
        here, low, high = coordinates.start, coordinates.lower, coordinates.upper
        for halvings in range(_TRIES):
            half, middle = step / 2**halvings, here
            if not self.rough:  # a clipped step would leave its direction, so go to one side
                fitting = (
                    x
                    for x in (here, here + half, here - half)
                    if np.all((low <= x - np.abs(half)) & (x + np.abs(half) <= high))
                )
                middle = next(fitting, here)
            behind, ahead = (np.clip(middle + s * half, low, high) for s in (-1, 1))
            with suppress(InfeasibleError):
                below, above = (moments(coordinates.values(x)) for x in (behind, ahead))
                between = centre if middle is here else moments(coordinates.values(middle))
                bend = np.nan_to_num((below + above) / 2 - between) * self.precision
                change = np.nan_to_num(above - below)
                # A step that changes every choice that it can may be straight, and yet too long.
                is_long = self.rough and np.linalg.norm(change * self.precision) > 4 * self.effect
                is_straight = np.linalg.norm(bend) < (2 if self.rough else 0.05) * self.effect
                if is_straight and (not is_long or halvings == _TRIES - 1):
                    return ahead - behind, change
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

        @cache  # a step that is tried and then kept is asked for twice
        def side(target: float) -> tuple[float, Floats]:
            x = coordinates.start.copy()
            x[position] = np.clip(target, low, high)
            try:
                return x[position], moments(coordinates.values(x))
            except InfeasibleError:
                return here, centre

        def forward(step: float) -> tuple[tuple[float, Floats], float]:
            # A search may stop a hair inside a bound, where a clipped step would show nothing.
            signed = step if high - here >= min(step, here - low) else -step
            if (ahead := side(here + signed))[0] == here:
                ahead = side(here - signed)
            effect = np.linalg.norm(np.nan_to_num(ahead[1] - centre) * self.precision) / self.effect
            return ahead, float(effect)

        if (step := self.steps.get(name)) is None:
            step = self.first * max(abs(here), 0.1)
            step = _unsaturated(lambda x: forward(x)[1], step) if self.rough else step
        growing = True
        for _ in range(_TRIES):
            self.steps[name] = step
            ahead, effect = forward(step)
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


def _unsaturated(effect_of: Callable[[float], float], first: float) -> float:
    """A step that is far too long, as for the coefficient of an income in dollars, changes every
    choice that it can. Its effect may look right, but a much shorter one has the same."""
    step, whole = first, effect_of(first)
    for _ in range(_TRIES):
        if not effect_of(step / 100) > whole / 2 > 0:
            return step
        step /= 100
    return first  # the moments jump at this very point
