"""The listed states of each period, and the knots of each continuous one."""

from dataclasses import replace

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Faults
from dynest.formula.evaluate import Program
from dynest.formula.expr import UNDEFINED, ZERO, Expr, apply, rewrite, variable
from dynest.models.continuous.layout import Layout, Listing
from dynest.models.continuous.problem import Problem
from dynest.models.dynamic.entry import Cohort, joined, possible_starts
from dynest.models.dynamic.laws import Laws
from dynest.models.dynamic.roles import check_roles
from dynest.models.dynamic.space import build_space, distinct_states
from dynest.models.dynamic.structure import PERIOD, State, Structure
from dynest.models.names import Point, key_of
from dynest.models.nodes import gauss_hermite
from dynest.models.variables import Lottery, Variable
from dynest.runtime.journal import Journal
from dynest.runtime.memory import require_memory

TRAIT_POINTS = 9
_TRAIT_REACH = 3.5
"""In standard deviations."""


class Lattice:
    """In `entrants`, NaN stands for any way to start life."""

    def __init__(self, problem: Problem, entrants: Cohort | None) -> None:
        self.problem, structure = problem, problem.structure
        check_roles(structure, problem.roles, faults := Faults())
        faults.raise_any()
        starts = possible_starts(structure, gauss_hermite(1, 5))
        self.listings = _listings(problem, starts, entrants)
        self._traits = {t.key: self._trait_knots(t, starts, entrants) for t in problem.traits}
        self._ends = Program(x for grid in problem.grids.values() for x in (grid.start, grid.stop))
        self._shares = {
            key: _shares(problem.refined(grid.points), grid.curvature)
            for key, grid in problem.grids.items()
        }
        self._dense = self._shares.get(problem.main, np.array([0.0, 1.0]))
        if problem.is_steered and (grid := problem.grids[problem.main]).curvature is None:
            # Values bend most near a borrowing limit. No step is wider than the spec's own.
            self._dense = _shares(2 * problem.refined(grid.points) - 1, 2)
        each = np.prod([float(len(x)) for x in (*self._traits.values(), *self._shares.values())])
        self.size = int(sum(listing.size for listing in self.listings) * each)
        self.memory = self.size * 80.0 * len(structure.alternatives)
        subject = f"{self.size:,} points of the grids"
        require_memory(self.memory, subject, structure.place, "Use fewer 'points'.")

    def _trait_knots(self, own: Variable, starts: Cohort, entrants: Cohort | None) -> Floats:
        """A latent trait is held as its standard score. An observed one spans the agents'."""
        structure, low, high = self.problem.structure, -_TRAIT_REACH, _TRAIT_REACH
        position = structure.coordinates.index(own)
        if not structure.traits[position].latent:
            seen = np.zeros(0) if entrants is None else entrants.codes[position]
            seen = seen if np.isfinite(seen).any() else starts.codes[position]
            low, high = np.nanmin(seen), np.nanmax(seen)
        count = self.problem.refined(self.problem.settings.trait_points or TRAIT_POINTS)
        return np.linspace(low, high if high > low else low + 1, count)

    def layout(self, point: Point, period: int, as_typed: bool = False) -> Layout:
        problem, ends = self.problem, self._ends({**point, PERIOD: np.float64(period)})
        shares = self._shares if as_typed else {**self._shares, problem.main: self._dense}
        axes = {
            key: start + (stop - start) * shares[key]
            for key, start, stop in zip(problem.grids, ends[::2], ends[1::2], strict=True)
        }
        knots = axes.pop(problem.main, self._dense[: 1 if as_typed else 2])
        return Layout(self.listings[period], {**axes, **self._traits}, problem.main, knots)


def _shares(points: int, curvature: float | None) -> Floats:
    return (np.arange(points) / (points - 1)) ** (curvature or 1)


def _listings(problem: Problem, starts: Cohort, entrants: Cohort | None) -> list[Listing]:
    structure, keys = problem.structure, [own.key for own in problem.listed]
    if not keys:
        return [Listing(keys, np.zeros((0, 1)))] * (structure.horizon or 1)
    rows = [structure.coordinates.index(own) for own in problem.listed]
    usual = distinct_states(starts.codes[rows])
    entries = {0: usual}
    for period, codes in entrants.entries(structure).items() if entrants else ():
        seen = distinct_states(codes[rows])[:, :, None]
        filled = np.where(np.isnan(seen), usual[:, None], seen).reshape(len(rows), -1)
        entries = joined(entries, {period: filled})
    space = build_space(Laws(_listed_part(problem)), entries, Journal())
    distinct = {layer: Listing(keys, layer.codes) for layer in dict.fromkeys(space.layers)}
    return [distinct[layer] for layer in space.layers]


def _listed_part(problem: Problem) -> Structure:
    """The model of the listed states alone, in which whatever may happen does."""
    structure, roles = problem.structure, problem.roles
    unknown = roles.continuous | structure.point.keys()

    def masked(each: Lottery) -> Lottery:
        return replace(each, probs=tuple(possibly(prob, unknown) for prob in each.probs))

    def unpushed(state: State) -> State:
        own = state.variable
        if not roles.is_pushed(state):
            return state
        assert own.support is not None
        anywhere = Variable(own.name, key := key_of("move", own.name), variable(key))
        move = Lottery(anywhere, (UNDEFINED,) * len(own.support), state.place)
        events.append(move)
        return replace(state, law=anywhere.value, move=move)

    events = [masked(each) for each in problem.events]
    states = tuple(unpushed(s) for s in structure.states if roles.is_listed(s.variable.key))
    return replace(
        structure,
        traits=tuple(t for t in structure.traits if roles.is_listed(t.variable.key)),
        states=states,
        offers=tuple(map(masked, problem.offers)),
        events=tuple(events),
        alternatives=tuple(
            replace(each, payoff=ZERO, available=may_hold(each.available, unknown))
            for each in structure.alternatives
        ),
        normals={},
        correlations={},
    )


def may_hold(rule: Expr, unknown: frozenset[str]) -> Expr:
    known = possibly(rule, unknown)
    return apply("where", apply("is_missing", known), 1, known)


def possibly(root: Expr, unknown: frozenset[str]) -> Expr:
    """NaN where the unknown variables matter. They do not in `unknown and 0`."""

    def rule(expr: Expr, args: list[Expr]) -> Expr:
        if not args:
            return UNDEFINED
        known = apply("scale" if expr.op == "mul" else expr.op, *args)
        if expr.op != "where":
            return known
        agreed = apply("where", apply("eq", *args[1:]), args[1], UNDEFINED)
        return apply("where", apply("is_missing", args[0]), agreed, known)

    return rewrite(root, rule, unknown)
