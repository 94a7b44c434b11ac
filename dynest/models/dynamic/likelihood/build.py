"""Tie a panel to a model, and refuse what maximum likelihood cannot do."""

from dataclasses import replace

import numpy as np

from dynest.faults import Fault, Faults, Place, listing, not_yet
from dynest.formula.calculus import jumps_in
from dynest.formula.evaluate import evaluate
from dynest.models.dynamic.bellman import Bellman
from dynest.models.dynamic.latent import Types
from dynest.models.dynamic.likelihood.cases import Cases
from dynest.models.dynamic.likelihood.evidence import gather_evidence
from dynest.models.dynamic.likelihood.terms import Terms
from dynest.models.dynamic.likelihood.total import DynamicLikelihood
from dynest.models.dynamic.observed import observe
from dynest.models.dynamic.structure import CHOICE, Structure
from dynest.models.dynamic.workshop import Workshop
from dynest.models.names import name_of, parameter_keys
from dynest.models.taste.family import NoTastes
from dynest.panel.panel import Panel
from dynest.runtime.memory import require_memory
from dynest.spec.parameters import Parameters
from dynest.spec.spec import Spec


def likelihood_obstacles(spec: Spec, structure: Structure) -> list[Fault]:
    found = []
    if isinstance(structure.family, NoTastes) and len(structure.alternatives) > 1:
        message = not_yet("a likelihood for choices without taste shocks")
        hint = "Add 'taste_shocks: logit', or another family, to the model."
        found.append(Fault(message, spec.key_place("model", "choices"), hint))
    for entry in spec.parameters:
        if not entry.fixed and (site := structure.structural.get(entry.name)):
            message = (
                f"'{entry.name}' cannot be estimated: through {site.title}, it decides which states"
                " exist"
            )
            found.append(Fault(message, entry.place, "Add 'fixed: true' to it."))
    return found


def free_keys(parameters: Parameters) -> list[str]:
    keys = parameter_keys(parameters)
    return [keys[position] for position in parameters.free]


def bind_data(shop: Workshop, panel: Panel, free: list[str]) -> Cases:
    """Check every row against the model."""
    structure = _with_grids_from_data(shop.structure, panel, frozenset(free))
    observed = observe(structure, panel, shop.journal)
    types = Types(observed, shop.integration.over_trait(), free)
    evidence = gather_evidence(observed, frozenset(free), shop.journal)
    return Cases(shop.space(types.cohort(np.flatnonzero(evidence.restarts))), types, evidence)


def build_likelihood(shop: Workshop, parameters: Parameters, panel: Panel) -> DynamicLikelihood:
    free, structure, faults = free_keys(parameters), shop.structure, Faults()
    if len(structure.alternatives) > 1 and CHOICE not in panel.columns:
        hint = "Give it under data.columns, as in: choice: where(employed, 'work', 'home')"
        faults.add("the data have no column 'choice'", Place(panel.file), hint)
    with faults.gathering():
        cases = bind_data(shop, panel, free)
    faults.raise_any()
    _warn_of_absent_data(shop, cases)

    laws, largest = shop.laws, max(layer.size for layer in cases.space.layers)
    by_state = (
        24.0 * laws.n_choices * laws.n_moving_offers * (largest + cases.visits.codes.shape[1])
    )
    needed = cases.space.memory + len(free) * (by_state + 24.0 * cases.count)
    subject = f"derivatives in {len(free)} parameters at {largest:,} states a period"
    require_memory(needed, subject, structure.place, "Fix some parameters, or use fewer states.")
    solver = shop.solver(cases.space, free)
    _warn_of_jumps(shop, solver.bellman, free)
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


def _warn_of_jumps(shop: Workshop, bellman: Bellman, free: list[str]) -> None:
    formulas = [*bellman.payoffs.exprs, *(o.when for o in shop.structure.outcomes)]
    if names := listing(name_of(key) for key in free if key in jumps_in(formulas)):
        shop.journal.warn(
            f"{names} stands in a comparison or a rounding. Gradients and standard errors "
            "ignore any jump that this puts in the likelihood."
        )


def _with_grids_from_data(structure: Structure, panel: Panel, free: frozenset[str]) -> Structure:
    """Lay the grid on which an estimated `ar1` is read from the data's own moments, so that
    which point a row belongs to does not depend on the starting values."""
    states = list(structure.states)
    for position, state in enumerate(states):
        own, process, column = state.variable, state.ar1, panel.columns.get(state.variable.name)
        if (
            process is None
            or column is None
            or own.support is None
            or free.isdisjoint(own.value.variables)
        ):
            continue
        rows = np.flatnonzero(panel.continues)
        pairs = np.array([column.values[rows], column.values[rows + 1]])
        now, then = pairs[:, ~np.isnan(pairs).any(axis=0)]
        if len(now) < 3 or now.std() == 0:
            continue
        mean, rho, sd = (
            float(evaluate(e, structure.point)) if free.isdisjoint(e.variables) else None
            for e in (process.mean, process.rho, process.sd)
        )
        if rho is None:
            rho = float(np.clip(np.cov(now, then)[0, 1] / now.var(ddof=1), -0.999, 0.999))
        mean = float((then - rho * now).mean() / (1 - rho)) if mean is None else mean
        sd = float((then - mean - rho * (now - mean)).std()) if sd is None else sd
        reach = sd * np.sqrt((len(own.support) - 1) / (1 - rho**2))
        support = np.linspace(mean - reach, mean + reach, len(own.support))
        states[position] = replace(state, variable=replace(own, support=support))
    by_key = {state.variable.key: state for state in states}
    order = tuple(by_key.get(item.variable.key, item) for item in structure.entry_order)
    return replace(structure, states=tuple(states), entry_order=order)
