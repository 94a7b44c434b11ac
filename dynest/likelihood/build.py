"""Tie a panel to a model, and refuse what maximum likelihood cannot do."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dynest.faults import Faults, InputError, Place, listing, refusal
from dynest.formula.calculus import jumps_in
from dynest.formula.expr import substitute
from dynest.likelihood.by_case import CaseLikelihood
from dynest.likelihood.control import ControlLikelihood, without_payoffs
from dynest.likelihood.interface import UNSCORABLE, Likelihood
from dynest.likelihood.panel import DynamicLikelihood
from dynest.likelihood.patterns import ChoiceSimulator
from dynest.likelihood.random_coefficients import RandomCoefficients
from dynest.numerics.quadrature import gauss_hermite
from dynest.observation.ar1_grid import with_grids_from_data
from dynest.observation.cases import Cases
from dynest.observation.coding import observe, observe_truth
from dynest.observation.continuous_moves import warn_of_rows_outside
from dynest.observation.first_states import FirstStates
from dynest.observation.latent_types import LatentTypes
from dynest.observation.row_factors import row_factors
from dynest.observation.starts import Starts
from dynest.observation.timeline import as_shown, bridged
from dynest.observation.trellis import Trellis
from dynest.observation.types import Types
from dynest.observation.warnings import warn_of_late_entry
from dynest.panel.panel import Panel
from dynest.runtime.memory import require_memory
from dynest.shocks.correlated import from_draws
from dynest.solvers.factory import SolverFactory
from dynest.spec.estimator import MlSection, hidden_data_keys
from dynest.spec.names import free_keys, name_of
from dynest.spec.parameters import Parameters
from dynest.statespace.initial_states import InitialStates, together
from dynest.statespace.laws import LawsOfMotion
from dynest.statespace.primitives import Primitives
from dynest.statespace.shock_scale import default_width
from dynest.structure.dynamic.roles import has_random_coefficients
from dynest.structure.features import Feature, Takes


@dataclass(frozen=True)
class Needs:
    """What an estimator needs of the cases."""

    shown_states: str = ""
    """Its name, if it has no filter and so needs the state in every row."""
    offers: bool = False
    """Whether each case of a hidden period must have one offer."""
    every_row: bool = False
    """Whether to filter the state even in rows with nothing to score."""
    all_states: bool = False
    """Whether the rows' states must be listed among all that they lead to."""
    at_means: bool = False
    """Whether to take each normal latent trait at its mean alone."""


def refuse_unscorable(solvers: SolverFactory) -> None:
    """The data may have made a state continuous since the model's features were checked."""
    uses = [use for use in solvers.uses if use.feature is Feature.UNSCORABLE]
    if faults := Takes(frozenset(), {Feature.UNSCORABLE: UNSCORABLE}).faults(solvers.spec, uses):
        raise InputError(*faults)


def bind_data(solvers: SolverFactory, panel: Panel, free: list[str], needs: Needs) -> Cases:
    """Check every row against the model."""
    structure, journal = (
        with_grids_from_data(solvers.structure, panel, frozenset(free)),
        solvers.journal,
    )
    keys = hidden_data_keys(solvers.spec.settings)
    refuse_unscorable(solvers)
    is_scored = keys.initial_conditions == "model" and bool(structure.own_states)
    if needs.shown_states:
        timeline = as_shown(observe(structure, panel, journal), needs.shown_states)
    else:
        observed = observe_truth(structure, panel, journal, is_scored and not structure.horizon)
        timeline = bridged(observed, keys, journal, not needs.every_row)
    observed = timeline.observed
    nodes = gauss_hermite(1, 1) if needs.at_means else solvers.integration.over_trait()
    factors, rows = row_factors(timeline, frozenset(free), journal), observed.panel.first_rows
    if not (is_scored or needs.shown_states):
        warn_of_late_entry(observed, journal)
    types: Types
    starts = None
    if is_scored or not timeline.known[rows].all() or any(x.table is None for x in factors.reports):
        types = first = FirstStates(observed, nodes, free, is_scored)
        starts, factors.restarts[rows] = Starts(first, solvers.laws, is_scored), False
    else:
        types = LatentTypes(observed, nodes, free)
    entrants = [types.possible_states(np.flatnonzero(factors.restarts & timeline.known))]
    trellis, others = None, []
    if starts or timeline.filtered.any():
        laws = solvers.laws
        trellis = Trellis(laws, timeline, factors, types, starts, needs.offers)
        entrants.append(trellis.states_in(np.flatnonzero(factors.restarts & ~timeline.known)))
        entrants += [starts.first.starts] if starts else []
        found = trellis.completions.situations
        others.append(InitialStates(found.codes, found.period))
    direct, everyone = ~timeline.filtered, together(entrants)
    visited = cache(lambda: together([types.possible_states(np.flatnonzero(direct)), *others]))
    everyone = together([everyone, visited()]) if solvers.takes_any_state else everyone
    space = (
        solvers.space(everyone) if needs.all_states else solvers.space_of_data(everyone, visited)
    )
    warn_of_rows_outside(observed, journal)
    return Cases(space, timeline, types, factors, everyone, trellis)


