"""What the solver, the simulator and the likelihood need from a family of taste shocks.

    Emax = E max_j (v_j + eps_j),      P_j = dEmax / dv_j

The way back, from P to v, is in `inversion`.

Values have the choice on their first axis, and -inf where it is unavailable. A family's
`settings` (a scale, or one sigma a nest) broadcast against the other axes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.operations import Numbers
from dynest.runtime.streams import Distribution

Draw = Callable[[Distribution, str], Floats]
"""The draws of this name, one for each agent."""


@dataclass(frozen=True)
class Differentiated:
    """A function of the values and the settings, with its derivatives in both."""

    result: Floats
    in_values: Floats
    in_settings: Sequence[Floats]


class Family(Protocol):
    def emax(self, values: Floats, settings: Sequence[Numbers]) -> Differentiated:
        """The expected maximum. Its derivatives in the values are the choice probabilities."""
        ...

    def log_probability(
        self, values: Floats, chosen: Ints, settings: Sequence[Numbers]
    ) -> Differentiated:
        """Of the choice `chosen`, which must be available."""
        ...

    def shocks(self, settings: Sequence[Numbers], names: Sequence[str], draw: Draw) -> Numbers:
        """(choice, agent). Draws go by name, so they survive a change of the model."""
        ...


def log_probabilities(
    family: Family, values: Floats, settings: Sequence[Numbers]
) -> Differentiated:
    """Of every choice, on a new first axis. An unavailable one has -inf, with derivatives 0."""
    available, best = values > -np.inf, values.argmax(axis=0)
    found = [
        family.log_probability(values, np.where(allowed, position, best), settings)
        for position, allowed in enumerate(available)
    ]
    return Differentiated(
        np.where(available, [each.result for each in found], -np.inf),
        np.array([each.in_values for each in found]) * available[:, None],
        [np.array(x) * available for x in zip(*(each.in_settings for each in found), strict=True)],
    )


def indicator(chosen: Ints, values: Floats) -> Floats:
    """1 at the chosen position of the first axis, and else 0; it broadcasts against `values`."""
    positions = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return (positions == chosen).astype(np.float64)


def of_chosen(values: Floats, chosen: Ints) -> Floats:
    if np.shape(chosen) != values.shape[1:]:
        chosen = np.broadcast_to(chosen, values.shape[1:])
    return np.take_along_axis(values, chosen[None], axis=0)[0]


def weighted_sum(weights: Floats, values: Floats) -> Floats:
    """Over the choices, where an unavailable one has weight 0."""
    return (weights * np.where(values == -np.inf, 0.0, values)).sum(axis=0)


def softmax(values: Floats) -> tuple[Floats, Floats]:
    """The log of the sum of exponentials, and each one's share; 0 if none is available."""
    best = values.max(axis=0)
    shares = np.exp(values - np.maximum(best, -1e300))
    total = np.maximum(shares.sum(axis=0), 1.0)
    shares /= total
    return best + np.log(total), shares


class NoTastes:
    """The best choice is taken. Of tied ones, that is the first by name."""

    def emax(self, values: Floats, settings: Sequence[Numbers]) -> Differentiated:
        return Differentiated(values.max(axis=0), indicator(values.argmax(axis=0), values), [])

    def log_probability(
        self, values: Floats, chosen: Ints, settings: Sequence[Numbers]
    ) -> Differentiated:
        return Differentiated(
            np.where(values.argmax(axis=0) == chosen, 0.0, -np.inf), np.zeros_like(values), []
        )

    def shocks(self, settings: Sequence[Numbers], names: Sequence[str], draw: Draw) -> Numbers:
        return np.zeros((len(names), 1))
