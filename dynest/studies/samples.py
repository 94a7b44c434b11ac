"""Simulate one sample from a spec, and read it as data."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dynest.arrays import Array, Ints, Table
from dynest.models.build import build_model
from dynest.models.model import Model
from dynest.panel.frame import Frame
from dynest.panel.panel import Panel
from dynest.panel.read import build_panel
from dynest.panel.source import DataFile
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory
from dynest.spec.data import DataSection, WeightSection
from dynest.spec.spec import Spec
from dynest.structure.variables import shown

_WEIGHT, _CLUSTER = "(weight)", "(cluster)"


def written_out(spec: Spec, panel: Panel) -> Panel:
    """With every agent that the frequency weights count, as a simulated sample must have."""
    if np.any(panel.sampling.counts > 1):
        rows = panel.counted_rows
        subject = f"the {rows:,.0f} rows that the frequency weights count"
        hint = "Set simulation.agents. If these are survey weights, write 'weight: {survey: ...}'."
        needed = rows * 40.0 * (len(panel.columns) + 6)
        require_memory(needed, subject, spec.place("data", "weight"), hint)
    return panel.expanded_to(panel.counted_rows)


def simulate_sample(spec: Spec, design: Panel | None) -> pd.DataFrame:
    """With a `design`, the sample has its agents, survey weights and clusters and, unless the spec
    sets `simulation.periods`, its periods and blanks too."""
    model = build_model(spec, Journal())
    if design is None:
        return pd.DataFrame(model.sample(None))
    if spec.document.simulation.periods:
        frame = pd.DataFrame(model.sample(design))
        return frame.assign(**_sampled_as(design, *pd.factorize(frame["id"])))
    copier = model.sample_replicates(design)
    names = [name for name in model.wanted.names if name in design.columns]
    rows = copier.replicate(model.parameters.values, 1, frozenset(names), "sample")
    table = {name: shown(rows.columns[name], copier.vocabulary[name].labels) for name in names}
    own = rows.panel
    # A simulator's own agents are matched with the data's by its replicates.
    matched = own.agent if rows.blocks is None or copier.data.blocks is not None else rows.blocks
    keys = {"id": own.agent, "period": own.period, **_sampling_columns(design, matched)}
    return pd.DataFrame({**keys, **table})


def _sampled_as(design: Panel, agent: Ints, ids: Array) -> Table:
    """Agents are matched with the data's by id or, if a simulator names its own, in order."""
    found = pd.Index(design.ids).astype(str).get_indexer(pd.Index(ids).astype(str))
    return _sampling_columns(design, found[agent] if (found >= 0).all() else agent)


def _sampling_columns(design: Panel, agent: Ints) -> Table:
    agent = agent % len(design.ids)
    columns = {_WEIGHT: design.weights[agent]} if design.weight_kind == "survey" else {}
    return columns if design.clusters is None else {**columns, _CLUSTER: design.clusters[agent]}


def read_sample(
    frame: pd.DataFrame, spec: Spec, model: Model, section: DataSection | None, journal: Journal
) -> Panel:
    """The spec's own data section describes the real file, so `section` stands in for it."""
    section = section or DataSection()
    if _WEIGHT in frame and section.weight is None:
        section = section.model_copy(update={"weight": WeightSection(survey=_WEIGHT)})
    if _CLUSTER in frame and section.cluster is None:
        section = section.model_copy(update={"cluster": _CLUSTER})
    file = DataFile(Path("the simulated sample"), Frame.of(frame), np.arange(2, len(frame) + 2))
    reading = replace(spec, document=spec.document.model_copy(update={"data": section}))
    return replace(build_panel(reading, file, model.wanted, journal), is_sample=True)
