"""What every estimator declares and returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dynest.arrays import Floats, Table
from dynest.faults import Fault
from dynest.models.protocols import Capability, Model
from dynest.panel.panel import Panel
from dynest.results import Status
from dynest.runtime.journal import Journal
from dynest.spec.spec import Spec


@dataclass(frozen=True)
class Fit:
    status: Status
    values: Floats
    covariance: Floats | None
    """Over the free parameters, with NaN where there is none."""
    summary: Mapping[str, Any]
    tables: Mapping[str, Table]


@dataclass(frozen=True)
class Method:
    name: str
    title: str
    needs: tuple[Capability, ...]
    check: Callable[[Spec, Model, Panel, Journal], None]
    """Raises the faults that `run` would, without searching."""
    run: Callable[[Spec, Model, Panel, Journal], Fit]

    def obstacles(self, model: Model) -> list[Fault]:
        return [fault for capability in self.needs for fault in model.obstacles(capability)]
