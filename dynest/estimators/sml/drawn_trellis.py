"""The histories of one drawing as a trellis, and the weights of its edges at any parameter values.

The edges stay fixed as the parameters move, so the likelihood that the forward filter finds over
them is smooth, and is unbiased at every value.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.estimators.sml.drawing import Entrants, SampleSizes, draw_histories
from dynest.estimators.sml.particle_filter import DrawnPeriod, ParticleFilter
from dynest.estimators.sml.pruning import PrunedHistories
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program
from dynest.formula.expr import apply
from dynest.likelihood.filter import EdgeWeights, ForwardFilter
from dynest.likelihood.misreports import TrueShares, population_masses
from dynest.numerics.duals import apart, times
from dynest.numerics.grouping import group_rows, without_nan
from dynest.numerics.ragged import bounds_of
from dynest.observation.steps import Moves, Steps
from dynest.runtime.threads import blocks, run_each
from dynest.solvers.interface import Need, Query, States
from dynest.spec.names import Point

_ROWS_AT_ONCE = 400_000


@dataclass(frozen=True)
class CaseLogs:
    """The starts' come first."""

    point: Point
    logs: Floats
    derivatives: Floats


class DrawnTrellis:
    def __init__(
        self,
        filter_: ParticleFilter,
        entrants: Entrants,
        point: Point,
        weights: Floats,
        sizes: SampleSizes,
    ) -> None:
        self.particles, self.entrants, self.guides = filter_, entrants, filter_.guides
        self.solver, self.choices, self.n_agents = filter_.solver, filter_.choices, len(weights)
        self._least = sizes.least_share
        population, blocks = draw_histories(filter_, entrants, point, weights, sizes)
        self._number(blocks, population)
        structure, free = filter_.structure, self.solver.free
        chance = apply("log", structure.offer_probability * structure.event_probability)
        self._chance, self._chance_derivatives = Program([chance]), Jacobian([chance], free)

    def _number(self, blocks: list[PrunedHistories], population: list[DrawnPeriod]) -> None:
        """Number the cases and the reports, and put the edges in the filter's order."""
        guides, own, self._cases, parts = self.guides, self.particles, list[_Cases](), []
        self.population, numbered = list[Moves](), len(self.entrants.owner)
        for age in range(int(guides.last.max()) + 1):
            periods = [each.periods[age] for each in blocks if age < len(each.periods)]
            periods += [
                replace(x, owner=x.owner[x.moves.source]) for x in population[age : age + 1]
            ]
            if not (periods := [each for each in periods if len(each.owner)]):
                continue
            owner = np.concatenate([each.owner for each in periods])
            happened = {
                key: np.concatenate([each.happened.pop(key) for each in periods])
                for key in [*periods[0].happened]
            }
            first = case = np.arange(len(owner))
            if not own.is_continuous:
                seen = (without_nan(table[owner, age]) for table in own.seen)
                first, case = group_rows([*happened.values(), *seen], len(owner))
            offer = np.concatenate([each.offer for each in periods])[first]
            rows = slice(numbered, numbered + len(first))
            self._cases.append(
                _Cases(age, rows, owner[first], offer, {k: x[first] for k, x in happened.items()})
            )
            truths = np.hstack([each.truths for each in periods])
            parts.append((owner, np.full(len(owner), age), case + numbered, truths))
            numbered += len(first)
        self.n_cases = numbered
        owner, ages, case, truths = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
        first, combination = group_rows(map(without_nan, truths), len(owner))
        self.truths = truths[:, first]
        of_agents = owner < self.n_agents
        for number, each in enumerate(population):
            mine = ~of_agents & (ages == number)
            target = np.maximum(each.moves.target, 0)
            self.population.append(
                replace(each.moves, case=case[mine], column=combination[mine], target=target)
            )
        owner, ages, case, combination = (x[of_agents] for x in (owner, ages, case, combination))
        reported = (without_nan(table)[owner, ages] for table in guides.reports.values())
        first, column = group_rows(chain([ages, combination], reported), len(owner))
        self._factors = (owner[first], ages[first], combination[first])
        self._link(blocks, owner, ages, case, column)

    def _link(
        self, blocks: list[PrunedHistories], owner: Ints, ages: Ints, case: Ints, column: Ints
    ) -> None:
        guides, starts = self.guides, self.entrants
        moves = [
            each.periods[age].moves
            for age in range(int(guides.last.max()) + 1)
            for each in blocks
            if age < len(each.periods)
        ]
        self.bounds = bounds_of(guides.last[:-1] - guides.entry + 2)
        position = np.append(
            self.bounds[starts.owner], self.bounds[owner] + ages - guides.entry[owner] + 1
        )
        order, count = np.argsort(position, kind="stable"), len(starts.owner)
        edges = (
            np.concatenate([np.zeros(count), *(each.source for each in moves)]),
            np.concatenate([*(each.entered for each in blocks), *(each.target for each in moves)]),
            np.append(np.arange(count), case),
            np.append(np.full(count, len(self._factors[0])), column),
        )
        source, target, case, column = (x[order].astype(np.int32) for x in edges)
        scale = np.concatenate([starts.share, *(np.ravel(each.scale) for each in moves)])[order]
        bounds = bounds_of(np.bincount(position, minlength=self.bounds[-1]))
        # A state may have lost all its edges in, or all those out.
        last_in, last_out = (np.maximum.reduceat(x, bounds[:-1]) for x in (target, source))
        after = np.maximum(last_in, np.roll(last_out, -1)).astype(np.int64) + 1
        sizes = np.column_stack([np.roll(after, 1), after])
        steps, step = (
            Steps(bounds, source, target, case, column, sizes, scale),
            np.arange(len(after)),
        )
        self.filter = ForwardFilter(steps, self.bounds, step, 0 * step, self.solver.journal)
        agent = np.repeat(np.arange(self.n_agents), np.diff(self.bounds))
        self.is_scored = step - self.bounds[agent] > (guides.given - guides.entry)[agent]
        self.slots = 2 * agent + self.is_scored
        self.variances = np.concatenate([each.variances for each in blocks])
        """By agent, the largest of a period."""
        self._query = Query([part for each in self._cases for part in each.parts(self.particles)])

    def case_logs(self, point: Point, with_derivatives: bool) -> CaseLogs:
        own, count = self.particles, len(self.entrants.owner)
        logs = np.zeros(self.n_cases)
        derivatives = np.zeros((self.n_cases, len(self.solver.free) * with_derivatives))
        logs[:count], derivatives[:count] = self.entrants.initial.log_weights(
            point, with_derivatives
        )
        self.solver.forget()
        self.solver.primitives.parameter_checks.enforce(point)
        need: Need = "scores" if with_derivatives else "values"
        continuation = (
            self.solver.solve(point).continuation(self._query, need)
            if own.structure.has_choices
            else None
        )
        pieces = [(each, rows) for each in self._cases for rows in each.blocks(own)]

        def work(number: int) -> None:
            cases, rows = pieces[number]
            happened = {key: x[rows] for key, x in cases.happened.items()}
            bindings, target = {**point, **happened}, logs[cases.rows][rows]
            slopes = derivatives[cases.rows][rows] if with_derivatives else None
            target += self._chance(bindings)[0]
            for _, column, derivative in (
                self._chance_derivatives(bindings) if with_derivatives else ()
            ):
                derivatives[cases.rows][rows, column] += derivative
            for each, seen in zip(own.amounts, own.seen, strict=True):
                target += each.log_density(bindings, seen[cases.owner[rows], cases.age], slopes)
            if own.moves is not None:
                target += own.moves.log_density(bindings, slopes)
            if continuation is not None:
                following, available = continuation.values(number), continuation.available(number)
                found = self.choices(point, happened, following, available, with_derivatives)
                target += found.logs
                if slopes is not None and found.in_following is not None:
                    slopes += found.derivatives + continuation.scores(number, found.in_following)

        run_each(work, range(len(pieces)))
        derivatives[~(logs > -np.inf)] = 0.0
        return CaseLogs(point, np.where(logs > -np.inf, logs, -np.inf), derivatives)

    def masses(self, cases: CaseLogs, weights: Floats) -> Floats:
        """Of the population, on (age, combination of true values)."""
        count, logs, derivatives = len(self.entrants.owner), cases.logs, cases.derivatives
        entering = (
            self.entrants.masses(logs[:count], derivatives[:count])
            * weights[self.entrants.owner, None]
        )
        return population_masses(self.population, entering, logs, derivatives, self.truths.shape[1])

    def edge_weights(self, cases: CaseLogs, weights: Floats) -> EdgeWeights:
        (owner, age, combination), masses = self._factors, self.masses(cases, weights)
        factors = np.zeros((len(owner) + 1, masses.shape[2]))
        factors[:, 0] = 1.0
        for chance, table, values in zip(
            self.particles.chances, self.guides.reports.values(), self.truths, strict=True
        ):
            told = np.flatnonzero(~np.isnan(table[owner, age]))
            reported, truths, ages = (
                table[owner[told], age[told]],
                values[combination[told]],
                age[told],
            )
            first, cell = group_rows([ages, reported, without_nan(truths)], len(told))
            period, shares = (
                ages[first] + self.guides.first_period,
                TrueShares(masses, values, self._least),
            )
            found = chance(
                cases.point, reported[first], truths[first, None], period, ages[first], shares
            )
            factors[told] = times(factors[told], found[cell, 0])
        values, derivatives = apart(factors)
        return EdgeWeights(cases.logs, values, cases.derivatives, derivatives)


@dataclass(frozen=True)
class _Cases:
    """Those of one age, which have these `rows` among all."""

    age: int
    rows: slice
    owner: Ints
    offer: Ints
    happened: dict[str, Floats]

    def blocks(self, own: ParticleFilter) -> list[slice]:
        return blocks(len(self.owner), _ROWS_AT_ONCE // own.laws.n_choices)

    def parts(self, own: ParticleFilter) -> list[States]:
        codes = np.array([self.happened[each.key] for each in own.structure.coordinates])
        codes, layer = (
            codes.reshape(len(codes), len(self.owner)),
            self.age * bool(own.structure.horizon),
        )
        return [States(layer, codes[:, rows], self.offer[rows]) for rows in self.blocks(own)]
