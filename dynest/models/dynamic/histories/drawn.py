"""Histories drawn at some parameter values, and their importance weights at any others."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.formula.calculus import Jacobian, derivative
from dynest.formula.evaluate import Program, evaluate
from dynest.formula.expr import ZERO, apply, variable
from dynest.formula.operations import Numbers
from dynest.models.dynamic.guide import ExactGuide, Guide
from dynest.models.dynamic.histories.choices import Chooser
from dynest.models.dynamic.histories.origins import Origins
from dynest.models.dynamic.measurement import twin_key
from dynest.models.dynamic.outlook import Sight
from dynest.models.dynamic.payoffs import PayoffTable
from dynest.models.dynamic.recorder import Calendar, Tick
from dynest.models.dynamic.simulate import Simulator, Step
from dynest.models.dynamic.structure import State
from dynest.models.names import Point, key_of
from dynest.models.variables import Lottery
from dynest.runtime.streams import Draws
from dynest.runtime.threads import blocks, run_each

_CELLS_AT_ONCE = 400_000


@dataclass(frozen=True)
class Weights:
    """Log weights by history, and their slopes. `own` are of all that was drawn or is conditioned
    on, and `whole` also of the moves that the data dictate."""

    own: Floats
    whole: Floats
    own_slopes: Floats
    whole_slopes: Floats

    def only(self, kept: Flags) -> "Weights":
        own, whole = (np.where(kept, logs, -np.inf) for logs in (self.own, self.whole))
        return Weights(own, whole, self.own_slopes, self.whole_slopes)


class Author:
    """All that stays the same from one drawing of the histories to the next."""

    def __init__(
        self,
        guide: Guide,
        origins: Origins,
        chooser: Chooser,
        paths: dict[State, Floats],
        calendar: Calendar,
        draws: Draws,
    ) -> None:
        """`paths` are (history, age)."""
        self.guide, self.origins, self.chooser, self.draws = guide, origins, chooser, draws
        self.structure, self.free = structure, free = guide.bellman.structure, guide.bellman.free
        self.simulator = Simulator(guide.bellman.laws, calendar, draws, frozenset())
        self.paths = {
            s.move.key if s.move else str(s.innovation): (s, path) for s, path in paths.items()
        }
        drawn = forced = ZERO
        for lottery in (*structure.offers, *structure.events):
            is_forced = (
                variable(key_of("forced", lottery.key)) if lottery.key in self.paths else ZERO
            )
            chance = apply("log", lottery.probability)
            forced += apply("where", is_forced, chance, 0)
            if chance.variables & set(free):
                drawn += apply("where", is_forced, 0, chance)
        given = ZERO
        for key in structure.innovations:
            if key in self.paths:
                density = -0.5 * variable(key) * variable(key) - apply(
                    "log", derivative(self.paths[key][0].law, key)
                )
                given += apply("where", variable(key_of("forced", key)), density, 0)
        self.chances = Program([drawn, forced, given])
        self.chance_slopes = Jacobian(self.chances.outputs, free)

    def start_afresh(self) -> None:
        """A resumed run draws the histories again, and must not then solve from another start."""
        if isinstance(self.guide, ExactGuide):
            self.guide.forget()


class _Lived(Step):
    def __init__(self, author: Author, simulator: Simulator, point: Point, tick: Tick) -> None:
        super().__init__(simulator, point, tick)
        self.author, self.chooser = author, author.chooser
        self.lost = np.zeros(len(self.present), dtype=bool)

    def normal_draws(self) -> dict[str, Floats]:
        number, keys = self.tick.number, enumerate(self.structure.normals)
        draws = {own: self.draws("normal", number, key) for own, key in self.chooser.held.items()}
        if self.structure.misclassified:
            draws |= {twin_key(n): self.draws("normal", number, "twin", key) for n, key in keys}
        return {**draws, **self.chooser.own_draws(self.uniforms("stretch"), self.uniforms("own"))}

    def payoffs(self, available: Flags) -> PayoffTable:
        gridded = {k: x[:, None, None] if x.ndim else x for k, x in self.bindings.items()}
        return self.chooser.payoffs.table(gridded, available[..., None], 1)

    def choose(self, following: Floats, available: Flags) -> Ints:
        for row, each in zip(following, self.structure.alternatives, strict=True):
            if self.chooser.width and each.available is not ZERO:
                row += self.chooser.width * self.draws(
                    "gumbel", self.tick.number, "blur", each.name
                )
        return super().choose(following, available)

    def _dictated(self, key: str) -> Floats:
        """The next code, where the data give it."""
        path, age = self.author.paths[key][1], self.tick.number + 1
        codes = path[:, age] if age < path.shape[1] else np.full(len(path), np.nan)
        self.bindings[key_of("forced", key)] = ~np.isnan(codes) + 0.0
        return codes

    def draw(self, lottery: Lottery) -> Floats:
        drawn = super().draw(lottery)
        if lottery.key not in self.author.paths:
            return drawn
        codes = self._dictated(lottery.key)
        # A move that cannot happen leaves the history no weight, but it must go on somewhere.
        chance = evaluate(lottery.probability, {**self.bindings, lottery.key: codes})
        self.lost |= chance <= 0
        return np.where(np.isnan(codes) | (chance <= 0), drawn, codes)

    def innovation(self, key: str) -> Floats:
        drawn = super().innovation(key)
        if key not in self.author.paths:
            return drawn
        law, bindings = self.author.paths[key][0].law, {**self.bindings, key: np.float64(0)}
        needed = (self._dictated(key) - evaluate(law, bindings)) / evaluate(
            derivative(law, key), bindings
        )
        return np.where(np.isnan(needed), drawn, needed)


class Histories:
    def __init__(self, author: Author, centre: Point) -> None:
        self.author, self.centre, count = author, centre, author.draws.count
        simulator = author.simulator
        author.start_afresh()
        terrain = author.guide.terrain(centre, int(simulator.calendar.last.max()))
        self.lived: list[dict[str, Numbers]] = []
        """By age: all that happened."""
        self._lost, self._parts, sights = np.zeros(count, dtype=bool), [], []
        size = _CELLS_AT_ONCE // author.guide.bellman.laws.n_choices
        for step in simulator.steps(
            centre, terrain, author.origins.cohort.codes, partial(_Lived, author)
        ):
            assert isinstance(step, _Lived)
            self._lost |= step.lost
            self.lived.append({key: x for key, x in step.bindings.items() if key not in centre})
            for rows in blocks(count, size) if author.structure.has_choices else ():
                self._parts.append((len(self.lived) - 1, rows))
                sights.append(Sight(step.tick.layer, step.codes[:, rows], step.offer[rows]))
        self._outlook = author.guide.outlook(sights) if sights else None
        self._source: Floats | None = None

    def weights(self, point: Point, with_slopes: bool) -> Weights:
        """The first call must be at the centre."""
        author = self.author
        own, own_slopes = author.origins.log_weights(point, with_slopes)
        drawn, forced = (
            self._choices(point, own_slopes if with_slopes else None),
            np.where(self._lost, -np.inf, 0.0),
        )
        forced_slopes = np.zeros_like(own_slopes)
        for lived in self.lived:
            bindings = {**lived, **point}
            of_drawn, of_forced, given = author.chances(bindings)
            drawn, forced, own = drawn + of_drawn, forced + of_forced, own + given
            for row, column, slope in author.chance_slopes(bindings) if with_slopes else ():
                (forced_slopes if row else own_slopes)[:, column] += slope
        if self._source is None:
            self._source = drawn
        own = np.nan_to_num(own + drawn - self._source, nan=-np.inf, neginf=-np.inf)
        whole = np.nan_to_num(own + forced, nan=-np.inf, neginf=-np.inf)
        own_slopes[own == -np.inf] = 0.0
        return Weights(
            own,
            whole,
            own_slopes,
            np.where(whole[:, None] > -np.inf, own_slopes + forced_slopes, 0.0),
        )

    def _choices(self, point: Point, slopes: Floats | None) -> Floats:
        """Adds to `slopes`."""
        logs, outlook = np.zeros(self.author.draws.count), self._outlook
        if outlook is None:
            self.author.guide.bellman.parameter_checks.enforce(point)
            return logs
        self.author.start_afresh()
        view = outlook.at(point, "values" if slopes is None else "scores")
        by_rows: dict[int, list[int]] = {}
        for number, (_, rows) in enumerate(self._parts):
            by_rows.setdefault(rows.start, []).append(number)

        def work(numbers: list[int]) -> None:
            for number in numbers:
                age, rows = self._parts[number]
                lived = {key: x[rows] for key, x in self.lived[age].items()}
                following, available = view.values(number), outlook.available(number)
                found = self.author.chooser(point, lived, following, available, slopes is not None)
                logs[rows] += found.logs
                if slopes is not None and found.in_following is not None:
                    slopes[rows] += found.slopes + view.scores(number, found.in_following)

        run_each(work, [*by_rows.values()])
        return logs
