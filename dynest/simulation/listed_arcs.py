"""The arcs of a model whose states are listed: all offers, choices and events at once."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from dynest.arrays import Floats
from dynest.formula.evaluate import Program
from dynest.formula.expr import Expr, apply, product, total, variable, variables_of
from dynest.runtime.streams import Draws
from dynest.simulation.arc_derivatives import ArcDerivatives, NoDerivativesError
from dynest.simulation.arcs import TooManyRowsError
from dynest.simulation.calendar import Calendar, TimeStep
from dynest.simulation.distribution import (
    NEGLIGIBLE,
    OF_CHANCE,
    AllArcs,
    Particles,
    PeriodArcs,
    iterate_distribution,
    kernel_shares,
)
from dynest.simulation.recorder import Recorder
from dynest.solvers.interface import Continuation, Query, Solution, States
from dynest.spec.names import CHOICE, PERIOD, Point, key_of
from dynest.statespace.reachable import StateSpace
from dynest.structure.variables import Lottery


class ListedArcs:
    """With a `width`, tastes are drawn and the best choice is smoothed by a logistic kernel.

    `draws` is None if units are not single agents.
    """

    def __init__(
        self,
        space: StateSpace,
        calendar: Calendar,
        recorder: Recorder,
        draws: Draws | None,
        width: float | None,
        free: Sequence[str],
    ) -> None:
        self.space, self.calendar, self.recorder = space, calendar, recorder
        self.draws, self.width, self.free = draws, width, free
        self.laws, self.structure = space.laws, space.laws.structure
        lotteries = (*self.structure.offers, *self.structure.events)
        # Drawing what no parameter moves keeps a single agent in few states.
        self.drawn = [
            each for each in lotteries if draws and variables_of(each.probs).isdisjoint(free)
        ]
        self._chance = Program(
            [product(_drawn(e) if e in self.drawn else e.probability for e in lotteries)]
        )

    def run(
        self,
        solution: Solution,
        point: Point,
        starts: Floats,
        priors: Floats,
        most_rows: float,
        of_priors: Floats | None = None,
    ) -> AllArcs:
        """`starts` is (coordinate, unit, type), and `priors` (unit, type). With their derivatives,
        on (unit, type, parameter), the arcs have theirs."""
        if of_priors is not None and of_priors[priors == 0].any():
            raise NoDerivativesError

        def entering(time: TimeStep) -> Particles:
            unit, kind = np.nonzero(time.entering[:, None] & (priors > 0))
            state, _ = self.space.layers[time.layer].find(starts[:, unit, kind])
            derivatives = None if of_priors is None else of_priors[unit, kind]
            return Particles(unit, state[None], priors[unit, kind], derivatives)

        solved = solution.continuation(
            self._all_states, "values" if of_priors is None else "scores"
        )
        branch = partial(self._arcs, point, solved)
        return iterate_distribution(self.calendar, entering, branch, most_rows)

    @cached_property
    def _derivatives(self) -> ArcDerivatives:
        return ArcDerivatives(self.recorder, self._chance.outputs[0], self.width, self.free)

    @cached_property
    def _all_states(self) -> Query:
        layers = self.space.layers[: self.calendar.last.max() + 1]
        return Query([States(number, layer.codes) for number, layer in enumerate(layers)])

    def _arcs(
        self, point: Point, solved: Continuation, time: TimeStep, here: Particles, most_rows: float
    ) -> PeriodArcs:
        if (
            len(here.unit) * self.laws.n_choices * self.laws.n_offers * self.laws.n_events
            > most_rows
        ):
            raise TooManyRowsError
        state, continuation = here.position[0], solved.values(time.layer)
        layer, laws = self.space.layers[time.layer], self.laws
        own: dict[str, Floats] = {PERIOD: time.period[here.unit].astype(np.float64)}
        own.update(
            zip(
                (each.key for each in self.structure.coordinates),
                layer.codes_of(state),
                strict=True,
            )
        )
        if self.draws is not None:
            own.update(self.recorder.normal_draws(self.draws, time, here.unit))
            own.update(
                {
                    key_of("uniform", e.key): self.draws("uniform", time.number, e.key)[here.unit]
                    for e in self.drawn
                }
            )
        bindings = {
            **laws.bindings(layer.held[:, :0], 0, point),
            **{k: x[:, None, None] for k, x in own.items()},
        }
        available = layer.options.available[:, state]
        table = self.recorder.payoffs.table(bindings, available, 1)
        values, of_events = table.plus(continuation[:, state]), self._chance(bindings)[0]
        if self.width is None or self.draws is None:
            shares = self.structure.family.emax(values, table.settings).in_values
        else:
            tastes = self.recorder.tastes(table.settings, self.draws, time, here.unit)
            values += tastes[:, :, None, None]
            shares = kernel_shares(values, self.width)
        chances = np.where(available[..., None], shares * of_events, 0.0)
        chances = np.broadcast_to(chances, (*available.shape, laws.n_events))
        kept = np.abs(chances * here.mass[:, None, None]) > (NEGLIGIBLE if self.width else 0.0)
        choice, source, offer, event = cells = np.nonzero(kept)

        flat = {
            **point,
            CHOICE: choice + 0.0,
            **{key: column[source] for key, column in own.items()},
        }
        flat.update({key: codes[offer, 0] for key, codes in laws.offer_codes.items()})
        flat.update({key: codes[event] for key, codes in laws.event_codes.items()})
        unit, chance, mass = here.unit[source], chances[kept], here.mass[source]
        reached = source
        if (successor := layer.successor) is not None:
            reached = successor[choice, state[source], offer % successor.shape[2], event]
        record = {**self.recorder.record(flat), PERIOD: flat[PERIOD]}
        if here.derivatives is None:
            return PeriodArcs(unit, source, chance, mass, record, reached[None])

        exact, ahead = self._derivatives, solved.value_derivatives(time.layer)[:, state]
        of_shares = exact.of_shares(bindings, values, table.settings, ahead)
        open_shares = np.where(available[..., None], shares, 0.0)
        derivatives = exact.of_records(flat, record, len(unit))
        derivatives[OF_CHANCE] = exact.of_chances(
            bindings, (open_shares, of_shares), of_events, kept, cells
        )
        return PeriodArcs(unit, source, chance, mass, record, reached[None], derivatives)


def _drawn(lottery: Lottery) -> Expr:
    """1 for the value that a uniform draw picks, and 0 for the others."""
    uniform, cumulative, passed = variable(key_of("uniform", lottery.key)), [], total([])
    for prob in lottery.probs:
        passed += prob
        cumulative.append(passed)
    picked = total(apply("le", each, uniform * passed) for each in cumulative[:-1])
    return apply("eq", variable(lottery.key), picked)
