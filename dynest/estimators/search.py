"""Run the stages of a search. Several starts, and bootstrap resamples, are batches of tasks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, get_args

import numpy as np

from dynest.arrays import Floats
from dynest.estimators.coarse_start import after_coarse_search, is_worth_it
from dynest.estimators.method import Recipe, Resting, SampleCriterion
from dynest.faults import InputError
from dynest.inference.bootstrap import resample_counts
from dynest.models.model import Model
from dynest.optimize import verdict
from dynest.optimize.descent import Descent, SearchRun
from dynest.optimize.position import Position
from dynest.optimize.problem import Changing, Local
from dynest.optimize.replay import recorded
from dynest.optimize.start import checked_start, perturbed, scattered
from dynest.runtime.journal import Journal
from dynest.runtime.session import Batch
from dynest.runtime.warm import Snapshot
from dynest.spec.estimator import Stage, Starter
from dynest.spec.parameters import Parameters
from dynest.spec.spec import Spec

MAIN_SEARCH = "search"
_RESAMPLE_AIM = 1e-4
"""A resample's estimate need only be within a hundredth of a standard error."""


def is_searching(spec: Spec) -> bool:
    stages = spec.settings.optimizer
    return bool(spec.parameters.free) and any(stage.name != "none" for stage in stages)


def sharded_stage(spec: Spec) -> int | None:
    """The stage whose starts shards divide. With a bootstrap they divide that instead."""
    stages, local = enumerate(spec.settings.optimizer), ("none", *get_args(Starter))
    several = [n for n, stage in stages if stage.starts > 1 and stage.name not in local]
    return several[-1] if several and spec.settings.standard_errors != "bootstrap" else None


class Search:
    """With a `model`, a search that starts far from the optimum may begin on a coarser one."""

    def __init__(
        self,
        recipe: Recipe,
        criterion: SampleCriterion,
        parameters: Parameters,
        journal: Journal,
        model: Model | None = None,
    ) -> None:
        self._model = model
        self.recipe, self.criterion, self.parameters = recipe, criterion, parameters
        self.journal, self.spec = journal, recipe.spec
        self.runs: list[SearchRun] = []
        self.is_settled = True

    def continued(self, model: Model, values: Floats) -> "Search":
        """The last stage again, from these values, under a finer rule for the model's traits."""
        last = self.spec.settings.optimizer[-1].model_copy(update={"starts": 1})
        stages = (last,) if last.name != "none" or not is_searching(self.spec) else (Stage(),)
        spec = self.spec.with_estimator(self.spec.settings.model_copy(update={"optimizer": stages}))
        spec = replace(spec, perturbation=0.0, refinement=model.spec.refinement)
        recipe = replace(self.recipe, spec=spec)
        criterion = recipe.build(spec, model, recipe.panel, self.journal)
        if isinstance(criterion, Resting):
            criterion.rest_at(values)
        other = Search(recipe, criterion, self.parameters.at(values), self.journal)
        other.runs = self.runs
        return other

    @contextmanager
    def _descent(self, name: str) -> Iterator[Descent]:
        criterion = recorded(self.criterion, name, self.journal)
        try:
            yield Descent(criterion, self.parameters, self.journal)
        finally:
            criterion.save()

    def run(self) -> tuple[Position, Position]:
        """The start and the end."""
        suffix = f"-{self.spec.refinement}" if self.spec.refinement else ""
        with self._descent(MAIN_SEARCH + suffix) as descent:
            here = start = checked_start(descent, self.criterion)
            if self.spec.perturbation and is_searching(self.spec):
                here = start = perturbed(start, self.spec.perturbation, self.spec.document.seed)
            if self._model and is_worth_it(self.spec.settings.optimizer[0], here):
                here = after_coarse_search(self._model, self.recipe, descent, here)
            for number, stage in enumerate(self.spec.settings.optimizer):
                if stage.name != "none" and len(here.x):
                    several = stage.starts > 1
                    here = (
                        self._best(descent, here, number) if several else descent.run(here, stage)
                    )
        self.runs, self.is_settled = [*self.runs, *descent.runs], descent.is_settled
        # What follows is not part of the record.
        return start, Descent(self.criterion, self.parameters, self.journal).position(
            here.values, here.derivatives
        )

    def _batch(
        self, name: str, count: int, task: Callable[..., Any], values: Floats, sharded: bool
    ) -> Batch:
        recipe = replace(self.recipe, spec=self.spec.self_contained())
        setup = partial(_base_on_worker, recipe, values)
        return Batch(name, count, task, _Base(self, values), setup, _described, sharded)

    def _best(self, descent: Descent, here: Position, number: int) -> Position:
        stage, task = self.spec.settings.optimizer[number], partial(_from_start, number)
        name, sharded = f"stage {number + 1}, start", number == sharded_stage(self.spec)
        batch = self._batch(name, stage.starts, task, here.values, sharded)
        if self.journal.session.workers is None:  # each start shows its own progress
            results = self.journal.session.run(batch, lambda done, note: None)
        else:
            results = self.journal.run("Searching from several starts", batch)
        ends = {n: end for n, end in enumerate(results, 1) if end}
        if lost := stage.starts - len(ends):
            self.journal.warn(f"The model was undefined at {lost} of {stage.starts} starts.")
        descent.runs += [SearchRun(**run) for end in ends.values() for run in end["runs"]]
        # A later start must do better than rounding error, which keeps the types' order.
        least = min(end["criterion"] for end in ends.values()) + 1e-7 * self.criterion.unit
        start, best = next(item for item in ends.items() if item[1]["criterion"] <= least)
        self.journal.warm.clear()
        values = np.array(best["values"])
        here = descent.position(values, descent.criterion.derivatives(values))
        # A rough criterion's derivatives differ a little when they are taken afresh.
        slipped = best["measure"] <= self.criterion.precision.passes < here.measure
        # A changing one has forgotten its updates.
        again = slipped or isinstance(self.criterion, Changing | Local)
        return descent.run(here, stage, start) if again else here

    def from_start(self, base: "_Base", stage_number: int, number: int) -> dict[str, Any] | None:
        stage, name = (
            self.spec.settings.optimizer[stage_number],
            f"start-{stage_number + 1}-{number}",
        )
        derivatives = base.restore().derivatives
        with self._descent(name) as descent:
            start: Position | None = descent.position(base.values, derivatives)
            if start and number > 1:
                seed = self.spec.document.seed
                start = scattered(start, stage.spread, seed, stage_number, number - 1)
            end = start and descent.run(start, stage, number)
        if self.journal.session.checkpoint:
            self.journal.session.checkpoint.drop_search(name)
        return {**_ended(end), "runs": [asdict(run) for run in descent.runs]} if end else None

    def resample(self, estimates: Floats, count: int) -> list[Floats]:
        """Estimates from those of so many resamples in which the search converges."""
        batch = self._batch("resample", count, _from_resample, estimates, sharded=True)
        # The estimates belong to a local criterion's centre, so that must outlast the resamples.
        kept = self.journal.warm.snapshot() if isinstance(self.criterion, Local) else {}
        results = self.journal.run("Bootstrapping", batch)
        self.journal.warm.restore(kept)
        return [np.array(end["values"]) for end in results if end]


