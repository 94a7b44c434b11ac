"""Choose decision weights under which the data's values need no probabilities that data lack.

A panel that ends before the horizon says nothing of later choices. Under finite dependence they
cancel: after a renewal all paths meet, and after a terminal choice nothing is chosen. Either is
found by trial. What lies beyond the data is filled in at random twice, and a cell can be used if
the differences between its values come out the same.
"""

from dataclasses import dataclass

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import InfeasibleError, Place, listing, refusal, suggestion
from dynest.models.ccp.arena import Arena
from dynest.models.ccp.decisions import Decisions
from dynest.models.ccp.replies import Differences
from dynest.models.ccp.shares import normalized
from dynest.models.ccp.valuation import Beliefs, Rule, Valuation
from dynest.models.dynamic.structure import PERIOD
from dynest.models.names import Point, point_of
from dynest.optimize.coordinates import Coordinates
from dynest.runtime.streams import stream
from dynest.spec.ccp import Representation

_CANCELS = 1e-11


@dataclass(frozen=True)
class Plan:
    arena: Arena
    choice: int | None
    """The one that is always taken, if the policy is not followed."""
    usable: Flags
    """(player, visited cell): whether there is a choice, and its values are known."""
    has_holes: bool = False
    """Whether the data lack some period's probabilities."""

    def beliefs(self, logs: Floats) -> Beliefs:
        rule = None if self.choice is None else Rule.always(self.arena, self.choice)
        return Beliefs(self.arena, logs, rule)

    @property
    def title(self) -> str:
        names = [each.name for each in self.arena.players[0].alternatives]
        return "policy" if self.choice is None else f"always {names[self.choice]}"


def whole_policy(decisions: Decisions) -> Plan:
    arena = decisions.arena()
    return Plan(arena, None, arena.chooses[:, decisions.cells])


def choose_plan(decisions: Decisions, wanted: Representation, place: Place, bridges: bool) -> Plan:
    """A first stage that `bridges` gives probabilities for periods between those of the data."""
    names = [each.name for each in decisions.structure.deciders[0].alternatives]
    if wanted.choice is not None and wanted.choice not in names:
        hint = suggestion(wanted.choice, names, "The choices are:")
        raise refusal(f"'{wanted.choice}' is not a choice", place, hint)
    choices: list[int | None] = [None, *range(len(names))]
    if wanted.kind != "auto":
        choices = [None if wanted.choice is None else names.index(wanted.choice)]
    skipped = [] if bridges else decisions.skipped_periods
    if not (decisions.is_short or skipped):
        return Plan(decisions.arena(), choices[0], whole_policy(decisions).usable)
    point, window = _generic_point(decisions), decisions.arena(decisions.last + 1)

    def tried(arena: Arena, tested: Arena, values_too: bool) -> list[Plan]:
        found = (_unaffected(decisions, tested, c, point, skipped, values_too) for c in choices)
        return [Plan(arena, c, usable, True) for c, usable in zip(choices, found, strict=True)]

    plans = tried(window, decisions.arena(decisions.last + 2), True)
    earlier = window.chooses[:, decisions.cells] & (decisions.cells < window.bounds[-2])
    if not (earlier.any() and any(plan.usable[earlier].all() for plan in plans)):
        # What follows a terminal choice need not cancel, as it needs no probabilities.
        plans += tried(decisions.arena(), decisions.arena(), False)
    best = max(plans, key=lambda plan: plan.usable.sum())
    # The last period's values need no probabilities, but alone they say nothing of the future.
    if not (best.usable & earlier if skipped else best.usable).any():
        raise refusal(_why_not(decisions, wanted, skipped), place, _remedy(decisions, skipped))
    return best


def lacking_periods(decisions: Decisions, skipped: list[int]) -> str:
    parts = [f"have no choices in period {listing(map(str, skipped), 6)}"] * bool(skipped)
    if decisions.is_short:
        parts.append(f"end in period {decisions.last} of 0 to {len(decisions.space.layers) - 1}")
    return f"data {' and '.join(parts)}"


def _why_not(decisions: Decisions, wanted: Representation, skipped: list[int]) -> str:
    why = {
        "auto": "no choice is a renewal or a terminal one",
        "policy": "the policy's values depend on all later choices",
    }.get(wanted.kind, f"always taking '{wanted.choice}' does not make them cancel")
    seen = set(range(decisions.first, decisions.last + 1)) - set(skipped)
    if not any(period + 1 in seen for period in seen):
        why = "no two of the data's periods are in a row"
    return (
        f"the {lacking_periods(decisions, skipped)}. Values need the missing choice probabilities,"
        f" since {why}"
    )


def _remedy(decisions: Decisions, skipped: list[int]) -> str:
    other = "'epl'" if decisions.structure.players else "'ml'"
    bridge = " A logit first stage can bridge the periods between." * bool(skipped)
    return f"Use 'method: npl' or {other}, which solve the model to its horizon.{bridge}"


def _generic_point(decisions: Decisions) -> Point:
    """Near the start, but free of its coincidences, such as a discount of 0."""
    parameters = decisions.parameters
    bounds = Coordinates(parameters, parameters.values)
    step = 1e-3 * np.maximum(np.abs(bounds.start), 1.0) / np.sqrt(np.arange(1, len(bounds) + 1))
    moved = np.where(bounds.start + step > bounds.upper, bounds.start - step, bounds.start + step)
    point = point_of(parameters, bounds.values(np.maximum(moved, bounds.lower)))
    try:
        decisions.arena(decisions.last + 2).at(point)
    except InfeasibleError:
        return point_of(parameters)
    return point


def _unaffected(
    decisions: Decisions,
    arena: Arena,
    choice: int | None,
    point: Point,
    skipped: list[int],
    values_too: bool,
) -> Flags:
    """By later or skipped probabilities and, with `values_too`, by anything later."""
    cells, random = decisions.cells, stream(0, "dependence")
    later = np.arange(arena.size) >= arena.bounds[decisions.last + 1 - decisions.first]
    unknown = later | np.isin(arena.columns[PERIOD], skipped)
    plan, known = Plan(arena, choice, np.zeros(0)), random.normal(size=arena.shape)
    differences, found = Differences(arena.available[:, :, cells]), []
    for _ in range(2):
        logs = normalized(arena.even + known + unknown * random.normal(size=arena.shape))
        bonus = later * values_too * random.normal(size=arena.size)
        found.append(Valuation(plan.beliefs(logs), point, bonus=bonus).values(cells))
    gaps = differences.unpacked(differences.packed((found[0] - found[1])[..., None]))[..., 0]
    size = np.maximum(np.abs(found[0]).max(axis=1), 1.0)
    return arena.chooses[:, cells] & (np.abs(gaps).max(axis=1) <= _CANCELS * size)
