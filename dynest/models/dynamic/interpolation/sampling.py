"""Choose each period's sample of states, and measure the error away from it.

Early periods with few states are listed whole. The others are sampled from the paths of scouts,
who follow a first solution but often stray. The fit is then best where agents go, and holds too
where they would land if they chose otherwise.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from dynest.arrays import Flags, Floats, Ints, Table, table_of
from dynest.models.dynamic.bellman import Bellman
from dynest.models.dynamic.entry import Cohort, draw_starts, joined, possible_starts
from dynest.models.dynamic.interpolation.fitted import Approximation, Fitted, OpenTerrain
from dynest.models.dynamic.interpolation.sample import Sample, choose_sample
from dynest.models.dynamic.laws import STATE_DIGITS, Laws
from dynest.models.dynamic.outlook import Sight
from dynest.models.dynamic.recorder import Calendar, Tick
from dynest.models.dynamic.simulate import Simulator, Step
from dynest.models.dynamic.space import Entries, Layer, Space, distinct_states
from dynest.models.dynamic.structure import State, Structure
from dynest.models.grouping import find_rows, group_grid
from dynest.models.names import Point
from dynest.models.nodes import gauss_hermite
from dynest.models.variables import pick
from dynest.runtime.memory import require_memory
from dynest.runtime.streams import Draws, stream
from dynest.spec.sections import InterpolationSection

_SCOUTS_A_STATE = 4
_STEPS_A_STATE = 6
_STRAYING = (1.0, 0.6)
"""In each round, the most that a scout strays. In the first, all do."""
_MOST_STARTS_LISTED = 1_000_000
TEST_AGENTS = 200


class Sampler:
    """`others` are entrants who do not start as the model's own agents can."""

    def __init__(
        self, bellman: Bellman, settings: InterpolationSection, seed: int, others: Cohort | None
    ) -> None:
        self.bellman, self.laws, self.structure = bellman, bellman.laws, bellman.structure
        self.settings, self.seed, self.point = settings, seed, bellman.structure.point
        assert self.structure.horizon is not None
        self.horizon, laws = self.structure.horizon, self.laws
        by_state = laws.n_choices * (laws.n_offers + 13.0 * laws.n_moving_offers * laws.n_events)
        self.memory = settings.states * self.horizon * (by_state + 3.0 * settings.states)
        subject = f"{settings.states:,} states in each of {self.horizon:,} periods"
        place = self.structure.scope.spec.place("solution", "interpolation")
        require_memory(self.memory, subject, place, "Use fewer.")
        starts = _listed_starts(self.structure)
        self.others = others
        entries = starts.entries(self.structure) if starts else {}
        entries = joined(entries, self.others.entries(self.structure) if self.others else {})
        is_listed = starts and all(trait.lottery for trait in self.structure.traits)
        self.whole = list(_whole_layers(laws, entries, settings.states)) if is_listed else []

    def space_of(self, visited: Cohort) -> Space:
        """Layers that hold these states, or all that can occur, and that lead nowhere."""
        layers = []
        for period in range(self.horizon):
            codes = distinct_states(visited.codes[:, visited.period == period])
            codes = self.whole[period] if period < len(self.whole) else codes
            layers.append(
                Layer(codes, self.laws.options(codes, period, strict=False), None, None, 0)
            )
        return Space(self.laws, layers, self.memory)

    @cached_property
    def samples(self) -> Sequence[Sample]:
        samples = [Sample(codes) for codes in self.whole]
        found = Approximation(self.bellman, samples)
        for number, most in enumerate(_STRAYING if len(samples) < self.horizon else ()):
            terrain = OpenTerrain(self.bellman, Fitted(found, self.point) if number else None)
            count = _SCOUTS_A_STATE * self.settings.states
            draws = Draws(self.seed, f"scouts {number}", count * (2 if self.others else 1))
            rates = most * draws("uniform", "straying") ** (number > 0)
            paths = self._paths(self.point, terrain, draws, rates)
            chosen = samples.copy()
            for period in range(len(samples), self.horizon):
                beside = self._beside(chosen[-1].codes, period - 1) if chosen else paths[period]
                chosen.append(choose_sample(self.structure, paths[period], beside, self.settings))
            found = Approximation(self.bellman, chosen)
        return found.samples

    def _starts(self, point: Point, draws: Draws) -> Cohort:
        """Every second agent is one of the `others`, if there are any."""
        cohort = draw_starts(self.structure, point, {}, np.zeros(draws.count, int), draws)
        if (others := self.others) is not None:
            picked = (draws("uniform", "entrant")[1::2] * len(others.period)).astype(int)
            cohort.codes[:, 1::2], cohort.period[1::2] = (
                others.codes[:, picked],
                others.period[picked],
            )
        return cohort

    def _paths(
        self, point: Point, terrain: OpenTerrain, draws: Draws, rates: Floats
    ) -> dict[int, Floats]:
        starts = self._starts(point, draws)
        calendar = Calendar(starts.period, np.full(draws.count, self.horizon - 1), True)
        simulator, tastes = Simulator(self.laws, calendar, draws), np.ones((1, draws.count))
        for own, codes in zip(
            self.structure.choice_parts, self.structure.decision_codes, strict=True
        ):
            random = stream(self.seed, draws.purpose, "tastes", own.name)
            tastes = tastes * random.exponential(size=(codes.max() + 1, draws.count))[codes] ** 2
        steps = simulator.steps(point, terrain, starts.codes, partial(_Scout, rates, tastes))
        return {step.tick.layer: step.codes for step in steps}

    def _beside(self, codes: Floats, period: int) -> Floats:
        """Where these states lead under choices made at random."""
        codes = np.tile(codes, _STEPS_A_STATE)
        now, draws = np.full(len(codes.T), period), Draws(self.seed, "beside", len(codes.T))
        calendar = Calendar(now, now, True)
        simulator = Simulator(self.laws, calendar, draws)
        step = _Scout(
            np.ones(len(now)), np.ones((1, len(now))), simulator, self.point, next(iter(calendar))
        )
        return step.take(OpenTerrain(self.bellman, None), codes)

    def errors(self, fitted: Fitted) -> Table:
        """By period, in states that agents reach and that are not in the sample: the fitted
        value against the expected maximum computed there."""
        draws, rows = Draws(self.seed, "interpolation error", TEST_AGENTS), []
        terrain, approximation = OpenTerrain(self.bellman, fitted), fitted.approximation
        paths = self._paths(fitted.point, terrain, draws, np.zeros(TEST_AGENTS))
        for period, sample in enumerate(approximation.samples):
            if basis := sample.basis:
                codes = distinct_states(paths[period])
                codes = codes[:, ~find_rows(sample.codes, codes, STATE_DIGITS)[1]]
                error = spread = np.nan
                if codes.shape[1]:
                    landing = approximation.landing(Sight(period, codes), levels=True)
                    values = fitted.solve(landing)[0].values
                    gaps = fitted.coefficients[period] @ basis.design(codes) - values
                    error, spread = np.sqrt(np.mean(gaps**2)), values.std()
                sizes = (sample.codes.shape[1], basis.degree, len(basis.of_steered), codes.shape[1])
                rows.append((period, *sizes, error, spread))
        return table_of(("period", "states", "degree", "terms", "tested", "rmse", "sd"), rows)


