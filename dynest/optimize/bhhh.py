"""BHHH (Berndt, Hall, Hall and Hausman, 1974) within bounds.

    step = argmin over the box of grad' h + h' B h / 2

B is the criterion's curvature: for a likelihood, the outer product of the scores. A line search
follows. The search stops when grad' B^-1 grad is below the tolerance.

B is the Hessian only if the model is right, so plain BHHH can crawl at the end. With `secant`,
B is corrected by BFGS updates once the optimum is near, and the steps end where B proves far
too large, as it is when every row fits very badly. B is kept as a square root throughout.
"""

from collections.abc import Iterator

import numpy as np

from dynest.arrays import Floats
from dynest.numerics.box_squares import squares_in_box
from dynest.optimize.position import Position

_NEAR = 5.0
_FAR_TOO_SHORT = 15.0
_TOWARDS_BOUND = 0.75
_TRUSTED = 0.25
_FLAT_RIDGE = 1e-6
_SUFFICIENT = 1e-4
_ROUNDING = 1e-14
_NOISE = 1e-5
"""What rounding may do to a criterion in which large terms cancel, in units of a log likelihood."""
_MOST_TRIALS = 40
_MOST_IDLE_STEPS = 8


def bhhh_steps(here: Position, secant: bool) -> Iterator[Position]:
    """Yields each new position, until no step helps."""
    root, damping, idle = here.root, 0.0, 0
    while idle < _MOST_IDLE_STEPS:
        there, length = _line_search(here, _step(here, root, damping))
        if there is None:
            if root is here.root and damping >= 1:
                return
            root, damping = here.root, max(100 * damping, 1e-4)
            continue
        yield there
        if secant and length > _FAR_TOO_SHORT:
            return
        gained = here.value - there.value > max(_ROUNDING * abs(here.value), here.negligible)
        idle = 0 if gained or there.measure < 0.9 * here.measure else idle + 1
        damping = (
            damping / 10 if length >= 1 else max(10 * damping, 1e-6) if length < 0.05 else damping
        )
        damping = min(damping, 10.0)
        is_updated = secant and (is_near(there) or there.problem.held is not None)
        root = _bfgs_update(root, here, there) if is_updated else there.root
        here = there


def is_near(here: Position) -> bool:
    return here.measure < _NEAR * len(here.x) ** 0.5


def _step(here: Position, root: Floats, damping: float) -> Floats:
    bounds, moving, unit = here.problem.coordinates, here.effective, here.problem.criterion.unit
    scale, found = here.scale[moving], here.directions(moving)
    rows, gradient = root[:, moving] * scale / np.sqrt(unit), here.gradient[moving] * scale / unit
    if found.is_flat.any():
        flat = found.vectors[moving][:, found.is_flat]
        rows = np.vstack([rows - rows @ flat @ flat.T, _FLAT_RIDGE * flat.T])
        gradient = gradient - flat @ (gradient @ flat)
    _, sizes, vt = np.linalg.svd(rows, full_matrices=False)
    directions, roots = vt.T, np.sqrt(sizes**2 + damping + _ROUNDING**2)
    target = -(gradient @ directions) / roots
    scaled = directions @ (target / roots)
    room = [
        _fraction_to_boundary((end - here.x)[moving] / scale)
        for end in (bounds.lower, bounds.upper)
    ]
    step = np.zeros(len(here.x))
    if np.any(scaled < room[0]) or np.any(scaled > room[1]):
        scaled, is_held = squares_in_box((directions * roots).T, target, *room)
        # Overshoot a little, so that clipping lands exactly on the bound.
        scaled *= np.where(is_held, 1 + 1e-12, 1.0)
    step[moving] = scaled * scale
    return step


def _fraction_to_boundary(room: Floats) -> Floats:
    """Go only part of the way to a distant bound, where a likelihood is often zero."""
    return np.where(np.abs(room) > 1, _TOWARDS_BOUND * room, room)


def _line_search(here: Position, step: Floats) -> tuple[Position | None, float]:
    """The position found, if any, and its multiple of the step."""
    problem, unit = here.problem, here.problem.criterion.unit
    if not here.gradient @ step < 0:
        return None, 0.0
    # The model is not trusted for a step that changes each row's log likelihood by much.
    reach = _TRUSTED * np.sqrt(problem.criterion.size / unit)
    short = min(1.0, reach / np.abs(step / here.scale).max())
    whole = min(1.0, reach * np.sqrt(unit) / np.linalg.norm(here.root @ step))
    if (there := _offsetting(here, whole * step, short / whole)) is not None:
        return there, 1.0
    step = short * step
    descent = float(here.gradient @ step)

    def enough(there: Position, length: float) -> bool:
        rise = there.value - here.value
        if rise <= _SUFFICIENT * length * descent + _ROUNDING * abs(here.value):
            return True
        return _is_lower_by_derivatives(here, there, length * step)

    length, there = 1.0, problem.at(here.x + step)
    if there is not None and enough(there, length):
        return _extrapolated(here, there, step)
    value = np.inf if there is None else there.value
    for _ in range(_MOST_TRIALS):
        bend = value - here.value - descent * length
        length *= float(np.clip(-descent * length / (2 * bend), 0.1, 0.5)) if bend < np.inf else 0.4
        there = problem.at(here.x + length * step)
        if there is not None and enough(there, length):
            return there, length
        value = np.inf if there is None else there.value
    return None, 0.0


def _is_lower_by_derivatives(here: Position, there: Position, step: Floats) -> bool:
    """Where rounding hides the gain, the derivatives at both ends still show it."""
    noise, before = _NOISE * here.problem.criterion.unit, float(here.gradient @ step)
    is_hidden = max(-before, there.value - here.value) < noise
    return bool(is_hidden and abs(there.gradient @ step) < -0.8 * before)


def _offsetting(here: Position, step: Floats, shortest: float) -> Position | None:
    """Parameters that offset each other, as those of a year and its square do, must each move far
    to change little. Such a step is taken if the model proves right over all of it."""
    length = 1.0
    while length > 4 * shortest:
        if (there := here.problem.at(here.x + length * step)) is not None:
            gains = here.value - there.value > -0.1 * length * (here.gradient @ step)
            before, after = (np.linalg.norm(each.root @ step) for each in (here, there))
            is_alike = before / 2 < after < 2 * before
            if is_alike and (gains or _is_lower_by_derivatives(here, there, length * step)):
                return there
        length /= 4
    return None


def _extrapolated(here: Position, there: Position, step: Floats) -> tuple[Position, float]:
    """Far from the optimum the scores' mean inflates B, and the full step is too short."""
    problem, length = here.problem, 1.0
    while there.gradient @ step < 0.6 * (here.gradient @ step) and length < 100:
        further = here.x + 2.5 * length * step
        if not np.array_equal(further, problem.inside(further)):
            break
        trial = problem.at(further)
        if trial is None or trial.value >= there.value:
            break
        there, length = trial, 2.5 * length
    return there, length


def _bfgs_update(root: Floats, here: Position, there: Position) -> Floats:
    """The BFGS update of R'R, as a change of rank one in R."""
    moved, change = there.x - here.x, there.gradient - here.gradient
    image = root @ moved
    if not change @ moved > 1e-8 * (image @ image) > 0:
        return there.root
    image = image * np.sqrt((change @ moved) / (image @ image))
    return root + np.outer(image, change - image @ root) / (change @ moved)
