"""Judge the end of a search by its own derivatives, whatever the optimizer claimed."""

from dataclasses import dataclass

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import listing
from dynest.optimize.problem import COLLINEAR, Position

_INVOLVED = 1e-3
_CURVES_DOWN = -1e-4


@dataclass(frozen=True)
class Identification:
    """Each marks coordinates."""

    on_bound: Flags
    no_effect: Flags
    tied: list[Flags]
    """Sets that can move together and leave the criterion flat."""
    flat_directions: int

    @property
    def interior(self) -> Flags:
        return ~self.on_bound & ~self.no_effect

    @property
    def unidentified(self) -> Flags:
        return np.any([self.no_effect, *self.tied], axis=0)


def identify(end: Position) -> Identification:
    bounds = end.problem.coordinates
    on_bound = end.effective & ((end.x <= bounds.lower) | (end.x >= bounds.upper))
    inside = np.flatnonzero(end.effective & ~on_bound)
    scale = 1 / np.sqrt(np.diag(end.curvature)[inside])
    sizes, directions = np.linalg.eigh(
        end.curvature[np.ix_(inside, inside)] * np.outer(scale, scale)
    )
    flat = directions[:, sizes <= COLLINEAR]
    linked = np.abs(flat @ flat.T) > _INVOLVED**2
    for middle in range(len(inside)):
        linked |= np.outer(linked[:, middle], linked[middle])
    groups = {tuple(inside[row]) for row in linked if row.sum() > 1}
    tied = [np.isin(np.arange(len(end.x)), group) for group in sorted(groups)]
    return Identification(on_bound, ~end.effective, tied, flat.shape[1])


def identification_warnings(end: Position, found: Identification) -> list[str]:
    names, values = (
        np.array(end.problem.coordinates.names),
        end.values[end.problem.coordinates.positions],
    )
    warnings = [
        f"'{name}' is not identified: it has no effect on the criterion at {value:.6g}. Fix it, "
        "or see whether the search ran off to where some choice or latent type never occurs. "
        "If so, try other starting values, or several 'starts'."
        for name, value in zip(names[found.no_effect], values[found.no_effect], strict=True)
    ]
    warnings += [
        f"{listing(map(repr, names[group].tolist()))} are not identified apart: they can move"
        " together with no effect on the criterion. Fix one of them or, if they belong to latent"
        " types, start the types from different values."
        for group in found.tied
    ]
    warnings += [
        f"'{name}' is on its bound, {value:.6g}. It has no standard error, and the others' "
        "take it as fixed."
        for name, value in zip(names[found.on_bound], values[found.on_bound], strict=True)
    ]
    return warnings


def why_unfinished(start: Position, end: Position, exhausted: bool) -> str:
    pull = np.abs(end.gradient * end.scale) * (end.effective & ~end.held)
    order = [n for n in np.argsort(-pull)[:3] if pull[n] >= 0.2 * pull.max()]
    names = listing(repr(end.problem.coordinates.names[n]) for n in order)
    passes = end.problem.criterion.precision.passes
    what, advice = "stalled", "Try other starting values or another optimizer."
    if exhausted:
        what, advice = "ran out of iterations", "Raise 'max_iterations', or go on with --from."
    elif np.allclose(start.values, end.values, rtol=1e-12, atol=0):
        what = "never left its start"
    return (
        f"The search {what}. The gradient measure is {end.measure:.2g}, above {passes:.2g}, "
        f"and the gradient is largest in {names}. {advice}"
    )


def hessian(end: Position, inside: Flags) -> Floats | None:
    """Central differences of the exact gradient, one-sided at a bound. None if undefined."""
    steps = np.minimum(1e-3 * end.scale, 1e-4 * np.maximum(np.abs(end.x), 1.0))
    rows = []
    for column in np.flatnonzero(inside):
        step = steps * (np.arange(len(end.x)) == column)
        above, below = (end.problem.at(end.x + sign * step) or end for sign in (1, -1))
        if above.x[column] == below.x[column]:
            return None
        rows.append((above.gradient - below.gradient)[inside] / (above.x - below.x)[column])
    matrix = np.array(rows).reshape(len(rows), len(rows))
    return (matrix + matrix.T) / 2


def is_saddle(end: Position, inside: Flags, second: Floats) -> bool:
    scale = 1 / np.sqrt(np.diag(end.curvature)[inside])
    return bool(
        inside.any() and np.linalg.eigvalsh(second * np.outer(scale, scale))[0] < _CURVES_DOWN
    )
