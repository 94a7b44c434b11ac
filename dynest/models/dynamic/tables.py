"""A solution and a simulation as tables."""

from collections.abc import Iterable, Mapping

import numpy as np

from dynest.arrays import Array, Floats, Table
from dynest.formula.evaluate import Program
from dynest.models.dynamic.simulate import AGENT
from dynest.models.dynamic.solver import Solved
from dynest.models.dynamic.structure import CHOICE, PERIOD, Structure
from dynest.models.names import key_of
from dynest.models.variables import Variable


def table_variables(structure: Structure, *kinds: str) -> list[Variable]:
    """The variables of these kinds, in the order typed."""
    events = [*(event.variable for event in structure.events), *structure.normal_events]
    outcomes = [outcome.variable for outcome in structure.outcomes]
    by_key = {each.key: each for each in (*structure.coordinates, *events, *outcomes)}
    found = []
    for kind in kinds:
        if kind == CHOICE:
            parts = {own.name: own for own in structure.choice_parts}
            found += [parts[name] for name in structure.typed_order["decision"] or parts]
        else:
            found += [by_key[key_of(kind, name)] for name in structure.typed_order[kind]]
    return found


def panel_variables(structure: Structure) -> list[Variable]:
    return table_variables(structure, "trait", "state", CHOICE, "outcome", "event")


def solution_table(structure: Structure, periods: Iterable[Solved]) -> Table:
    parts = [(s.period, s.stage.layer.codes, s.values, s.probabilities()) for s in periods][::-1]
    codes, values, shares = (
        np.concatenate([part[n] for part in parts], axis=-1) for n in (1, 2, 3)
    )
    results: dict[str, Array] = {"value": values}
    by_name = {each.name: row for each, row in zip(structure.alternatives, shares, strict=True)}
    results.update({f"p_{name}": by_name[name] for name in structure.typed_order[CHOICE]})

    columns: dict[str, Array] = {}
    if structure.horizon:
        columns[PERIOD] = np.repeat([part[0] for part in parts], [len(part[2]) for part in parts])
    variables = table_variables(structure, "trait", "state")
    bindings = {
        **structure.point,
        **{e.key: row for e, row in zip(structure.coordinates, codes, strict=True)},
    }
    for each, column in zip(variables, Program(e.value for e in variables)(bindings), strict=True):
        name = f"state_{each.name}" if each.name in results else each.name
        columns[name] = each.shown(np.broadcast_to(column, len(values)))
    return {**columns, **results}


def panel_table(structure: Structure, simulated: Mapping[str, Floats], ids: Array) -> Table:
    columns = {"id": ids[simulated[AGENT]], PERIOD: simulated[PERIOD]}
    columns.update(
        {each.name: each.shown(simulated[each.name]) for each in panel_variables(structure)}
    )
    return columns
