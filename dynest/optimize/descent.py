"""Run one stage of a search from one start."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.optimize.bhhh import bhhh_steps
from dynest.optimize.coordinates import Coordinates
from dynest.optimize.problem import (
    Changing,
    Criterion,
    LeastSquares,
    Position,
    Problem,
    Slope,
    Turn,
)
from dynest.runtime.journal import Journal, Report
from dynest.spec.estimator import Stage
from dynest.spec.parameters import Parameters

DEFAULT_ITERATIONS = 1000
ITERATIONS_A_PARAMETER = {"nelder-mead": 2000, "pounders": 100}
_HAND_OVER = 1.0
_FAR = 0.05
"""A gradient measure above this share of the observations shows a start too poor for BHHH."""
_ITERATIONS_ON_ONE_SCALE = 30
_MOST_ROUNDS = 40
_ROUGHLY = 1e-3
_LOOSEST = 1e-2
_MOST_STALLS = 3
_LOG_HEADING = f"{'iteration':>9} {'criterion':>20} {'gradient measure':>18}"


@dataclass(frozen=True)
class Run:
    """One stage from one start."""

    optimizer: str
    start: int
    iterations: int
    evaluations: int
    criterion: float
    exhausted: bool


class Descent:
    def __init__(self, criterion: Criterion, parameters: Parameters, journal: Journal) -> None:
        self.criterion = criterion
        self.parameters = parameters
        self.journal = journal
        self.runs: list[Run] = []
        self.is_settled = True
        """False if the updates of a changing criterion stopped short."""

    def position(self, values: Floats, slope: Slope) -> Position:
        """In coordinates laid afresh around these values."""
        coordinates = Coordinates(self.parameters, values)
        return Problem(self.criterion, coordinates).position(coordinates.start, slope)

    def run(self, start: Position, stage: Stage, number: int = 1) -> Position:
        if isinstance(self.criterion, Changing):
            return self._in_turns(self.criterion, start, stage, number)
        return self._minimum(start, stage, number)

    def _in_turns(
        self, criterion: Changing, start: Position, stage: Stage, number: int
    ) -> Position:
        """Minimize, update the criterion, and so on. All of it counts as one run."""
        journal, turn, updates, stalls = Journal(), Turn.GOING, 0, 0
        journal.session = self.journal.session
        inner = Descent(self.criterion, self.parameters, journal)
        least = stage.tolerance or self.criterion.precision.aim
        if number > 1:
            criterion.scatter(number)
            start = self.position(start.values, self.criterion.slope(start.values))
        with self.journal.progress.task(_title(stage, number), None) as report:
            end = inner._minimum(start, stage, number)
            while turn == Turn.GOING and stalls < _MOST_STALLS and not inner.runs[-1].exhausted:
                turn, updates = criterion.advance(end.values), updates + 1
                here = self.position(end.values, self.criterion.slope(end.values))
                # The next update will move the minimum again.
                loose = min(_ROUGHLY * here.measure, _LOOSEST) if turn == Turn.GOING else 0.0
                end = inner._minimum(
                    here, stage.model_copy(update={"tolerance": max(least, loose)}), number
                )
                stalls += end.measure > max(least, _LOOSEST)
                report(updates, f"update {updates}, criterion {end.value:.6f}")
        self.is_settled, runs = turn == Turn.SETTLED, inner.runs
        iterations, evaluations = sum(r.iterations for r in runs), sum(r.evaluations for r in runs)
        self.runs.append(
            Run(stage.name, number, iterations, evaluations, end.value, runs[-1].exhausted)
        )
        return end

    def _minimum(self, start: Position, stage: Stage, number: int) -> Position:
        end = self._mirrored(self._run_stage(start, stage, number), stage, number)
        lost = end.effective.sum() < start.effective.sum()
        stalled = end.measure > max(self.criterion.precision.passes, stage.tolerance or 0.0)
        if stage.name != "auto" or not (lost or stalled) or self.runs[-1].exhausted:
            return end
        if isinstance(self.criterion, LeastSquares):
            rough = stalled and self.criterion.precision.is_rough
            return (
                self._run_stage(end, stage.model_copy(update={"name": "pounders"}), number)
                if rough
                else end
            )
        # BHHH's long steps can lose a latent type for good. L-BFGS-B's short ones rarely do.
        other = self._run_stage(start, stage.model_copy(update={"name": "l-bfgs-b"}), number)
        return other if other.value < end.value - 1e-7 * self.criterion.unit else end

    def _mirrored(self, end: Position, stage: Stage, number: int) -> Position:
        """A bound at 0 that fixes a factor's sign can trap a search that has the other sign."""
        lower, upper = (
            np.array([getattr(e, side) for e in self.parameters]) for side in ("lower", "upper")
        )
        for mirror in self.parameters.mirrors if stage.name == "auto" else ():
            values, members = end.values, list(mirror)
            if not self.runs[-1].exhausted and np.any(
                (values == 0)[members] & ((lower == 0) | (upper == 0))[members]
            ):
                values[members] = np.clip(-values, lower, upper)[members]
                with suppress(InfeasibleError):
                    other = self._run_stage(
                        self.position(values, self.criterion.slope(values)), stage, number
                    )
                    end = other if other.value < end.value - 1e-7 * self.criterion.unit else end
        return end

    def _run_stage(self, here: Position, stage: Stage, start: int) -> Position:
        default = ITERATIONS_A_PARAMETER.get(stage.name, 0) * len(here.x) or DEFAULT_ITERATIONS
        precision, evaluations = self.criterion.precision, 0
        least_gain = (precision.aim if precision.is_rough else 1e-9) * self.criterion.unit
        with self.journal.progress.task(_title(stage, start), None) as report:
            log = self.journal.session.log
            log(f"{_which(stage, start)}\n{_LOG_HEADING}\n{_log_line(0, here.value, here)}")
            watch = _Watch(
                stage.max_iterations or default, stage.tolerance or precision.aim, report, log
            )
            # A stalled search often moves again with fresh scales and coordinates.
            for _ in range(_MOST_ROUNDS):
                before = here = self.position(here.values, here.slope)
                if watch.exhausted or here.measure <= watch.tolerance:
                    break
                here = _one_round(stage.name, here, watch)
                evaluations += here.problem.evaluations
                if before.value - here.value <= least_gain:
                    break
        for position in self.parameters.free:
            log(f"  {self.parameters.entries[position].name} = {here.values[position]:.8g}")
        log("")
        self.runs.append(
            Run(stage.name, start, watch.iterations, evaluations, here.value, watch.exhausted)
        )
        return self.position(here.values, here.slope)


