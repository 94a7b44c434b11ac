"""Run the stages of a search, each from one or several starts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Floats
from dynest.optimize.bhhh import bhhh_steps
from dynest.optimize.coordinates import Coordinates
from dynest.optimize.problem import Criterion, Position, Problem, Slope
from dynest.optimize.verdict import CONVERGED
from dynest.runtime.journal import Journal, Report
from dynest.runtime.streams import stream
from dynest.spec.estimator import Stage
from dynest.spec.parameters import Parameters

DEFAULT_ITERATIONS = 1000
SIMPLEX_ITERATIONS_A_PARAMETER = 2000
_MOST_ROUNDS = 10
_PERTURBATION_TRIES = 20


@dataclass(frozen=True)
class Run:
    """One stage from one start."""

    optimizer: str
    start: int
    iterations: int
    evaluations: int
    criterion: float
    exhausted: bool


class Search:
    def __init__(
        self, criterion: Criterion, parameters: Parameters, seed: int, journal: Journal
    ) -> None:
        self.criterion = criterion
        self.parameters = parameters
        self.seed = seed
        self.journal = journal
        self.runs: list[Run] = []

    def position(self, values: Floats, slope: Slope) -> Position:
        """In coordinates laid afresh around these values."""
        coordinates = Coordinates(self.parameters, values)
        return Problem(self.criterion, coordinates).position(coordinates.start, slope)

    def run(self, here: Position, stages: Sequence[Stage]) -> Position:
        for number, stage in enumerate(stages):
            if stage.name != "none" and len(here.x):
                starts = [
                    here,
                    *(self._perturbed(here, stage, (number, n)) for n in range(1, stage.starts)),
                ]
                ends = [
                    self._with_fallback(start, stage, n)
                    for n, start in enumerate(starts, 1)
                    if start
                ]
                if len(ends) < len(starts):
                    lost = len(starts) - len(ends)
                    self.journal.warn(
                        f"The model was undefined at {lost} of {stage.starts} starts."
                    )
                # A later start must do better than rounding error, which keeps the types' order.
                best = min(end.value for end in ends) + 1e-7 * self.criterion.unit
                here = next(end for end in ends if end.value <= best)
        return here

    def _perturbed(self, here: Position, stage: Stage, name: tuple[int, int]) -> Position | None:
        bounds, criterion = here.problem.coordinates, self.criterion
        noise = np.array(
            [stream(self.seed, "start", *name, each).standard_normal() for each in bounds.names]
        )
        # A parameter at 0 has no size of its own; it gets what moves one row's likelihood.
        natural = np.minimum(here.scale * np.sqrt(criterion.size / criterion.unit), 1.0)
        step = stage.spread * noise * np.maximum(np.abs(here.x), natural)
        step = np.clip(step, 0.9 * (bounds.lower - here.x), 0.9 * (bounds.upper - here.x))
        for halvings in range(_PERTURBATION_TRIES):
            if (there := here.problem.at(here.x + step / 2**halvings)) is not None:
                return there
        return None

    def _with_fallback(self, start: Position, stage: Stage, number: int) -> Position:
        """BHHH's long steps can lose a latent type for good. L-BFGS-B's short ones rarely do."""
        end = self._run_stage(start, stage, number)
        lost = end.effective.sum() < start.effective.sum() or end.measure > CONVERGED
        if stage.name != "auto" or not lost or self.runs[-1].exhausted:
            return end
        other = self._run_stage(start, stage.model_copy(update={"name": "l-bfgs-b"}), number)
        return other if other.value < end.value - 1e-7 * self.criterion.unit else end

    def _run_stage(self, here: Position, stage: Stage, start: int) -> Position:
        default = (
            SIMPLEX_ITERATIONS_A_PARAMETER * len(here.x)
            if stage.name == "nelder-mead"
            else DEFAULT_ITERATIONS
        )
        title = (
            f"Estimating ({stage.name}{f', start {start} of {stage.starts}' * (stage.starts > 1)})"
        )
        evaluations = 0
        with self.journal.progress.task(title, None) as report:
            watch = _Watch(stage.max_iterations or default, stage.tolerance, report)
            # A stalled search often moves again with fresh scales and coordinates.
            for _ in range(_MOST_ROUNDS):
                before = here = self.position(here.values, here.slope)
                if watch.exhausted or here.measure <= stage.tolerance:
                    break
                here = _one_round(stage.name, here, watch)
                evaluations += here.problem.evaluations
                if before.value - here.value <= 1e-9 * self.criterion.unit:
                    break
        self.runs.append(
            Run(stage.name, start, watch.iterations, evaluations, here.value, watch.exhausted)
        )
        return self.position(here.values, here.slope)


class _Watch:
    def __init__(self, limit: int, tolerance: float, report: Report) -> None:
        self.limit = limit
        self.tolerance = tolerance
        self.report = report
        self.iterations = 0

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.limit

    def __call__(self, value: float, position: Position | None) -> bool:
        self.iterations += 1
        gradient = f", gradient measure {position.measure:.1e}" if position else ""
        self.report(
            self.iterations, f"iteration {self.iterations}, criterion {value:.6f}{gradient}"
        )
        return self.exhausted or (position is not None and position.measure <= self.tolerance)


def _one_round(name: str, here: Position, watch: _Watch) -> Position:
    if name not in ("auto", "bhhh"):
        from dynest.optimize.library import minimize

        return minimize(name, here, watch)
    for there in bhhh_steps(here, secant=name == "auto"):
        here = there
        if watch(here.value, here):
            break
    return here
