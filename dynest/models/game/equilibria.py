"""Search for a game's equilibria, choose one, and follow it to other parameter values."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count, islice

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Fault, InfeasibleError, counted, listing, refusal
from dynest.models.ccp.arena import Arena
from dynest.models.ccp.shares import normalized
from dynest.models.dynamic.bellman import Bellman
from dynest.models.dynamic.solver import DEFAULT_TOLERANCE
from dynest.models.dynamic.space import Space
from dynest.models.dynamic.workshop import Workshop
from dynest.models.game.anchor import KEYS, Anchor, from_guess, from_table
from dynest.models.game.induction import by_induction
from dynest.models.game.newton import Lost, Newton, Trial
from dynest.models.names import Point, key_of, name_of
from dynest.runtime.streams import stream
from dynest.spec.game import EquilibriumSection

_SAME = 1e-5
_FAR = 0.1
_SPARE_STARTS = 20


class GameWorkshop(Workshop):
    baseline: Anchor | None = None
    """In a scenario, the equilibrium to follow."""

    def planner(self, space: Space, free: Sequence[str] = ()) -> "Equilibria":
        return Equilibria(self, space)


class Equilibria:
    def __init__(self, shop: GameWorkshop, space: Space) -> None:
        self.shop, self.space, self.journal = shop, space, shop.journal
        self.settings = shop.settings.equilibrium or EquilibriumSection()
        self.arena = Arena(space, Bellman(shop.laws, shop.integration, shop.journal))
        self.newton = Newton(self.arena, shop.settings.tolerance or DEFAULT_TOLERANCE)
        self.point, self.place = shop.structure.point, shop.spec.place(*KEYS)
        self.given: Floats | None = None
        """The probabilities near which the spec asks for an equilibrium."""

    @cached_property
    def found(self) -> list[Trial]:
        """In the order in which the starts reach them, so that more starts only add to the end."""
        found = [self._first]
        if self.settings.starts == 1:
            return found
        with self.journal.progress.task("Seeking equilibria", self.settings.starts) as report:
            for done, each in enumerate(islice(self._scattered(), self.settings.starts - 1), 2):
                if each is not None and all(each.distance(other) > _SAME for other in found):
                    found.append(each)
                report(done, f"{len(found)} found")
        return found

    @cached_property
    def chosen(self) -> Trial:
        settings = self.settings
        if self.shop.baseline or (settings.is_chosen and settings.select in (None, 1)):
            return self._first
        if (settings.select or 1) > len(self.found):
            message = (
                f"there is no equilibrium {settings.select}: {counted(settings.starts, 'start')}"
                f" found {len(self.found)}"
            )
            hint = "Raise solution.equilibrium.starts. 'dynest solve' lists what they find."
            raise refusal(message, self.shop.spec.place(*KEYS, "select"), hint)
        if settings.select is None and len(self.found) > 1:
            self.journal.warn(
                f"The game has at least {len(self.found)} equilibria, and the first is the one"
                " used. Choose with solution.equilibrium.select."
            )
        return self.found[(settings.select or 1) - 1]

    def _scattered(self, point: Point | None = None) -> Iterator[Trial | None]:
        """The draws ignore the seed, so that an equilibrium keeps its number in every sample."""
        shape = self.arena.shape
        for number in count():
            random = stream(0, "equilibria", number)
            shifts = random.normal(size=(*shape[:2], 1)) * random.uniform(0, 2)
            logs = normalized(
                self.arena.even + shifts + random.normal(size=shape) * random.random()
            )
            yield self.newton.solve(self.newton.trial(point or self.point, logs))

    @cached_property
    def _first(self) -> Trial:
        settings, arena, newton = self.settings, self.arena, self.newton
        if (baseline := self.shop.baseline) is not None:
            origin = self._origin(baseline.at)
            logs, is_alike = from_table(arena, baseline.table, origin, self.place)
            start = newton.trial(origin, logs)
            return self._followed(start if is_alike else self._adapted(start), self.point)
        origin = self._origin(settings.at)
        if unknown := [name for name in settings.at if key_of("parameter", name) not in origin]:
            self.journal.warn(
                f"solution.equilibrium.at has {listing(unknown)}, which the spec lacks."
            )
        if settings.table is not None:
            logs, _ = from_table(
                arena, settings.table, origin, self.shop.spec.key_place(*KEYS, "table")
            )
        elif settings.guess is not None:
            logs = from_guess(arena, settings.guess, origin)
        else:
            return self._followed(self._any(origin), self.point)
        return self._followed(self._near(newton.trial(origin, logs)), self.point)

    def _origin(self, values: dict[str, float]) -> Point:
        """The states were listed at the spec's own values of the parameters that decide them."""
        moving = {n: x for n, x in values.items() if n not in self.shop.structure.structural}
        return {key: np.float64(moving.get(name_of(key), x)) for key, x in self.point.items()}

    def _by_replies(self, start: Trial) -> Trial | None:
        if self.arena.structure.horizon is None:
            return self.newton.solve(self.newton.after_replies(start))
        return by_induction(self.newton, start)

    def _any(self, point: Point) -> Trial:
        start = self.newton.trial(point, self.arena.even)
        found = self.newton.solve(start) or self._by_replies(start)
        spare = islice(self._scattered(point), max(_SPARE_STARTS, self.settings.starts))
        if found := found or next(filter(None, spare), None):
            return found
        hint = "Raise solution.equilibrium.starts, give a 'guess', or use larger taste shocks."
        raise InfeasibleError(Fault("Newton's method found no equilibrium", self.place, hint))

    def _adapted(self, start: Trial) -> Trial:
        """No path leads to a game with other players, states or choices."""
        point, newton = start.valuation.point, self.newton
        if (found := newton.corrected(point, start.values)) is not None:
            return found
        self.journal.warn(
            "The players, states or available choices change, so the equilibrium cannot be followed"
            " in small steps. The one used is where best replies lead from the baseline's, and"
            " there may be others."
        )
        return self._by_replies(start) or self._any(point)

    def _near(self, start: Trial) -> Trial:
        point = start.valuation.point
        found = self.newton.solve(start) or self.newton.follow(start, lambda share: point)
        if isinstance(found, Lost):
            message = "there seems to be no equilibrium near the given probabilities"
            hint = "Search with 'dynest solve' and solution.equilibrium.starts, and 'select' one."
            raise InfeasibleError(Fault(message, self.place, hint))
        self.given = start.shares
        if (moved := found.distance(start)) > _FAR:
            self.journal.warn(
                "The equilibrium found is far from the probabilities under solution.equilibrium:"
                f" one differs by {moved:.2f}. See with 'dynest solve' that it is the one meant."
            )
        return found

    def _followed(self, start: Trial, target: Point) -> Trial:
        origin = start.valuation.point
        if origin == target and self.shop.baseline is None:
            return start

        def path(share: float) -> Point:
            return (
                target
                if share == 1
                else {k: x + share * (target[k] - x) for k, x in origin.items()}
            )

        if not isinstance(end := self.newton.follow(start, path), Lost):
            return end
        moved = [
            f"{name_of(k)} = {x:.5g}" for k, x in path(end.share).items() if origin[k] != target[k]
        ]
        message = (
            f"the equilibrium is lost {end.share:.0%} of the way to these"
            f" values{', at ' if moved else ''}{listing(moved, 6)}: it meets another there, and"
            " both vanish"
        )
        hint = (
            "The model does not say which one play would jump to. Make a smaller change, or list"
            " those that remain with 'dynest solve' and solution.equilibrium.starts."
        )
        raise InfeasibleError(Fault(message, None, hint))

    def continuations(self, point: Point, last_period: int) -> dict[int, Floats]:
        arena = self.arena
        values = (self.chosen if point == self.point else self._followed(self.chosen, point)).values
        joint = np.sum([own[taken] for own, taken in zip(values, arena.profiles, strict=True)], 0)
        parts = np.split(joint, arena.bounds[1:-1], axis=1)
        return {n: x.reshape(len(x), -1, self.space.laws.n_offers) for n, x in enumerate(parts)}
