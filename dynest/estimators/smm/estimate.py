"""Estimate by simulated moments or by indirect inference, which differ only in their criteria."""

from functools import partial
from typing import Any

import numpy as np

from dynest.arrays import Floats, Table
from dynest.estimators.ending import End, search_if_asked
from dynest.estimators.finer import under_finer_solutions
from dynest.estimators.method import Fit, Recipe
from dynest.estimators.search import Search, is_searching
from dynest.estimators.smm.binding import binding_table
from dynest.estimators.smm.criterion import MomentCriterion
from dynest.estimators.smm.inference import MomentInference
from dynest.estimators.smm.refining import gradient_change, under_finer_grids
from dynest.estimators.smm.weights import MomentWeights
from dynest.faults import counted, listing, refusal
from dynest.models.model import Model
from dynest.moments.blanks import selective_blanks, selective_exit
from dynest.moments.entries import compile_entries
from dynest.moments.observed import DataMoments
from dynest.moments.simulated import SimulatedMoments
from dynest.optimize.coordinates import Coordinates
from dynest.panel.panel import Panel
from dynest.results import Status
from dynest.runtime.journal import Journal
from dynest.simulation.samples import Replicates
from dynest.spec.estimator import IndirectSection, MomentKeys, Smoothing
from dynest.spec.spec import Spec
from dynest.structure.features import Feature

OPTIMIZERS = ("auto", "gauss-newton", "pounders", "nelder-mead", "bfgs", "l-bfgs-b", "none")


def _settings(spec: Spec) -> MomentKeys:
    assert isinstance(spec.document.estimator, MomentKeys)
    return spec.document.estimator


def build_criterion(spec: Spec, model: Model, panel: Panel, journal: Journal) -> MomentCriterion:
    settings, parameters, replicates = (
        _settings(spec),
        model.parameters,
        model.replicates(panel.expanded),
    )
    data = DataMoments(compile_entries(spec, replicates), replicates.data, journal)
    weights = MomentWeights(spec, settings, data, journal)
    names, count = Coordinates(parameters, parameters.values).names, int(weights.distinct.sum())
    if count < (len(names) if is_searching(spec) else 1):
        message = (
            f"{counted(count, 'independent moment')} cannot identify"
            f" {counted(len(names), 'free parameter')}: {listing(names)}"
        )
        hint = " ".join(
            ["Add moments, or fix parameters.", *(w for w in journal.warnings if "moment" in w)]
        )
        raise refusal(message, spec.key_place("moments"), hint)
    simulated = _simulated(settings, replicates, data, journal)
    if simulated.jumpy:
        journal.warn(
            "The criterion has jumps despite smoothing, because a simulated continuous variable "
            f"is cut in {listing(simulated.jumpy, 3)}. It is searched as a rough one."
        )
    journal.warm.track(criterion := MomentCriterion(data, simulated, weights, parameters))
    return criterion


def _simulated(
    settings: MomentKeys, replicates: Replicates, data: DataMoments, journal: Journal
) -> SimulatedMoments:
    simulated = SimulatedMoments(
        replicates, data, settings.replications, settings.smoothing, journal
    )
    is_scored = isinstance(settings, IndirectSection) and settings.criterion == "score"
    return simulated.scored() if is_scored else simulated


