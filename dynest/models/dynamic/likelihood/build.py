"""Tie a panel to a model, and refuse what maximum likelihood cannot do."""

import numpy as np

from dynest.faults import Faults, Place, listing
from dynest.formula.calculus import jumps_in
from dynest.formula.expr import substitute
from dynest.models.dynamic.latent import Types
from dynest.models.dynamic.likelihood.cases import Cases
from dynest.models.dynamic.likelihood.evidence import gather_evidence
from dynest.models.dynamic.likelihood.terms import Terms
from dynest.models.dynamic.likelihood.total import DynamicLikelihood
from dynest.models.dynamic.normals import from_draws
from dynest.models.dynamic.observed import observe, with_grids_from_data
from dynest.models.dynamic.workshop import Workshop
from dynest.models.names import free_keys, name_of
from dynest.panel.panel import Panel
from dynest.runtime.memory import require_memory
from dynest.spec.parameters import Parameters


def bind_data(shop: Workshop, panel: Panel, free: list[str]) -> Cases:
    """Check every row against the model."""
    structure = with_grids_from_data(shop.structure, panel, frozenset(free))
    observed = observe(structure, panel, shop.journal)
    types = Types(observed, shop.integration.over_trait(), free)
    evidence = gather_evidence(observed, frozenset(free), shop.journal)
    return Cases(shop.space(types.cohort(np.flatnonzero(evidence.restarts))), types, evidence)


def bind_choices(shop: Workshop, panel: Panel, free: list[str]) -> Cases:
    """For an estimator that cannot do without the choices."""
    faults = Faults()
    for player in shop.structure.deciders:
        if len(player.alternatives) > 1 and (name := player.choice.name) not in panel.columns:
            one, other = (each.name for each in player.alternatives[:2])
            hint = f"Give it under data.columns, as in: {name}: where(flag, '{one}', '{other}')"
            faults.add(f"the data have no column '{name}'", Place(panel.file), hint)
    with faults.gathering():
        cases = bind_data(shop, panel, free)
    faults.raise_any()
    _warn_of_absent_data(shop, cases)
    return cases


def build_likelihood(shop: Workshop, parameters: Parameters, panel: Panel) -> DynamicLikelihood:
    free, structure = free_keys(parameters), shop.structure
    cases = bind_choices(shop, panel, free)

    laws, largest = shop.laws, max(layer.size for layer in cases.space.layers)
    by_state = (
        24.0 * laws.n_choices * laws.n_moving_offers * (largest + cases.visits.codes.shape[1])
    )
    needed = cases.space.memory + len(free) * (by_state + 24.0 * cases.count)
    subject = f"derivatives in {len(free)} parameters at {largest:,} states a period"
    require_memory(needed, subject, structure.place, "Fix some parameters, or use fewer states.")
    solver = shop.solver(cases.space, free)
    warn_of_jumps(shop, free)
    terms = Terms(cases, solver.bellman, shop.integration, shop.journal)
    return DynamicLikelihood(parameters, solver, cases, terms)


def _warn_of_absent_data(shop: Workshop, cases: Cases) -> None:
    structure, panel, evidence = shop.structure, cases.panel, cases.evidence
    if absent := [
        o.variable.name for o in structure.outcomes if o.variable.name not in panel.columns
    ]:
        shop.journal.warn(f"The data have no column for {listing(absent)}, so it is not scored.")
    if cases.types.count > 1 and (unknown := np.isnan(evidence.choice) & panel.continues).any():
        shop.journal.warn(
            f"The choice is missing in {panel.count(unknown)}. What the next state says there "
            "about the latent type is not used."
        )


def warn_of_jumps(shop: Workshop, free: list[str]) -> None:
    structure = shop.structure
    shocks = from_draws([*structure.normals], structure.normals, structure.correlations)
    formulas = [substitute(a.payoff, shocks) for p in structure.deciders for a in p.alternatives]
    formulas += [outcome.when for outcome in structure.outcomes]
    if names := listing(name_of(key) for key in free if key in jumps_in(formulas)):
        shop.journal.warn(
            f"{names} stands in a comparison or a rounding. Gradients and standard errors "
            "ignore any jump that this puts in the likelihood."
        )
