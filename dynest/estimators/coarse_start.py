"""Begin a long search on a model with fewer draws, whose optimum is near the true one's.

Only the starting values come from it. The search on the model itself follows, and alone decides
the estimates and whether they converged.
"""

from contextlib import suppress
from dataclasses import replace

from dynest.estimators.method import Recipe
from dynest.faults import InputError
from dynest.models.model import Model
from dynest.optimize.descent import Descent
from dynest.optimize.position import Position
from dynest.optimize.replay import Recorded, recorded
from dynest.runtime.journal import Journal
from dynest.spec.estimator import Stage

COARSE_SEARCH = "coarse"
_FAR = 3.0
"""In gradient measure for each parameter, which is about 1 at the true values."""
_TOLERANCE, _MOST_ITERATIONS = 0.5, 300


def is_worth_it(stage: Stage, here: Position) -> bool:
    """A search that the spec itself directs or limits is left as it is."""
    is_plain = stage.name == "auto" and stage.starts == 1 and not stage.max_iterations
    return is_plain and len(here.x) > 0 and here.measure > _FAR * len(here.x)


def after_coarse_search(model: Model, recipe: Recipe, descent: Descent, here: Position) -> Position:
    """Where it ends, if that is better than `here` by the criterion of the `descent`."""
    journal, main = Journal(descent.journal.progress), descent.criterion
    journal.session = session = descent.journal.session
    is_begun = session.checkpoint is not None and bool(session.checkpoint.search(COARSE_SEARCH))
    # A search that was begun without this stage must retrace its steps without it.
    if isinstance(main, Recorded) and main.is_replaying and not is_begun:
        return here
    with suppress(InputError):  # as where no draw of the few explains some row
        if (coarser := model.coarser(recipe.panel, journal)) is None:
            return here
        built = recipe.build(coarser.spec, coarser, recipe.panel, journal)
        title = f"auto, on {coarser.spec.document.solution.draws} draws"
        session.log(f"A start is found by {title}.")
        criterion = recorded(built, COARSE_SEARCH, journal)
        coarse = Descent(criterion, descent.parameters, journal)
        try:
            start = coarse.position(here.values, criterion.derivatives(here.values))
            stage = Stage(tolerance=_TOLERANCE, max_iterations=_MOST_ITERATIONS)
            end = coarse.run(start, stage)
        finally:
            criterion.save()
        descent.runs += [replace(run, optimizer=title) for run in coarse.runs]
        there = descent.position(end.values, main.derivatives(end.values))
        keeps_all = there.effective.sum() >= here.effective.sum()
        return there if there.value < here.value and keeps_all else here
    return here
