"""Push the distribution of states forward, so that moments are smooth in the parameters.

A unit is one simulated agent or, where nothing need be drawn, all agents who enter alike. In
each period it stands in several states with weights. An arc is one way to pass a period from
such a state: an offer, a choice and an event. Rows that look back or ahead are chains of arcs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.formula.evaluate import Program
from dynest.formula.expr import Expr, apply, product, total, variable, variables_of
from dynest.formula.operations import Numbers
from dynest.models.dynamic.recorder import Calendar, Recorder, Tick
from dynest.models.dynamic.space import Space
from dynest.models.dynamic.structure import CHOICE, PERIOD
from dynest.models.grouping import group_rows
from dynest.models.names import Point, key_of
from dynest.models.samples import Window
from dynest.models.taste.family import softmax
from dynest.models.variables import Lottery
from dynest.runtime.streams import Draws

NEGLIGIBLE = 1e-9
"""Arcs lighter than this are dropped under logistic smoothing, or every path would be kept."""


class TooManyRowsError(Exception):
    pass


@dataclass(frozen=True)
class Particles:
    unit: Ints
    state: Ints
    mass: Floats


@dataclass(frozen=True)
class Arcs:
    """Those in the data's gaps are blank links. `source` and `target` number the particles.

    The last arc is a blank that stands where a chain runs off the panel.
    """

    unit_of_agent: Ints
    unit: Ints
    """-1 in a gap."""
    source: Ints
    target: Ints
    chance: Floats
    mass: Floats
    """Of the source."""
    columns: Mapping[str, Floats]
    most_rows: float
    _windows: dict[tuple[int, int], Window] = field(default_factory=dict)

    def window(self, lags: int, leads: int) -> Window:
        if (lags, leads) not in self._windows:
            self._windows[lags, leads] = self._chains(lags, leads)
        return self._windows[lags, leads]

    def _chains(self, lags: int, leads: int) -> Window:
        blank, own = len(self.unit) - 1, np.flatnonzero(self.unit >= 0)
        chain, chance, mass = {0: own}, self.chance[own], self.mass[own]
        for offset in (*range(1, leads + 1), *range(-1, -lags - 1, -1)):
            near, far = (self.target, self.source) if offset > 0 else (self.source, self.target)
            rows, linked = self._join(near[chain[offset - np.sign(offset)]], far[:-1])
            chain = {**{key: arcs[rows] for key, arcs in chain.items()}, offset: linked}
            chance, mass = chance[rows] * self.chance[linked], mass[rows]
            if offset < 0:
                mass = np.where(linked == blank, mass, self.mass[linked])
        return Window(
            chance * mass, self.unit[chain[0]], lambda name, at: self.columns[name][chain[at]]
        )

    def _join(self, wanted: Ints, offered: Ints) -> tuple[Ints, Ints]:
        """Each row with each arc that offers what it wants, or with the blank if none does."""
        order = np.argsort(offered, kind="stable")
        low, high = (np.searchsorted(offered[order], wanted, side) for side in ("left", "right"))
        unmatched = (high == low) | (wanted < 0)
        counts = np.where(unmatched, 1, high - low)
        if counts.sum() > self.most_rows:
            raise TooManyRowsError
        rows = np.repeat(np.arange(len(wanted)), counts)
        first = np.where(unmatched, len(order), low) - (np.cumsum(counts) - counts)
        return rows, np.append(order, len(order))[first[rows] + np.arange(len(rows))]


class Spreader:
    """With a `width`, tastes are drawn and the best choice is blurred by a logistic kernel.

    `draws` is None if units are not single agents.
    """

    def __init__(
        self,
        space: Space,
        calendar: Calendar,
        recorder: Recorder,
        draws: Draws | None,
        width: float | None,
        free: frozenset[str],
    ) -> None:
        self.space, self.calendar, self.recorder = space, calendar, recorder
        self.draws, self.width = draws, width
        self.laws, self.structure = space.laws, space.laws.structure
        lotteries = (*self.structure.offers, *self.structure.events)
        # Drawing what no parameter moves keeps a single agent in few states.
        self.drawn = [
            each for each in lotteries if draws and free.isdisjoint(variables_of(each.probs))
        ]
        self._chance = Program(
            [product(_drawn(e) if e in self.drawn else e.probability for e in lotteries)]
        )

    def run(
        self,
        point: Point,
        continuation: Mapping[int, Floats],
        starts: Floats,
        priors: Floats,
        most_rows: float,
    ) -> list[dict[str, Numbers]]:
        """Each tick's arcs. `starts` is (coordinate, unit, type), and `priors` (unit, type)."""
        nobody = np.zeros(0, dtype=np.int64)
        here, numbered, parts = Particles(nobody, nobody, np.zeros(0)), 0, []
        for tick in self.calendar:
            unit, kind = np.nonzero(tick.entering[:, None] & (priors > 0))
            if len(unit):
                state, _ = self.space.layers[tick.layer].find(starts[:, unit, kind])
                pairs = ((here.unit, unit), (here.state, state), (here.mass, priors[unit, kind]))
                here = Particles(*map(np.concatenate, pairs))
            if not len(here.unit):
                continue
            if (
                len(here.unit) * self.laws.n_choices * self.laws.n_offers * self.laws.n_events
                > most_rows
            ):
                raise TooManyRowsError
            arcs, following = self._step(point, tick, here, continuation[tick.layer])
            arcs["source"] += numbered
            numbered += len(here.unit)
            arcs["target"] = np.where(arcs["target"] < 0, -1, arcs["target"] + numbered)
            parts.append(arcs)
            here, most_rows = following, most_rows - len(arcs["source"])
        return parts

    def _step(
        self, point: Point, tick: Tick, here: Particles, continuation: Floats
    ) -> tuple[dict[str, Numbers], Particles]:
        layer, laws = self.space.layers[tick.layer], self.laws
        own: dict[str, Floats] = {PERIOD: tick.period[here.unit].astype(np.float64)}
        own.update(
            zip(
                (each.key for each in self.structure.coordinates),
                layer.codes_of(here.state),
                strict=True,
            )
        )
        if self.draws is not None:
            own.update(self.recorder.normal_draws(self.draws, tick, here.unit))
            own.update(
                {
                    key_of("uniform", e.key): self.draws("uniform", tick.number, e.key)[here.unit]
                    for e in self.drawn
                }
            )
        bindings = {
            **laws.bindings(layer.held[:, :0], 0, point),
            **{k: x[:, None, None] for k, x in own.items()},
        }
        available = layer.options.available[:, here.state]
        shares = self._shares(bindings, available, continuation[:, here.state], tick, here.unit)
        chances = np.where(available[..., None], shares * self._chance(bindings)[0], 0.0)
        chances = np.broadcast_to(chances, (*available.shape, laws.n_events))
        kept = np.abs(chances * here.mass[:, None, None]) > (NEGLIGIBLE if self.width else 0.0)
        choice, source, offer, event = np.nonzero(kept)

        flat = {
            **point,
            CHOICE: choice + 0.0,
            **{key: column[source] for key, column in own.items()},
        }
        flat.update({key: codes[offer, 0] for key, codes in laws.offer_codes.items()})
        flat.update({key: codes[event] for key, codes in laws.event_codes.items()})
        unit, chance, mass = here.unit[source], chances[kept], here.mass[source]
        goes_on = np.flatnonzero((tick.period < self.calendar.last)[unit])
        reached = goes_on
        if layer.successor is not None:
            reached = layer.successor[
                choice, here.state[source], offer % layer.successor.shape[2], event
            ][goes_on]
        first, group = group_rows([unit[goes_on], reached], len(goes_on))
        target = np.full(len(source), -1)
        target[goes_on] = group
        following = Particles(
            unit[goes_on[first]], reached[first], np.bincount(group, (chance * mass)[goes_on])
        )
        record = {
            name: np.broadcast_to(x, len(unit)) for name, x in self.recorder.record(flat).items()
        }
        links = {"unit": unit, "source": source, "target": target, "chance": chance, "mass": mass}
        return {**links, "record": {**record, PERIOD: flat[PERIOD]}}, following

    def _shares(
        self,
        bindings: dict[str, Numbers],
        available: Flags,
        continuation: Floats,
        tick: Tick,
        unit: Ints,
    ) -> Floats:
        table = self.recorder.payoffs.table(bindings, available, 1)
        values = table.plus(continuation)
        if self.width is None or self.draws is None:
            return self.structure.family.emax(values, table.settings).in_values
        values += self.recorder.tastes(table.settings, self.draws, tick, unit)[:, :, None, None]
        return kernel_shares(values, self.width)


def kernel_shares(values: Floats, width: float) -> Floats:
    """The bias of a symmetric kernel is of order width^2; this combination cancels it."""
    return (4 * softmax(values * (2 / width))[1] - softmax(values / width)[1]) / 3


def _drawn(lottery: Lottery) -> Expr:
    """1 for the value that a uniform draw picks, and 0 for the others."""
    uniform, cumulative, passed = variable(key_of("uniform", lottery.key)), [], total([])
    for prob in lottery.probs:
        passed += prob
        cumulative.append(passed)
    picked = total(apply("le", each, uniform * passed) for each in cumulative[:-1])
    return apply("eq", variable(lottery.key), picked)