class _Scout(Step):
    """With probability `rates`, takes a choice at random, in proportion to lasting `tastes`."""

    def __init__(
        self, rates: Floats, tastes: Floats, simulator: Simulator, point: Point, tick: Tick
    ) -> None:
        super().__init__(simulator, point, tick)
        self.rates, self.tastes = rates[self.agents], tastes[:, self.agents]

    def choose(self, following: Floats, available: Flags) -> Ints:
        stray = pick(available * self.tastes, self.uniforms("stray choice")).astype(np.int64)
        return np.where(
            self.uniforms("strays") < self.rates, stray, super().choose(following, available)
        )


def _listed_starts(structure: Structure) -> Cohort | None:
    lotteries = [x.start if isinstance(x, State) else x.lottery for x in structure.entry_order]
    count = math.prod(len(each.probs) for each in lotteries if each)
    return possible_starts(structure, gauss_hermite(1, 1)) if count <= _MOST_STARTS_LISTED else None


def unusual(structure: Structure, entrants: Cohort | None) -> Cohort | None:
    if entrants is None or (starts := _listed_starts(structure)) is None:
        return entrants
    hidden = [n for n, trait in enumerate(structure.traits) if trait.latent and not trait.lottery]
    own, theirs = (np.delete(each.codes, hidden, axis=0) for each in (starts, entrants))
    new = (entrants.period > 0) | ~find_rows(own, theirs, STATE_DIGITS)[1]
    return Cohort(entrants.codes[:, new], entrants.period[new]) if new.any() else None


def _whole_layers(laws: Laws, entries: Entries, most: int) -> Iterator[Floats]:
    codes = distinct_states(entries[0])
    for period in range(laws.structure.horizon or 0):
        if codes.shape[1] > most:
            return
        yield codes
        if laws.structure.innovations or period + 1 == laws.structure.horizon:
            return
        branches = laws.branches(codes, period, laws.options(codes, period))
        entering = entries.get(period + 1, codes[:, :0])
        codes, _ = group_grid(branches.codes, branches.possible, entering, STATE_DIGITS)
