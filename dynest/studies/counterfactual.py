"""Compare the baseline with each scenario, on the same people with the same draws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dynest.arrays import Flags, Floats, Table
from dynest.faults import Faults, InputError, Place, refusal
from dynest.models.changes import Changes
from dynest.models.protocols import Model, Output
from dynest.models.samples import Lives
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.spec.spec import Spec
from dynest.studies.intervals import half_widths
from dynest.studies.scenario import scenario_regime

_SPARSE = ("moved[", "entrants[")

Comparison = dict[tuple[str, str], tuple[float, float]]
"""The baseline's and the scenario's figure, by scenario and statistic."""


def comparison_at(
    spec: Spec, model: Model, panel: Panel | None, journal: Journal
) -> Callable[[Floats], tuple[Comparison, int]]:
    """As a function of the baseline's parameter values; with the number of agents."""
    if not spec.document.counterfactuals:
        hint = "List some, as in: counterfactuals: {subsidy: {parameters: {cost: cost - 1}}}"
        raise refusal("the spec has no 'counterfactuals'", Place(str(spec.path)), hint)
    baseline, scenarios, faults = model.regime(panel, Changes(spec)), {}, Faults()
    for name in spec.document.counterfactuals:
        with faults.gathering(), _naming(name):
            scenarios[name] = scenario_regime(spec, name, panel, journal)
    faults.raise_any()

    def compare(values: Floats) -> tuple[Comparison, int]:
        before = baseline(values)
        found = {}
        for name, regime in scenarios.items():
            with _naming(name):
                after = regime(values)
            found.update({(name, key): (old, new) for key, old, new in _compared(before, after)})
        return found, int(before.agent[-1]) + 1

    return compare


@contextmanager
def _naming(scenario: str) -> Iterator[None]:
    """A fault may point at a line of the baseline that only the scenario breaks."""
    try:
        yield
    except InputError as error:
        named = [
            replace(f, message=f"in the scenario '{scenario}', {f.message}") for f in error.faults
        ]
        raise type(error)(*named) from None


def counterfactuals(spec: Spec, model: Model, panel: Panel | None, journal: Journal) -> Output:
    compare = comparison_at(spec, model, panel, journal)
    found, agents = compare(model.parameters.values)
    # Moves that nobody makes would only lengthen the table.
    keys = [key for key, (_, new) in found.items() if not key[1].startswith(_SPARSE) or new > 0]
    before, after = np.transpose([found[key] for key in keys])
    for name in spec.document.counterfactuals:
        if not np.nan_to_num(after - before)[[key[0] == name for key in keys]].any():
            journal.warn(f"The scenario '{name}' changes nothing for these agents.")

    def differences(values: Floats) -> Floats:
        other, _ = compare(values)
        return np.array([other[key][1] - other[key][0] for key in keys])

    half = np.full(len(keys), np.nan)
    if spec.covariance is None:
        journal.warn(
            "There are no intervals. They need --from, with a run that has standard errors."
            + " The parameters have the values typed in the spec." * (spec.origin.run is None)
        )
    else:
        half = half_widths(
            differences,
            model.parameters,
            spec.covariance,
            after - before,
            spec.document.seed,
            journal,
        )
    table: Table = {
        "scenario": np.array([key[0] for key in keys], dtype=object),
        "statistic": np.array([key[1] for key in keys], dtype=object),
        "baseline": before,
        "counterfactual": after,
        "difference": after - before,
        "lower_95": after - before - half,
        "upper_95": after - before + half,
    }
    if panel is None and spec.document.simulation.copies:
        journal.warn("simulation.copies has no effect without data.")
    population = "drawn from the model" if panel is None else "copies of the data's"
    return Output({"counterfactuals": table}, {"n_agents": agents, "population": population})


def _compared(before: Lives, after: Lives) -> Iterator[tuple[str, float, float]]:
    for key in {**before.statistics, **after.statistics}:
        absent = 0.0 if key.startswith(("share[", "periods[")) else np.nan
        yield key, before.statistics.get(key, absent), after.statistics.get(key, absent)
    if not before.titles:
        return
    old, new, agent = before.category, after.category, before.agent
    if not np.array_equal(before.period, after.period):  # the scenario has another horizon
        span = max(before.period.max(), after.period.max()) + 1
        one, other = (each.agent * span + each.period for each in (before, after))
        _, mine, theirs = np.intersect1d(one, other, assume_unique=True, return_indices=True)
        old, new, agent = old[mine], new[theirs], agent[mine]
    moved = old != new
    switchers = np.bincount(agent, moved, int(before.agent[-1]) + 1) > 0
    yield "switchers", 0.0, switchers.mean()
    for name, column in before.attributes.items():
        yield f"switchers' mean[{name}]", column.mean(), _mean(column, switchers)
    old, new = old[moved], new[moved]
    for source, left in before.titles.items():
        for target, taken in after.titles.items():
            if source != target:
                yield (
                    f"moved[{left} -> {taken}]",
                    0.0,
                    np.sum((old == source) & (new == target)) / len(moved),
                )
    for name, visits in after.visits.items():
        entrants = visits & ~before.visits.get(name, np.False_)
        yield f"entrants[{name}]", 0.0, entrants.mean()
        for code, end in after.titles.items():
            stayed = _mean(before.category == code, before.visits.get(name, entrants & False))
            yield (
                f"entrants[{name}] ending in {end}",
                stayed,
                _mean(after.category == code, entrants),
            )


def _mean(column: Floats, members: Flags) -> float:
    return column[members].sum() / np.float64(members.sum())
