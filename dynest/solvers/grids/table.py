"""`solution.csv`, at the points of the spec's own grids."""

from collections.abc import Sequence

import numpy as np

from dynest.arrays import Floats, Table, stacked
from dynest.formula.evaluate import evaluate
from dynest.solvers.grids.decision_rule import DecisionRule, over_shocks
from dynest.solvers.grids.grids import Grids
from dynest.solvers.grids.points import EvaluationPoints
from dynest.spec.names import CHOICE, PERIOD
from dynest.structure.dynamic.structure import table_variables


def grid_table(grids: Grids, rules: Sequence[DecisionRule]) -> Table:
    problem, structure = grids.problem, grids.problem.structure
    shown = [
        x for x in table_variables(structure, "trait", "state") if x.key in problem.roles.relevant
    ]
    parts = []
    for period, rule in enumerate(rules):
        grid = grids.grid(structure.point, period, as_typed=True)
        whole = grid.points({**structure.point, PERIOD: np.float64(period)})
        for points in map(whole.part, whole.spans(problem.n_shocks * rule.cells_a_point)):
            results = _results(rule, points)
            columns = {PERIOD: np.int64(period)} if structure.horizon else {}
            for own in shown:
                name = f"state_{own.name}" if own.name in results else own.name
                columns[name] = evaluate(own.value, points.bindings)
            states = {name: np.broadcast_to(x, points.shape).ravel() for name, x in columns.items()}
            parts.append({**states, **{name: x.ravel() for name, x in results.items()}})
    table = stacked(parts)
    for name, own in zip([*table][bool(structure.horizon) :], shown, strict=False):
        table[name] = own.shown(table[name])
    return table


def _results(rule: DecisionRule, points: EvaluationPoints) -> dict[str, Floats]:
    """Each is a mean over the period's shocks."""
    structure, found = rule.problem.structure, rule.expected(points)
    options, names = found.options, [each.name for each in structure.alternatives]
    shares = found.shares + np.zeros(options.values.shape)

    def mean(values: Floats) -> Floats:
        return over_shocks(found.chances, values, points.shape)

    order = {name: names.index(name) for name in structure.typed_order[CHOICE]}
    results = {"value": found.values, **{f"p_{name}": mean(shares[n]) for name, n in order.items()}}
    if control := structure.control:
        title = f"control_{control.name}" if control.name in results else control.name
        results[title] = mean((shares * options.controls).sum(axis=0))
        for name, n in order.items():
            results[f"{title}_{name}"] = mean(options.controls[n]) / mean(
                options.available[n] + 0.0
            )
    return results