@dataclass
class _Base:
    """Where every task of a batch begins, with the same memory on whichever worker."""

    search: Search
    values: Floats

    @cached_property
    def _fresh(self) -> tuple[Position, Snapshot]:
        search = self.search
        search.journal.warm.clear()
        derivatives = search.criterion.derivatives(self.values)
        descent = Descent(search.criterion, search.parameters, search.journal)
        return descent.position(self.values, derivatives), search.journal.warm.snapshot()

    @cached_property
    def unidentified(self) -> int:
        position = self.restore()
        return int(verdict.identify(position, position).unidentified.sum())

    def restore(self) -> Position:
        position, memory = self._fresh
        self.search.journal.warm.restore(memory)
        return position


def _base_on_worker(recipe: Recipe, values: Floats) -> _Base:
    journal = Journal()
    return _Base(Search(recipe, *recipe.make(journal), journal), values)


def _from_start(stage_number: int, base: _Base, number: int) -> dict[str, Any] | None:
    return base.search.from_start(base, stage_number, number)


def _from_resample(base: _Base, number: int) -> dict[str, Any] | None:
    search, unidentified = base.search, base.unidentified
    base.restore()
    seed, sampling = search.spec.document.seed, search.criterion.sampling
    counts = resample_counts(seed, "estimates", number - 1, sampling)
    try:
        criterion = search.criterion.resampled(counts, base.values)
        precision = criterion.precision = replace(
            criterion.precision,
            aim=max(criterion.precision.aim, _RESAMPLE_AIM),
            passes=max(criterion.precision.passes, 100 * _RESAMPLE_AIM),
        )
        descent = Descent(criterion, search.parameters, Journal())
        start = descent.position(base.values, criterion.derivatives(base.values))
        end = descent.run(start, Stage())
    except (InputError, np.linalg.LinAlgError):
        return None
    identified = verdict.identify(end, start).unidentified.sum() <= unidentified
    converged = descent.is_settled and end.measure <= precision.passes
    return _ended(end) if identified and converged else None


def _ended(end: Position) -> dict[str, Any]:
    return {"values": end.values.tolist(), "criterion": end.value, "measure": end.measure}


def _described(end: dict[str, Any] | None) -> str:
    return f"criterion {end['criterion']:.8f}" if end else "failed"
