"""Warnings about the first stage, and about estimates that converged but may be wrong."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.estimators.ccp.dependence import lacking_periods, whole_policy
from dynest.estimators.ccp.first_stage import Frequencies
from dynest.estimators.ccp.iterated import Iterated
from dynest.estimators.ccp.pseudo import PseudoLikelihood
from dynest.estimators.ccp.setting import CcpSample, Setting
from dynest.estimators.search import is_searching
from dynest.faults import Faults, InfeasibleError, counted, listing
from dynest.formula.expr import variables_of
from dynest.inference.chi_square import chi_square
from dynest.optimize.descent import Descent
from dynest.optimize.problem import Precision
from dynest.optimize.roots import whitening_basis
from dynest.policy_evaluation.best_responses import BestResponses
from dynest.results import Z_95
from dynest.runtime.journal import Journal
from dynest.spec.ccp import IteratedSection
from dynest.spec.estimator import Stage

_SEPARATED = 1e-9
_UNLIKELY = 1e-3
_UPDATES_FOR_HOLES = 6
_STEEP = 0.7
_TRIAL_STARTS = 8
_MOST_TRIAL_UPDATES = 50
_FEW = 5
_MANY_THIN = 0.1


def cell_census(sample: CcpSample) -> dict[str, int | str]:
    """Of the cells that have a choice, for each player. In the first period, only visited ones."""
    setting, tabular = sample.setting, sample.setting.representation.tabular
    rows, window = np.zeros(tabular.shape), np.arange(tabular.size)
    rows[:, :, setting.cells] = sample.counts
    visited = rows.any(axis=1)
    later = window >= (0 if tabular.structure.horizon is None else tabular.bounds[1])
    counted_cells = tabular.chooses & (visited | later)
    one_sided = ((rows == 0) & tabular.available).any(axis=1)
    return {
        "kind": "frequencies" if isinstance(setting.first_stage, Frequencies) else "logit",
        "cells": int(counted_cells.sum()),
        "empty": int((counted_cells & ~visited).sum()),
        "deterministic": int((counted_cells & visited & one_sided).sum()),
    }


def _never_taken(sample: CcpSample) -> Flags:
    """(player, choice), of those that were available."""
    tabular, cells = sample.setting.representation.tabular, sample.setting.cells
    offered = tabular.available[:, :, cells] & tabular.chooses[:, None, cells]
    return (offered.sum(axis=2) > 0) & ((sample.counts * offered).sum(axis=2) == 0)


def refuse_runaways(sample: CcpSample) -> None:
    """A parameter that only makes an untaken choice less likely has no finite estimate."""
    setting, never = sample.setting, _never_taken(sample)
    if not (never.any() and is_searching(setting.spec)):
        return
    players, free, faults = (
        setting.representation.tabular.players,
        setting.choice_counts.free,
        Faults(),
    )
    payoffs = np.array([[each.payoff for each in player.alternatives] for player in players])
    elsewhere = variables_of(payoffs[~never])
    for (i, j), column in product(np.argwhere(never), setting.columns):
        entry, player = setting.parameters.entries[setting.parameters.free[column]], players[i]
        if free[column] in payoffs[i, j].variables - elsewhere:
            who = f"{player.name} never" if player.name else "nobody"
            message = (
                f"'{entry.name}' has no finite estimate: it enters only the payoff of"
                f" '{player.alternatives[j].name}', which {who} takes in the data, so every cell"
                " is deterministic"
            )
            faults.add(message, entry.place, "Add 'fixed: true' to it, or remove the choice.")
    faults.raise_any()


def _separated(sample: CcpSample) -> Flags:
    """The visited cells in which a logit first stage all but excludes an available choice."""
    tabular, cells = sample.setting.representation.tabular, sample.setting.cells
    offered = tabular.available[:, :, cells] & tabular.chooses[:, None, cells]
    is_sure = offered & (np.exp(sample.fitted.logs[:, :, cells]) < _SEPARATED)
    is_logit = not isinstance(sample.setting.first_stage, Frequencies)
    return np.logical_and(is_sure.any(axis=(0, 1)), is_logit)


def of_first_stage(sample: CcpSample, drops_cells: bool) -> Iterator[str]:
    setting, census = sample.setting, cell_census(sample)
    tabular, counts = setting.representation.tabular, sample.counts
    offered = tabular.available[:, :, setting.cells] & tabular.chooses[:, None, setting.cells]
    for i, j in np.argwhere(_never_taken(sample)):
        player = tabular.players[i]
        yield (
            f"{player.name or 'Nobody'} {'never ' * bool(player.name)}takes"
            f" '{player.alternatives[j].name}' in the data, so nothing pins down its payoff. Fix"
            " its parameters, or remove the choice."
        )
    if isinstance(setting.section, IteratedSection):
        return
    if census["kind"] == "frequencies" and (census["empty"] or census["deterministic"]):
        left_out = " They are left out of the criterion, which can bias it." * drops_cells
        yield (
            f"Of {counted(int(census['cells']), 'cell')} (states with a choice to make),"
            f" {census['empty']:,} are empty and {census['deterministic']:,} deterministic: never"
            " visited, or with a choice that is never taken. Frequencies of 0 have no finite"
            " correction, so each was smoothed with one more row, split as all choices are."
            f"{left_out} Use 'first_stage: {{logit: [terms]}}', or 'method: npl'."
        )
    rare = (offered & (counts > 0) & (counts < _FEW * setting.one_row)).any(axis=1)
    if (
        census["kind"] == "frequencies"
        and drops_cells
        and rare.sum() > max(2, _MANY_THIN * rare.size)
    ):
        yield (
            f"In {counted(int(rare.sum()), 'cell')}, some choice is taken fewer than {_FEW} times."
            " The logs of such frequencies are biased, and the standard errors and the"
            " overidentification test are unreliable. Use a logit first stage, or ccp_qml."
        )
    if (sure := _separated(sample)).any():
        yield (
            "The first stage's terms all but separate the choices in"
            f" {counted(int(sure.sum()), 'cell')},"
            f" as{tabular.describe(int(setting.cells[sure][0]))}."
            " Corrections there are arbitrarily large. Use fewer terms, or 'method: npl'."
        )
    idle = tabular.chooses[:, setting.cells] & ~setting.representation.usable
    if (share := (counts.sum(axis=1) * idle).sum() / counts.sum()) > 0:
        periods = np.unique(tabular.columns["period"][setting.cells[idle.any(axis=0)]])
        skipped = setting.choice_counts.skipped_periods * (census["kind"] == "frequencies")
        yield (
            f"The {lacking_periods(setting.choice_counts, skipped)}, so values are those of"
            f" '{setting.representation.title}', which need fewest periods ahead."
            f" {share:.0%} of the choices,"
            f" in period {listing((f'{t:.0f}' for t in periods), 6)}, are too late for that, and"
            " serve the first stage only."
        )


def of_bias(
    sample: CcpSample,
    logs: Floats,
    values: Floats,
    directions: Floats,
    covariance: Floats | None,
    solved: PseudoLikelihood | None,
) -> Iterator[str]:
    """One step of the efficient estimator should move a two-step estimate by no more than the
    difference in their precision explains (Hausman, 1978). `solved` is the estimator's own
    pseudo-likelihood, if it has one."""
    setting = sample.setting
    if not directions.size:
        return
    with suppress(InfeasibleError, np.linalg.LinAlgError):
        representation = whole_policy(setting.choice_counts)
        padded = np.concatenate([logs, representation.tabular.even[:, :, logs.shape[2] :]], axis=2)
        is_same = setting.representation.choice is None and padded.shape == logs.shape
        first = solved if solved and is_same else PseudoLikelihood(sample, representation, padded)
        for _ in range(_UPDATES_FOR_HOLES * setting.representation.has_holes):
            first = PseudoLikelihood(sample, representation, first.implied(values))
        jacobian_at = values if first.beliefs.is_game else None
        derivatives = PseudoLikelihood(
            sample, representation, first.implied(values), jacobian_at
        ).derivatives(values)
        basis = directions @ whitening_basis(derivatives.root @ directions)
        step, best = (
            -basis @ (derivatives.gradient @ basis),
            (basis**2).sum(axis=1) * setting.one_row,
        )
        variances = best if covariance is None else np.diag(covariance)
        excess_variances = best if covariance is None else np.maximum(variances - best, 0.0)
        allowed = np.sqrt(variances) + 3 * np.sqrt(excess_variances)
        if (excess := np.nan_to_num(np.abs(step) / allowed) * setting.second).max() > 1:
            worst, better = int(excess.argmax()), "npl" if jacobian_at is None else "epl"
            name = setting.parameters.entries[setting.parameters.free[worst]].name
            yield (
                f"These estimates may be biased: one step of {better} would move '{name}' by"
                f" {step[worst]:+.3g}, or {abs(step[worst]) / np.sqrt(variances[worst]):.1f}"
                " standard errors. The first stage is too noisy or too stiff, or the model is"
                f" wrong. Use 'method: {better}', or a better first stage."
            )


def _epl_from(
    criterion: Iterated, values: Floats, start: int
) -> tuple[Floats, float, float] | None:
    """Where it settles, its gain in log likelihood in rows' units, and the spectral radius."""
    old = criterion.setting
    section = IteratedSection(method="epl", iterations=_MOST_TRIAL_UPDATES)
    section = section.model_copy(update={"first_stage": old.section.first_stage})
    setting = Setting(old.spec.with_estimator(section), old.choice_counts)
    other = Iterated(CcpSample(setting, criterion.sample.weights, values))
    other.precision = Precision(aim=1e-8)
    with suppress(InfeasibleError, np.linalg.LinAlgError):
        descent = Descent(other, setting.parameters, Journal())
        end = descent.run(
            descent.position(other.start, other.derivatives(other.start)), Stage(), start
        ).values
        if descent.is_settled:
            gain = other.pseudo.loglik(end) - criterion.pseudo.loglik(values)
            return end, gain / old.one_row, _spectral_radius(other, end)
    return None