def estimate_smm(spec: Spec, model: Model, panel: Panel, journal: Journal) -> Fit:
    settings = _settings(spec)
    with journal.timing("build"):
        criterion = build_criterion(spec, model, panel, journal)
    status: Status = "evaluated"
    values, covariance, details = model.parameters.values, None, dict[str, Any]()
    influence = None
    with journal.timing("evaluate"):
        criterion.value(values)
    search = Search(Recipe(build_criterion, spec, panel), criterion, model.parameters, journal)
    if (end := search_if_asked(search, OPTIMIZERS)) is not None:
        with journal.timing("inference"):
            status, values = end.status(), end.position.values
            inference = MomentInference(end, criterion)
            covariance, details = inference.results(settings.standard_errors)
            influence = inference.influence
    data, simulated = criterion.data, criterion.simulated
    if end is not None and covariance is not None and journal.is_read and search.runs:
        details |= _accuracy(end, criterion, covariance, model, panel)
    fitted = partial(simulated.fitted.moments, weights=data.weights)
    moments = criterion.moments(values) if simulated.fitted is simulated.engine else fitted(values)
    tables = {"moments": _table(criterion, moments)}
    if end is not None and isinstance(settings, IndirectSection) and journal.is_read:
        with journal.timing("inference"):
            tables["binding"] = binding_table(end, covariance, fitted, data.names)
    if (undefined := criterion.weights.used & ~np.isfinite(moments)).any():
        names = "; ".join(np.array(data.names, dtype=object)[undefined][:5])
        journal.warn(
            f"The simulation leaves {counted(int(undefined.sum()), 'moment')} undefined, as an"
            f" empty cell does. Each counts as the root of its n standard errors off: {names}"
        )
    for warning in selective_blanks(
        criterion.simulated.replicates, values, criterion.simulated.names
    ):
        journal.warn(warning)
    if (exits := selective_exit(criterion.simulated.replicates)) is not None:
        journal.warn(
            f"The estimates are biased: {exits}, but simulated copies keep each agent's length."
            " Keep the rows after that choice, or use ml."
        )
    summary = {
        "n_agents": len(panel.ids),
        "n_observations": len(panel),
        "n_moments": len(data.values),
        "n_undefined_moments": int(undefined.sum()),
        "criterion": criterion.value(values),
        "replications": settings.replications,
        "weighting": settings.weighting.kind,
        "smoothing": criterion.simulated.smoothing,
        "jacobian": "exact" if criterion.simulated.jacobian else "differences",
    }
    if isinstance(settings, IndirectSection):
        summary["criterion_kind"] = settings.criterion
        if settings.criterion == "lr":
            del summary["weighting"]
    if simulated.replicates.data.blocks is not None:
        summary["n_blocks"] = len(data.weights)
    return Fit(status, values, covariance, {**summary, **details}, tables, influence=influence)


def _accuracy(
    end: End, criterion: MomentCriterion, covariance: Floats, model: Model, panel: Panel
) -> dict[str, Any]:
    settings, found = _settings(end.search.spec), dict[str, Any]()
    if end.position.derivatives.squares is None or not end.directions.size:
        return found

    def moments(other: Model, keys: MomentKeys) -> SimulatedMoments:
        return _simulated(keys, other.replicates(panel.expanded), criterion.data, Journal())

    if on_grids := model.finer_replicates(panel.expanded):
        with end.journal.timing("accuracy"):
            copies = partial(_simulated, settings, on_grids, criterion.data, Journal())
            found = under_finer_grids(end, criterion, covariance, copies)
    # A tree's moments use no quadrature.
    is_tree = any(use.feature is Feature.TREE for use in model.uses)
    models = {} if is_tree else model.finer(end.position.values, panel.expanded)
    finer = {name: partial(moments, other, settings) for name, other in models.items()}
    if width := settings.smoothing.logistic:
        narrower = settings.model_copy(update={"smoothing": Smoothing(logistic=width / 2)})
        finer["smoothing"] = partial(moments, model, narrower)
    changes = {name: partial(gradient_change, end, criterion, x) for name, x in finer.items()}
    return found | under_finer_solutions(end, covariance, changes)


def _table(criterion: MomentCriterion, moments: Floats) -> Table:
    data, weights = criterion.data, criterion.weights
    return {
        "moment": np.array(data.names, dtype=object),
        "data": data.values,
        "model": moments,
        "se": weights.errors * weights.used,
        "t": np.where(weights.used, (data.values - moments) / weights.errors, np.nan),
        "weight": (weights.root**2).sum(axis=0),
        "n": data.rows,
    }
