"""Intervals for functions of the estimates, from their covariance.

The function is evaluated at draws around the estimates. The draws are adjusted to have exactly
that covariance, so for a linear function the result is the delta method's, with no noise. Unlike
small differences, they also work for simulated statistics that move in steps.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.results import Z_95
from dynest.runtime.journal import Journal
from dynest.runtime.streams import stream
from dynest.runtime.threads import run_each
from dynest.spec.parameters import Parameters

_SPARE_DRAWS = 10
_MOST_HALVINGS = 6


def full_covariance(parameters: Parameters, over_free: Floats | None) -> Floats | None:
    """Over all parameters. One that is fixed, or held on a bound, has no variance."""
    if over_free is None:
        return None
    covariance = np.zeros((len(parameters), len(parameters)))
    covariance[np.ix_(parameters.free, parameters.free)] = np.nan_to_num(over_free)
    return covariance


def half_widths(
    function: Callable[[Floats], Floats],
    parameters: Parameters,
    covariance: Floats,
    centre: Floats,
    seed: int,
    journal: Journal,
    in_parallel: bool = False,
) -> Floats:
    """Of 95% intervals around `centre`, the function at the parameters' values.

    `covariance` is over all parameters, with 0 for those that are fixed. `in_parallel` suits only a
    function that keeps no state.
    """
    changes = _changes(
        function, parameters, _deviations(covariance, seed), centre, journal, in_parallel
    )
    if changes is None:
        return np.full(len(centre), np.nan)
    return Z_95 * np.sqrt(np.mean(np.square(changes), axis=0))


def linearized(
    function: Callable[[Floats], Floats],
    parameters: Parameters,
    covariance: Floats,
    seed: int,
    journal: Journal,
) -> Floats | None:
    """(result, parameter): the function's slopes over the range that the covariance spans."""
    deviations, centre = _deviations(covariance, seed), function(parameters.values)
    if (changes := _changes(function, parameters, deviations, centre, journal, False)) is None:
        return None
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    return (np.linalg.pinv(deviations / scale, 1e-7) @ changes).T / scale


def _changes(
    function: Callable[[Floats], Floats],
    parameters: Parameters,
    deviations: Floats,
    centre: Floats,
    journal: Journal,
    in_parallel: bool,
) -> Floats | None:
    lower, upper = (
        np.array([getattr(entry, end) for entry in parameters]) for end in ("lower", "upper")
    )
    changes: list[Floats | None] = [None] * len(deviations)

    def draw(number: int) -> None:
        # A draw that leaves the bounds is reversed or pulled in, and its effect scaled back.
        for factor in (sign / 2**n for n in range(_MOST_HALVINGS) for sign in (1, -1)):
            values = parameters.values + factor * deviations[number]
            if changes[number] is None and np.all((lower <= values) & (values <= upper)):
                with suppress(InfeasibleError):
                    changes[number] = (function(values) - centre) / factor
        report(number + 1, "")

    with journal.progress.task("Drawing intervals", len(deviations)) as report:
        run_each(draw, range(len(deviations)), in_parallel)
    if any(change is None for change in changes):
        journal.warn("There are no intervals: the model is undefined close to the estimates.")
        return None
    return np.array(changes)


def _deviations(covariance: Floats, seed: int) -> Floats:
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    sizes, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = sizes > 1e-12
    count = int(kept.sum()) + _SPARE_DRAWS
    basis, _ = np.linalg.qr(stream(seed, "intervals").standard_normal((count, int(kept.sum()))))
    root = (directions[:, kept] * np.sqrt(sizes[kept])).T * scale * (np.diag(covariance) > 0)
    return np.sqrt(count) * basis @ root
