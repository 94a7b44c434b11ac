"""BHHH (Berndt, Hall, Hall and Hausman, 1974) within bounds.

Each step minimizes the quadratic model g'd + d'Hd/2 over the box, with H the criterion's
curvature, and is then searched along. The search stops when g'H^-1 g is below the tolerance.
H is the Hessian only if the model is right, so plain BHHH can crawl at the end. With `secant`,
H is corrected by BFGS updates once the optimum is near, and the steps end where H proves far
too large, as it is when every row fits very badly.
"""

from collections.abc import Iterator

import numpy as np

from dynest.arrays import Floats
from dynest.optimize.problem import Position

_NEAR = 5.0
_FAR_TOO_SHORT = 15.0
_TOWARDS_BOUND = 0.75
_TRUSTED = 0.25
_RIDGE = 1e-12
_SUFFICIENT = 1e-4
_ROUNDING = 1e-14
_MOST_TRIALS = 40
_MOST_IDLE_STEPS = 8


def bhhh_steps(here: Position, secant: bool) -> Iterator[Position]:
    """Yields each new position, until no step helps."""
    hessian, damping, idle = here.curvature, 0.0, 0
    while idle < _MOST_IDLE_STEPS:
        there, length = _search(here, _step(here, hessian, damping))
        if there is None:
            if hessian is here.curvature and damping >= 1:
                return
            hessian, damping = here.curvature, max(100 * damping, 1e-4)
            continue
        yield there
        if secant and length > _FAR_TOO_SHORT:
            return
        gained = here.value - there.value > _ROUNDING * abs(here.value)
        idle = 0 if gained or there.measure < 0.9 * here.measure else idle + 1
        damping = (
            damping / 10 if length >= 1 else max(10 * damping, 1e-6) if length < 0.05 else damping
        )
        damping = min(damping, 10.0)
        near = secant and there.measure < _NEAR * len(there.x) ** 0.5
        hessian = _updated(hessian, here, there) if near else there.curvature
        here = there


def _step(here: Position, hessian: Floats, damping: float) -> Floats:
    bounds, moving, unit = here.problem.coordinates, here.effective, here.problem.criterion.unit
    scale = here.scale[moving]
    sizes, directions = np.linalg.eigh(hessian[moving][:, moving] * np.outer(scale, scale) / unit)
    roots = np.sqrt(np.maximum(sizes, 0.0) + damping + _RIDGE)
    target = -((here.gradient[moving] * scale / unit) @ directions) / roots
    scaled = directions @ (target / roots)
    room = [_cautious((end - here.x)[moving] / scale) for end in (bounds.lower, bounds.upper)]
    step = np.zeros(len(here.x))
    if np.any(scaled < room[0]) or np.any(scaled > room[1]):
        from scipy.optimize import lsq_linear

        solution = lsq_linear((directions * roots).T, target, bounds=room, method="bvls")
        # Overshoot a little, so that clipping lands exactly on the bound.
        scaled = solution.x * np.where(solution.active_mask != 0, 1 + 1e-12, 1.0)
    # The model is not trusted for a step that changes each row's log likelihood by much.
    reach = _TRUSTED * np.sqrt(here.problem.criterion.size / unit)
    step[moving] = scaled * scale / max(1.0, np.abs(scaled).max(initial=0.0) / reach)
    return step


def _cautious(room: Floats) -> Floats:
    """Go only part of the way to a distant bound, where a likelihood is often zero."""
    return np.where(np.abs(room) > 1, _TOWARDS_BOUND * room, room)


def _search(here: Position, step: Floats) -> tuple[Position | None, float]:
    problem, descent = here.problem, float(here.gradient @ step)
    if not descent < 0:
        return None, 0.0

    def enough(value: float, length: float) -> bool:
        return value <= here.value + _SUFFICIENT * length * descent + _ROUNDING * abs(here.value)

    length, there = 1.0, problem.at(here.x + step)
    if there is not None and enough(there.value, length):
        return _stretched(here, there, step)
    value = np.inf if there is None else there.value
    for _ in range(_MOST_TRIALS):
        bend = value - here.value - descent * length
        length *= float(np.clip(-descent * length / (2 * bend), 0.1, 0.5)) if bend < np.inf else 0.4
        there = problem.at(here.x + length * step)
        if there is not None and enough(there.value, length):
            return there, length
        value = np.inf if there is None else there.value
    return None, 0.0


def _stretched(here: Position, there: Position, step: Floats) -> tuple[Position, float]:
    """Far from the optimum the scores' mean inflates H, and the full step is too short."""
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


def _updated(hessian: Floats, here: Position, there: Position) -> Floats:
    moved, change = there.x - here.x, there.gradient - here.gradient
    predicted = hessian @ moved
    if not change @ moved > 1e-8 * (predicted @ moved) > 0:
        return there.curvature
    return (
        hessian
        + np.outer(change, change) / (change @ moved)
        - np.outer(predicted, predicted) / (predicted @ moved)
    )