def _spectral_radius(criterion: Iterated, values: Floats) -> float:
    return BestResponses(criterion.pseudo.evaluation(values)).spectral_radius()


def of_npl(criterion: Iterated, values: Floats) -> Iterator[str]:
    """In a game, NPL cannot converge to an equilibrium that repels its updates, and may settle
    on another. EPL can, so it serves as a check."""
    if (found := _epl_from(criterion, values, 1)) is None:
        return
    _, gain, radius = found
    test = chi_square(max(2 * gain, 0.0), len(criterion.setting.columns))
    if gain > 1e-6 and (radius > 1 or (test and test.p_value < _UNLIKELY)):
        unstable = f" at an equilibrium that is unstable under best responses ({radius:.2f})"
        yield (
            "npl may have settled on the wrong point: epl reaches a log likelihood higher by"
            f" {gain:.3g}{unstable * (radius > 1)}. npl is inconsistent where the equilibrium"
            " played repels its updates. Use 'method: epl'."
        )


def of_peaks(criterion: Iterated, values: Floats, covariance: Floats) -> Iterator[str]:
    """Where best responses are steep, equilibria multiply, and so do the likelihood's peaks."""
    if not _spectral_radius(criterion, values) > _STEEP:
        return
    parameters, rivals = criterion.setting.parameters, []
    for found in filter(
        None, (_epl_from(criterion, values, n) for n in range(2, 2 + _TRIAL_STARTS))
    ):
        apart = np.nan_to_num(
            np.abs(found[0] - values)[parameters.free] / np.sqrt(np.diag(covariance))
        )
        if apart.max() > Z_95 and 2 * found[1] > -(Z_95**2):
            rivals.append((found[1], parameters.free[int(apart.argmax())], found[0]))
    if rivals:
        gain, position, other = max(rivals, key=lambda rival: rival[0])
        advice = "Set 'optimizer: {starts: 10}' to keep the best. " * (gain > 0)
        yield (
            f"The likelihood has another peak, {'higher' if gain > 0 else 'lower'} by"
            f" {abs(gain):.2g}, on another branch of equilibria. There"
            f" '{parameters.entries[position].name}' is {other[position]:.4g}, outside its"
            f" interval, so the intervals are too narrow. {advice}'standard_errors: bootstrap' sees"
            " both peaks."
        )