def bind_choices(solvers: SolverFactory, panel: Panel, free: list[str], needs: Needs) -> Cases:
    """For an estimator that cannot do without the choices."""
    faults = Faults()
    structure = solvers.structure
    for own, codes in zip(structure.choice_parts, structure.decision_codes, strict=True):
        if codes[-1] and (name := own.name) not in panel.columns and own.support is not None:
            one, other = map(own.text, own.support[:2])
            hint = f"Give it under data.columns, as in: {name}: where(flag, {one}, {other})"
            faults.add(f"the data have no column '{name}'", Place(panel.file), hint)
    with faults.gathering():
        cases = bind_data(solvers, panel, free, needs)
    faults.raise_any()
    _warn_of_absent_data(solvers, cases)
    return cases


def likelihood_of(
    solvers: SolverFactory, parameters: Parameters, panel: Panel, every_row: bool = False
) -> Likelihood:
    if has_random_coefficients(solvers.structure):
        others = build_likelihood(
            solvers, parameters, panel, Needs(every_row=every_row, at_means=True)
        )
        if others.cases.trellis is None:
            return RandomCoefficients(others, solvers.integration)
        if solvers.settings.draws or len(solvers.structure.latent) > 2:
            message = (
                "the likelihood must sum over what some rows hide, which it cannot do with"
                " draws of random coefficients"
            )
            raise refusal(
                message, Place(panel.file), "Give every state and choice, or use 'method: sml'."
            )
    return build_likelihood(solvers, parameters, panel, Needs(every_row=every_row))


def build_likelihood(
    solvers: SolverFactory, parameters: Parameters, panel: Panel, needs: Needs
) -> DynamicLikelihood:
    free, structure = free_keys(parameters), solvers.structure
    cases = bind_choices(solvers, panel, free, needs)

    solver, laws = solvers.solver(cases.entrants, free), solvers.laws
    largest = max(layer.size for layer in cases.space.layers)
    # The compiled loop needs no array of derivatives for each choice.
    by_state = 24.0 * (1 if solver.primitives.kernel else laws.n_choices * laws.n_moving_offers)
    needed = solver.bytes_needed + len(free) * (
        by_state * (largest + cases.visits.codes.shape[1]) + 24.0 * cases.count
    )
    subject = f"derivatives in {len(free)} parameters at {largest:,} states a period"
    require_memory(needed, subject, structure.place, "Fix some parameters, or use fewer states.")
    warn_of_jumps(solvers, free)
    settings, integration = solvers.spec.document.estimator, solvers.integration
    settings = settings if isinstance(settings, MlSection) else MlSection()
    if settings.draws:
        integration = replace(integration, draws=settings.draws, is_asked=True)
    simulator, width = None, settings.smoothing.logistic
    if structure.lacks_taste_shocks and structure.control:
        message = "beside a control, a discrete choice needs taste shocks to have a probability"
        raise refusal(
            message, solvers.spec.key_place("model", "controls"), "Add 'taste_shocks: logit'."
        )
    if structure.lacks_taste_shocks:
        entered = (
            solver.primitives,
            cases.visits.codes[:, cases.visit],
            cases.period,
        )
        # With no normal shock to simulate, asking for the default width refuses the model.
        simulator = ChoiceSimulator(
            width is None and bool(solver.primitives.shocks),
            cache(lambda: width or default_width(*entered)),
        )
    primitives, kind = solver.primitives, DynamicLikelihood
    if structure.control:
        scored = LawsOfMotion(without_payoffs(structure))
        primitives, kind = Primitives(scored, integration, solvers.journal), ControlLikelihood
    terms = CaseLikelihood(cases, primitives, integration, solvers.journal, simulator)
    _warn_of_smoothing(solvers, settings, terms)
    return kind(parameters, solver, cases, terms)


def _warn_of_smoothing(solvers: SolverFactory, settings: MlSection, terms: CaseLikelihood) -> None:
    warn, patterns = solvers.journal.warn, terms.patterns
    if settings.draws and not any(each.draws for each in patterns):
        warn("estimator.draws has no effect: no normal shock is left to integrate over.")
    if settings.smoothing.logistic and not solvers.structure.lacks_taste_shocks:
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


def _warn_of_absent_data(solvers: SolverFactory, cases: Cases) -> None:
    structure, panel = solvers.structure, cases.panel
    if absent := [
        o.variable.name for o in structure.outcomes if o.variable.name not in panel.columns
    ]:
        solvers.journal.warn(f"The data have no column for {listing(absent)}, so it is not scored.")


def warn_of_jumps(solvers: SolverFactory, free: list[str]) -> None:
    structure = solvers.structure
    shocks = from_draws([*structure.normals], structure.normals, structure.correlations)
    formulas = [substitute(a.payoff, shocks) for p in structure.deciders for a in p.alternatives]
    formulas += [outcome.when for outcome in structure.outcomes]
    if names := listing(name_of(key) for key in free if key in jumps_in(formulas)):
        solvers.journal.warn(
            f"{names} stands in a comparison or a rounding. Gradients and standard errors "
            "ignore any jump that this puts in the likelihood."
        )