def _which(stage: Stage, start: int) -> str:
    return stage.name + (f", start {start} of {stage.starts}" if stage.starts > 1 else "")


def _title(stage: Stage, start: int) -> str:
    return f"Estimating ({_which(stage, start)})"


def _log_line(iteration: int, value: float, position: Position | None) -> str:
    return f"{iteration:9d} {value:20.8f}" + (f" {position.measure:18.2e}" if position else "")


class _Watch:
    def __init__(
        self, limit: int, tolerance: float, report: Report, log: Callable[[str], None]
    ) -> None:
        self.log = log
        self.limit = limit
        self.tolerance = tolerance
        self.report = report
        self.iterations = 0

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.limit

    def __call__(self, value: float, position: Position | None) -> bool:
        self.iterations += 1
        self.log(_log_line(self.iterations, value, position))
        gradient = f", gradient measure {position.measure:.1e}" if position else ""
        self.report(
            self.iterations, f"iteration {self.iterations}, criterion {value:.6f}{gradient}"
        )
        return self.exhausted or (position is not None and position.measure <= self.tolerance)


def _one_round(name: str, here: Position, watch: _Watch) -> Position:
    # The libraries' optimizers are slow to import, and the usual likelihood needs none.
    if name == "auto":
        is_squares = isinstance(here.problem.criterion, LeastSquares)
        return _auto_for_squares(here, watch) if is_squares else _auto_for_likelihood(here, watch)
    if name == "bhhh":
        return _follow(bhhh_steps(here, secant=False), here, watch)
    from dynest.optimize import library, squares

    if name in ("pounders", "gauss-newton"):
        return (
            squares.pounders(here, watch)
            if name == "pounders"
            else squares.gauss_newton(here, watch)
        )
    return library.minimize(name, here, watch)


def _follow(steps: Iterator[Position], here: Position, watch: _Watch) -> Position:
    for there in steps:
        here = there
        if watch(here.value, here):
            break
    return here


def _until(
    watch: _Watch, measure: float, most: float = np.inf
) -> Callable[[float, Position | None], bool]:
    """A watch that also stops below a gradient measure, or after `most` more iterations."""
    last = watch.iterations + most
    return lambda value, at: (
        watch(value, at) or watch.iterations >= last or bool(at and at.measure <= measure)
    )


def _auto_for_likelihood(here: Position, watch: _Watch) -> Position:
    here, criterion = _follow(bhhh_steps(here, secant=True), here, watch), here.problem.criterion
    far = _FAR * criterion.size / criterion.unit
    if here.measure <= far or watch.exhausted:
        return here
    from dynest.optimize.library import minimize

    return minimize("l-bfgs-b", here, _until(watch, far, _ITERATIONS_ON_ONE_SCALE))


def _auto_for_squares(here: Position, watch: _Watch) -> Position:
    from dynest.optimize.squares import full_steps, gauss_newton

    precision = here.problem.criterion.precision
    if precision.is_rough:
        here = gauss_newton(here, _until(watch, precision.passes))
        is_done = watch.exhausted or here.measure <= watch.tolerance
        return here if is_done else _follow(full_steps(here), here, watch)
    # With large residuals Gauss-Newton crawls at the end, so secant steps finish for it.
    if here.measure > _HAND_OVER:
        here = gauss_newton(here, _until(watch, _HAND_OVER))
    if watch.exhausted or here.measure <= watch.tolerance:
        return here
    return _follow(bhhh_steps(here, secant=True), here, watch)
