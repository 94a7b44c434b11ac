"""One replication: a sample, and each variant's estimates from it."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from dynest.arrays import Floats
from dynest.estimators.registry import method_of
from dynest.estimators.search import is_searching
from dynest.faults import Faults, InputError, Place
from dynest.models.build import build_model
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.runtime.streams import stream
from dynest.spec.load import spec_from_tree
from dynest.spec.merge import merge
from dynest.spec.parameters import with_values, without_bounds
from dynest.spec.spec import Spec
from dynest.studies.fit import FitTests
from dynest.studies.montecarlo.effects import Effects
from dynest.studies.samples import read_sample, simulate_sample

_OF_THE_SAMPLES = (
    ("seed",),
    ("simulation",),
    ("montecarlo",),
    ("extends",),
    ("output",),
    ("data", "file"),
)


@dataclass(frozen=True)
class Plan:
    """All that a worker needs. `design` is the data, if they say who is simulated."""

    truth: Spec
    variants: dict[str, Spec]
    design: Panel | None
    with_effects: bool


def make_plan(spec: Spec, design: Panel | None) -> Plan:
    settings, faults, variants = spec.document.montecarlo, Faults(), {}
    base = spec.tree.replacing(("data",), None).replacing(("montecarlo",), None)
    changes = {str(spec.document.estimator.method): base.holding({})}
    if settings.compare:
        changes = spec.tree.find(("montecarlo", "compare")).entries
    for name, change in changes.items():
        for keys in (keys for keys in _OF_THE_SAMPLES if change.reach(keys) == keys):
            message = f"the variant '{name}' cannot set '{'.'.join(keys)}'"
            faults.add(message, change.find(keys).key_place, "All variants get the same samples.")
        with faults.gathering():
            variant = spec_from_tree(spec.path, merge(base, change), Faults())
            added = frozenset(variant.document.parameters) - set(spec.document.parameters)
            model = build_model(replace(variant, added=added), Journal())
            faults.extend(method_of(variant).obstacles(model))
            if not is_searching(variant):
                place = change.key_place if settings.compare else Place(str(spec.path))
                faults.add(
                    f"'{name}' estimates nothing: it has no free parameter or no optimizer", place
                )
            variants[name] = replace(variant, perturbation=settings.perturb).self_contained()
    faults.raise_any()
    return Plan(spec, variants, design, settings.effects)


class Replicator:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        at_truth = cache(self._at_truth)
        self.effects = cache(lambda name: Effects(at_truth(name), plan.design, plan.with_effects))
        self._labelled = cache(lambda name: build_model(at_truth(name), Journal()))

    def _at_truth(self, name: str) -> Spec:
        """A variant may start from other values, but its labels and slopes are the truth's."""
        variant = self.plan.variants[name]
        truth = {entry.name: entry.value for entry in self.plan.truth.parameters}
        values = [e.value if e.fixed else truth.get(e.name, e.value) for e in variant.parameters]
        tree = without_bounds(with_values(variant.tree, variant.parameters.at(values)))
        try:
            build_model(spec := spec_from_tree(variant.path, tree, Faults()), Journal())
        except InputError:  # the variant's model is undefined there
            return variant
        return spec

    def sample(self, number: int) -> tuple[int, pd.DataFrame]:
        seed = int(stream(self.plan.truth.document.seed, "replication", number).integers(2**62))
        return seed, simulate_sample(self.plan.truth.with_seed(seed), self.plan.design)

    def check(self, name: str, frame: pd.DataFrame) -> list[str]:
        """Raise what would make a variant fail on this sample, or give its warnings."""
        spec, journal = self.plan.variants[name], Journal()
        model = build_model(spec, journal)
        panel = read_sample(frame, spec, model, spec.document.data, journal)
        method_of(spec).check(spec, model, panel, journal)
        if "fit" in spec.tree.entries:
            FitTests(spec, model.design(panel))
        return journal.warnings

    def replicate(self, number: int) -> dict[str, Any]:
        seed, frame = self.sample(number)
        found = {}
        for name, spec in self.plan.variants.items():
            try:
                found[name] = self._estimate(name, spec.with_seed(seed), frame)
            except (InputError, np.linalg.LinAlgError) as error:
                found[name] = {"status": "failed", "note": str(error).partition("\n")[0]}
        return found

    def _estimate(self, name: str, spec: Spec, frame: pd.DataFrame) -> dict[str, Any]:
        model = build_model(spec, journal := Journal())
        panel = read_sample(frame, spec, model, spec.document.data, journal)
        known = len(journal.warnings)
        fit = method_of(spec).run(spec, model, panel, journal)
        reasons = [w for w in journal.warnings[known:] if "search" in w or "identified" in w]
        tests = dict(fit.summary.get("tests", {}))
        if "fit" in spec.tree.entries:
            tests |= (
                FitTests(spec, model.design(panel))
                .run(fit.values, False, journal)
                .summary.get("tests", {})
            )
        values, slopes = self._labelled(name).aligned(fit.values)
        covariance = None if fit.covariance is None else _carried(fit.covariance, slopes)
        relabelled = not np.array_equal(values, fit.values)
        note = reasons[-1] if reasons and fit.status != "converged" else ""
        found = {
            "status": fit.status,
            "note": f"Before relabelling: {note}" if note and relabelled else note,
            "values": values.tolist(),
            "variances": None if covariance is None else np.diag(covariance).tolist(),
            "relabelled": relabelled,
            "p_values": {key: test["p_value"] for key, test in tests.items()},
        }
        if fit.status == "converged" and (effects := self.effects(name)).names:
            found |= {
                "effects": effects(values).tolist(),
                "covariance": None if covariance is None else covariance.tolist(),
            }
        return found


def _carried(covariance: Floats, slopes: Floats) -> Floats:
    """Through a relabelling. What had no standard error has none afterwards."""
    carried = slopes @ np.nan_to_num(covariance) @ slopes.T
    unknown = (np.abs(slopes[:, np.isnan(np.diag(covariance))]) > 1e-6).any(axis=1)
    carried[unknown] = carried[:, unknown] = np.nan
    return carried
