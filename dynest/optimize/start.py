"""Check that a search can leave its starting values."""

import numpy as np

from dynest.faults import Fault, InputError, UnbalancedError, refusal
from dynest.optimize.problem import Position
from dynest.optimize.search import Search


def checked_start(search: Search) -> Position:
    """Faults of the model at the spec's own values are the user's to see, not to step back from."""
    parameters = search.parameters
    slope = search.criterion.slope(parameters.values)
    for position, derivative in zip(parameters.free, slope.gradient, strict=True):
        if not np.isfinite(derivative):
            entry = parameters.entries[position]
            message = (
                f"the criterion has no derivative in '{entry.name}' at its start, {entry.value:g}"
            )
            raise refusal(message, entry.place, "Start from another value.")
    start = search.position(parameters.values, slope)
    bounds = start.problem.coordinates
    # Uneven steps, so that no two cancel.
    step = 1e-4 * np.maximum(np.abs(start.x), 0.01) * np.sqrt(np.arange(1, len(start.x) + 1))
    nudged = start.problem.inside(start.x + np.where(start.x + step > bounds.upper, -step, step))
    try:
        search.criterion.value(bounds.values(nudged))
    except UnbalancedError as error:
        hint = (
            "They must sum to 1 whatever the free parameters are. Use a simplex, or write the last"
            " as 1 less the rest."
        )
        raise InputError(
            *(
                Fault(f"as soon as the search moves, {f.message}", f.place, hint)
                for f in error.faults
            )
        ) from None
    except InputError:
        pass  # the start is at the edge of what is feasible, and the search will keep off it
    return start
