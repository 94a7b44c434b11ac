"""Judge the end of a search by its own derivatives, whatever the optimizer claimed."""

from dataclasses import dataclass

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import listing
from dynest.optimize.problem import COLLINEAR, Position

_INVOLVED = 1e-3
_CURVES_DOWN = -1e-4
_WIDE_STEP = 0.1
"""In standard errors."""
_FLATTEST = 1e-6
_KINKS_NOISE = 0.05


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
    is_partial = end.problem.coordinates.is_partial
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
        f"'{names[n]}' is on its bound, {values[n]:.6g}"
        + (", where the correlations are all but singular" if is_partial[n] else "")
        + ". It has no standard error, and the others' take it as fixed."
        for n in np.flatnonzero(found.on_bound)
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
    if end.problem.criterion.precision.has_kinks:
        return _over_wide_steps(end, inside)
    steps = np.minimum(1e-3 * end.scale, 1e-4 * np.maximum(np.abs(end.x), 1.0))
    rows = []
    for column in np.flatnonzero(inside):
        step = steps * (np.arange(len(end.x)) == column)
        (ahead, above), (behind, below) = (_beside(end, sign * step) for sign in (1, -1))
        if ahead[column] == behind[column]:
            return None
        rows.append((above - below)[inside] / (ahead - behind)[column])
    matrix = np.array(rows).reshape(len(rows), len(rows))
    return (matrix + matrix.T) / 2


def _beside(end: Position, step: Floats) -> tuple[Floats, Floats]:
    """The move made, and the gradient there. Where that is undefined there is no move."""
    x = end.problem.inside(end.x + step)
    gradient = end.problem.gradient(x)
    return (0 * step, end.gradient) if gradient is None else (x - end.x, gradient)


def _over_wide_steps(end: Position, inside: Flags) -> Floats | None:
    """One step along each principal direction, so that the kinks' noise is alike in all."""
    scale, unit = end.scale[inside], end.problem.criterion.unit
    sizes, directions = np.linalg.eigh(
        end.curvature[np.ix_(inside, inside)] * np.outer(scale, scale)
    )
    basis = scale[:, None] * directions * _WIDE_STEP / np.sqrt(np.maximum(sizes / unit, _FLATTEST))
    moves, changes = np.zeros((2, *basis.shape))
    for number, column in enumerate(basis.T):
        step = np.zeros(len(end.x))
        step[inside] = column
        is_clear = np.array_equal(end.problem.inside(end.x + step), end.x + step)
        move, gradient = _beside(end, step if is_clear else -step)
        moves[number], changes[number] = move[inside], (gradient - end.gradient)[inside]
    # Symmetry is imposed in those directions' units too.
    moves = np.linalg.solve(basis, moves.T).T
    if np.linalg.matrix_rank(moves) < len(moves):
        return None
    matrix, back = np.linalg.solve(moves, changes @ basis), np.linalg.inv(basis)
    return back.T @ (matrix + matrix.T) @ back / 2


def is_saddle(end: Position, inside: Flags, second: Floats) -> bool:
    if not inside.any():
        return False
    scale = np.outer(*[1 / np.sqrt(np.diag(end.curvature)[inside])] * 2)
    if end.problem.criterion.precision.has_kinks:
        second = second + _KINKS_NOISE * end.curvature[np.ix_(inside, inside)]
    return bool(np.linalg.eigvalsh(second * scale)[0] < _CURVES_DOWN)
