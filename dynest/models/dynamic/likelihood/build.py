"""Tie a panel to a model, and refuse what maximum likelihood cannot do."""

from dataclasses import replace
from functools import cache

import numpy as np

from dynest.faults import Fault, Faults, Place, listing
from dynest.formula.calculus import jumps_in
from dynest.formula.expr import substitute
from dynest.models.dynamic.bandwidth import default_width
from dynest.models.dynamic.latent import Types
from dynest.models.dynamic.likelihood.cases import Cases
from dynest.models.dynamic.likelihood.evidence import gather_evidence
from dynest.models.dynamic.likelihood.patterns import Sharp
from dynest.models.dynamic.likelihood.terms import Terms
from dynest.models.dynamic.likelihood.total import DynamicLikelihood
from dynest.models.dynamic.normals import from_draws
from dynest.models.dynamic.observed import observe, with_grids_from_data
from dynest.models.dynamic.structure import Structure
from dynest.models.dynamic.workshop import Workshop
from dynest.models.names import free_keys, name_of
from dynest.panel.panel import Panel
from dynest.runtime.memory import require_memory
from dynest.spec.estimator import MlSection
from dynest.spec.parameters import Parameters


def bind_data(shop: Workshop, panel: Panel, free: list[str]) -> Cases:
    """Check every row against the model."""
    structure = with_grids_from_data(shop.structure, panel, frozenset(free))
    observed = observe(structure, panel, shop.journal)
    types = Types(observed, shop.integration.over_trait(), free)
    evidence = gather_evidence(observed, frozenset(free), shop.journal)
    entrants = types.cohort(np.flatnonzero(evidence.restarts))
    if shop.settings.interpolation is None:
        return Cases(shop.space(entrants), types, evidence, entrants)
    visited = shop.sampler(entrants).space_of(types.cohort(np.arange(len(observed.panel))))
    return Cases(visited, types, evidence, entrants)


def bind_choices(shop: Workshop, panel: Panel, free: list[str]) -> Cases:
    """For an estimator that cannot do without the choices."""
    faults = Faults()
    structure = shop.structure
    for own, codes in zip(structure.choice_parts, structure.decision_codes, strict=True):
        if codes[-1] and (name := own.name) not in panel.columns and own.support is not None:
            one, other = map(own.text, own.support[:2])
            hint = f"Give it under data.columns, as in: {name}: where(flag, {one}, {other})"
            faults.add(f"the data have no column '{name}'", Place(panel.file), hint)
    with faults.gathering():
        cases = bind_data(shop, panel, free)
    faults.raise_any()
    _warn_of_absent_data(shop, cases)
    return cases


def build_likelihood(shop: Workshop, parameters: Parameters, panel: Panel) -> DynamicLikelihood:
    free, structure = free_keys(parameters), shop.structure
    cases = bind_choices(shop, panel, free)

    guide, laws = shop.guide(cases.entrants, free), shop.laws
    largest = max(layer.size for layer in cases.space.layers)
    # The compiled loop needs no array of derivatives for each choice.
    by_state = 24.0 * (1 if guide.bellman.kernel else laws.n_choices * laws.n_moving_offers)
    needed = guide.memory + len(free) * (
        by_state * (largest + cases.visits.codes.shape[1]) + 24.0 * cases.count
    )
    subject = f"derivatives in {len(free)} parameters at {largest:,} states a period"
    require_memory(needed, subject, structure.place, "Fix some parameters, or use fewer states.")
    warn_of_jumps(shop, free)
    settings, integration = shop.spec.document.estimator, shop.integration
    settings = settings if isinstance(settings, MlSection) else MlSection()
    if settings.draws:
        integration = replace(integration, draws=settings.draws, is_asked=True)
    sharp, width = None, settings.smoothing.logistic
    if structure.is_sharp:
        entered = (guide.bellman, cases.visits.codes[:, cases.visit], cases.panel.period[cases.row])
        # With no normal shock to simulate, asking for the default width refuses the model.
        sharp = Sharp(
            width is None and bool(guide.bellman.shocks),
            cache(lambda: width or default_width(*entered)),
        )
    terms = Terms(cases, guide.bellman, integration, shop.journal, sharp)
    _warn_of_smoothing(shop, settings, terms)
    return DynamicLikelihood(parameters, guide, cases, terms)


def _warn_of_smoothing(shop: Workshop, settings: MlSection, terms: Terms) -> None:
    warn, patterns = shop.journal.warn, terms.patterns
    if settings.draws and not any(each.draws for each in patterns):
        warn("estimator.draws has no effect: no normal shock is left to integrate over.")
    if settings.smoothing.logistic and not shop.structure.is_sharp:
        warn("estimator.smoothing has no effect: the choices' probabilities are smooth already.")
    widths = [each.settings[0] for each in patterns if each.settings]
    if widths and not settings.smoothing.logistic:
        warn(
            "Payoffs are not monotone in their shocks, so choices are smoothed by a logistic kernel"
            f" of width {widths[0]:g}. That biases the estimates a little: lower it under"
            " 'smoothing', and raise 'draws', until they stop moving."
        )
    if any(each.ghk and each.ghk.has_steps for each in patterns):
        warn(
            "In some rows no unobserved shock stands between the choice and a rival, so the"
            " likelihood has jumps that gradients and standard errors ignore. Add measurement error"
            " or a shock, or set 'smoothing: {logistic: width}'."
        )


def misreport_obstacles(structure: Structure) -> list[Fault]:
    hint = "Use 'method: sml'. To estimate as if reports were true, remove this measurement."
    return [
        Fault(
            f"'{each.variable.name}' is misclassified, so the states are hidden", each.place, hint
        )
        for each in structure.misclassified
    ]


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
