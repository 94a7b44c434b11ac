"""Simulate one sample from a spec, and read it as data."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dynest.models.build import build_model
from dynest.models.protocols import Model
from dynest.models.variables import shown
from dynest.panel.panel import Panel
from dynest.panel.read import build_panel
from dynest.panel.source import DataFile
from dynest.runtime.journal import Journal
from dynest.spec.data import DataSection
from dynest.spec.spec import Spec

_WEIGHT = "(weight)"


def simulate_sample(spec: Spec, design: Panel | None) -> pd.DataFrame:
    """With a `design`, the sample has its agents and weights and, unless the spec sets
    `simulation.periods`, its periods and blanks too."""
    model = build_model(spec, Journal())
    if design is None:
        return pd.DataFrame(model.sample(None))
    if spec.document.simulation.periods:
        frame = pd.DataFrame(model.sample(design))
        weights = dict(zip(design.ids, design.weights, strict=True))
        return frame.assign(**{_WEIGHT: frame["id"].map(weights).fillna(1.0)})
    copier = model.design(design)
    names = [name for name in model.wanted.names if name in design.columns]
    rows = copier.replicate(model.parameters.values, 1, frozenset(names), "sample")
    table = {name: shown(rows.columns[name], copier.vocabulary[name].labels) for name in names}
    own = rows.panel
    keys = {"id": own.agent, "period": own.period, _WEIGHT: own.weights[own.agent]}
    return pd.DataFrame({**keys, **table})


def read_sample(
    frame: pd.DataFrame, spec: Spec, model: Model, section: DataSection | None, journal: Journal
) -> Panel:
    """The spec's own data section describes the real file, so `section` stands in for it."""
    section = section or DataSection()
    if _WEIGHT in frame and section.weight is None:
        section = section.model_copy(update={"weight": _WEIGHT})
    file = DataFile(Path("the simulated sample"), frame, np.arange(2, len(frame) + 2))
    reading = replace(spec, document=spec.document.model_copy(update={"data": section}))
    return replace(build_panel(reading, file, model.wanted, journal), is_sample=True)
