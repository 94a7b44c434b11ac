"""A panel as moments see it, and copies of it simulated from a dynamic model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import refusal
from dynest.formula.calculus import jumps_in
from dynest.formula.evaluate import evaluate
from dynest.formula.expr import apply, variable, variables_of
from dynest.formula.operations import Numbers
from dynest.formula.resolve import Scalar
from dynest.models.dynamic.entry import Cohort
from dynest.models.dynamic.guide import ExactGuide, Ground
from dynest.models.dynamic.latent import Types
from dynest.models.dynamic.observed import observe, with_grids_from_data
from dynest.models.dynamic.recorder import Calendar, Recorder
from dynest.models.dynamic.reporter import Reporter
from dynest.models.dynamic.roles import roles_of
from dynest.models.dynamic.spread import Arcs, Spreader, TooManyRowsError
from dynest.models.dynamic.structure import CHOICE, PERIOD
from dynest.models.dynamic.workshop import Workshop
from dynest.models.names import Point, free_keys, keys_in, point_of
from dynest.models.samples import Categories, Copies, PanelRows, blanks_to_copy, blocks_of
from dynest.models.variables import Lottery
from dynest.panel.panel import Panel
from dynest.runtime.memory import memory_limit, require_memory
from dynest.runtime.streams import Draws
from dynest.spec.estimator import Smoothing
from dynest.spec.parameters import Parameters

MOST_ROWS_UNASKED = 2_000_000
"""`smoothing: auto` integrates only if that takes fewer rows than this."""


class DynamicDesign:
    def __init__(self, shop: Workshop, parameters: Parameters, panel: Panel) -> None:
        self.shop, self.parameters, self.structure = shop, parameters, shop.structure
        self.free = frozenset(free_keys(parameters))
        structure = with_grids_from_data(shop.structure, panel, self.free)
        self.observed = observed = observe(structure, panel, shop.journal, every_row=False)
        self.panel, self.entrance = panel, shop.entrance(observed)
        columns = {PERIOD: panel.period.astype(np.float64)}
        for own in structure.observable:
            rebuilt = (
                evaluate(own.value, observed.bindings()) if own in structure.coordinates else np.nan
            )
            given = observed.values.get(own.key, np.full(len(panel), np.nan))
            if own.key in observed.codes and own.support is not None and not self._is_ar1(own.name):
                given = np.where(np.isnan(given), given, own.support[own.nearest(given)])
            columns[own.name] = np.where(np.isnan(given), rebuilt, given)
        self.data = PanelRows(panel, columns, blocks=blocks_of(panel))

        vocabulary = {PERIOD: Scalar(variable(PERIOD))}
        choices = [each.name for each in structure.alternatives if each.name]
        codes = dict(
            zip(
                choices,
                structure.choice.support if structure.choice.support is not None else (),
                strict=False,
            )
        )
        vocabulary |= {
            name: Scalar(apply("eq", variable(CHOICE), code)) for name, code in codes.items()
        }
        vocabulary |= {
            own.name: Scalar(variable(own.name), own.labels) for own in structure.observable
        }
        self.vocabulary: Mapping[str, Scalar] = vocabulary
        continuous = {s.variable.key for s in structure.states if s.innovation}
        continuous |= roles_of(structure).continuous if structure.is_continuous else set()
        groupings = [
            PERIOD,
            *(s.variable.name for s in structure.states if s.variable.key not in continuous),
        ]
        groupings += [t.variable.name for t in structure.traits if t.lottery and not t.latent]
        order = choices if structure.players else structure.typed_order[CHOICE]
        titles = {float(codes[name]): name for name in order}
        self.categories = Categories(CHOICE, titles, groupings) if len(choices) > 1 else None

        self.first = self.entrance.first
        self.last = np.maximum.reduceat(panel.period, panel.first_rows)
        self.calendar = Calendar(self.first, self.last, structure.horizon is not None)
        self.slots = self.calendar.offset[panel.agent] + panel.period

    def _is_ar1(self, name: str) -> bool:
        return any(state.ar1 and state.variable.name == name for state in self.structure.states)

    @property
    def entrants(self) -> Cohort:
        return self.entrance.cohort(self.panel.first_rows)

    @cached_property
    def ground(self) -> Ground:
        return self.shop.ground(self.entrants)

    def _blanks(self, names: frozenset[str]) -> dict[str, Flags]:
        """By row of the data, for the variables that have blanks."""
        whens = {each.variable.name: each.when for each in self.structure.outcomes}
        found = {}
        for name in sorted(names):
            blank = np.isnan(self.data.columns[name])
            if name in whens:
                when = evaluate(whens[name], self.observed.bindings()) + np.zeros(len(blank))
                no_choice = np.isnan(self.data.columns.get(CHOICE, when))
                could_see = np.where(
                    np.isnan(when), no_choice & (CHOICE in whens[name].variables), when != 0
                )
                # Where only something hidden decides, every blank may be the model's own.
                blank = (
                    blanks_to_copy(blank, could_see, self.shop.seed, name)
                    if could_see.any()
                    else blank & blank.all()
                )
            if blank.any():
                found[name] = blank
        return found

    def replicate(
        self, values: Floats, count: int, names: frozenset[str], purpose: str = "fit"
    ) -> PanelRows:
        return self._plain(count, names, purpose)(values)

    def _plain(
        self, count: int, names: frozenset[str], purpose: str
    ) -> Callable[[Floats], PanelRows]:
        structure, rows = self.structure, count * self.calendar.n_slots
        streams = (
            len(structure.normals)
            + len(structure.alternatives)
            + len(structure.offers)
            + len(structure.events)
        )
        subject = f"{count:,} copies of {self.calendar.n_slots:,} rows"
        require_memory(
            rows * (8.0 * streams + 40 * (len(names) + 2)), subject, None, "Use fewer replications."
        )
        agents = np.tile(np.arange(len(self.first)), count)
        calendar = Calendar(self.first[agents], self.last[agents], self.calendar.finite)
        draws = Draws(self.shop.seed, purpose, len(agents), keep=purpose == "copies")
        reporter = Reporter(structure, draws, blanks=False, builds=True)
        simulator = self.shop.simulator(calendar, draws, names, reporter)
        blanks = {name: np.tile(blank, count) for name, blank in self._blanks(names).items()}
        gapless = len(self.slots) == self.calendar.n_slots
        kept = (
            slice(None)
            if gapless
            else (np.arange(count)[:, None] * self.calendar.n_slots + self.slots).ravel()
        )

        def copy(values: Floats) -> PanelRows:
            point = point_of(self.parameters, values)
            starts = self.entrance.pick(point, agents, draws)
            table = simulator.run(point, self.ground.terrain(point, self.last.max()), starts)
            columns = {name: np.asarray(table[name][kept], dtype=np.float64) for name in names}
            columns.update(
                {name: np.where(blank, np.nan, columns[name]) for name, blank in blanks.items()}
            )
            return replace(self.data, columns=columns, copies=count)

        return copy

    def copies(self, count: int, smoothing: Smoothing, names: frozenset[str], reach: int) -> Copies:
        structure, place = self.structure, self.shop.spec.place("estimator", "smoothing")
        moving, sharp = self._moving(), structure.is_sharp
        if smoothing.kind == "integrate" and sharp:
            hint = "Use 'smoothing: none' or {logistic: width}, or add taste shocks."
            raise refusal("'integrate' needs taste shocks to integrate over", place, hint)
        unlisted = "interpolation" if self.shop.settings.interpolation else None
        if obstacle := "misclassified reports" if structure.misclassified else unlisted:
            if smoothing.kind not in ("auto", "none"):
                message = f"moments cannot be smoothed in a model with {obstacle}"
                raise refusal(message, place, "Use 'smoothing: none'.")
        elif smoothing.kind != "none" and (
            smoothing.kind != "auto" or (not sharp and self._is_worth_spreading())
        ):
            asked = smoothing.kind != "auto"
            most_rows = (
                memory_limit() / (80.0 * (len(names) + reach + 6)) if asked else MOST_ROWS_UNASKED
            )
            sample = self._spread(count, smoothing.logistic, names, most_rows)
            try:
                sample(self.parameters.values).window(reach, 0)
                return Copies(
                    "logistic" if smoothing.logistic else "integrate",
                    sample,
                    self._has_no_jumps(),
                    moving,
                )
            except TooManyRowsError:
                if asked:
                    message = (
                        f"too large for memory: this smoothing needs more than {most_rows:,.0f}"
                        " weighted rows"
                    )
                    hint = (
                        "Use 'smoothing: none', a smaller width, fewer replications or fewer lags."
                    )
                    raise refusal(message, place, hint) from None
        is_smooth = not obstacle and self._draws_smoothly()
        return Copies("none", self._plain(count, names, "copies"), is_smooth, moving)

    def _moving(self) -> frozenset[str]:
        return frozenset(
            own.name
            for own in self.structure.observable
            if keys_in([own.value], "normal") or own.value.variables & self.free
        )

    def _lotteries(self) -> list[Lottery]:
        structure = self.structure
        found = [*structure.offers, *structure.events, *(s.start for s in structure.states)]
        return found + [t.lottery for t in structure.traits if t.latent and t.lottery]

    def _draws_smoothly(self) -> bool:
        """Whether plain copies move smoothly with the parameters."""
        chances = variables_of(prob for each in self._lotteries() for prob in each.probs)
        is_steady = self.free.isdisjoint(chances) and not any(
            t.latent and t.parents for t in self.structure.traits
        )
        return len(self.structure.alternatives) == 1 and is_steady and self._has_no_jumps()

    def _is_worth_spreading(self) -> bool:
        is_listed = any(len(each.probs) > 1 for each in self._lotteries())
        is_latent = any(trait.latent for trait in self.structure.traits)
        return is_listed or is_latent or len(self.structure.alternatives) > 1

    def _has_single_units(self, width: float | None) -> bool:
        return bool(width or self.structure.normals)

    @property
    def _types(self) -> Types:
        assert isinstance(self.entrance, Types)
        return self.entrance

    def _has_no_jumps(self) -> bool:
        structure = self.structure
        formulas = [
            x
            for each in structure.alternatives
            for x in (each.payoff, apply("ne", each.available, 0))
        ]
        formulas += [
            x
            for each in structure.outcomes
            for x in (each.variable.value, apply("ne", each.when, 0))
        ]
        return jumps_in(formulas).isdisjoint([*self.free, *structure.normals])

    def _units(self, blanks: Mapping[str, Flags], count: int | None) -> tuple[Ints, Ints]:
        """Each agent's unit, and an agent to stand for each. With `count`, that many for each."""
        if count is not None:
            return np.arange(len(self.first)), np.tile(np.arange(len(self.first)), count)
        rows, panel = self.panel.first_rows, self.panel
        marks = np.column_stack([panel.period, *blanks.values()])
        starts = self._types.coordinates(rows)[:, :, 0].T
        keys = [
            start.tobytes() + own.tobytes()
            for start, own in zip(starts, np.split(marks, rows[1:]), strict=True)
        ]
        numbers: dict[bytes, int] = {}
        unit_of_agent = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        return unit_of_agent, np.unique(unit_of_agent, return_index=True)[1]

    def _spreader(
        self,
        agents: Ints,
        calendar: Calendar,
        draws: Draws | None,
        width: float | None,
        names: frozenset[str],
    ) -> Callable[[Point, float], list[dict[str, Numbers]]]:
        assert isinstance(self.ground, ExactGuide)
        planner, recorder = self.ground.planner, Recorder(self.shop.laws, names)
        spreader = Spreader(planner.space, calendar, recorder, draws, width, self.free)
        starts = self._types.coordinates(self.panel.first_rows[agents])

        def run(point: Point, most_rows: float) -> list[dict[str, Numbers]]:
            following = planner.continuations(point, self.last.max())
            return spreader.run(
                point, following, starts, self._types.priors(point)[agents], most_rows
            )

        return run

    def _spread(
        self, count: int, width: float | None, names: frozenset[str], most_rows: float
    ) -> Callable[[Floats], Arcs]:
        single, blanks, blocks = (
            self._has_single_units(width),
            self._blanks(names),
            self.data.blocks,
        )
        unit_of_agent, agents = self._units(
            blanks, count if single else None if blocks is None else 1
        )
        calendar = Calendar(self.first[agents], self.last[agents], self.calendar.finite)
        draws = Draws(self.shop.seed, "copies", len(agents), keep=True) if single else None
        run = self._spreader(agents, calendar, draws, width, names)
        row_of_slot = np.full(self.calendar.n_slots, -1)
        row_of_slot[self.slots] = np.arange(len(self.slots))
        # The first trial decides whether smoothing is affordable; later ones may be larger.
        limits = iter([most_rows])

        def spread(values: Floats) -> Arcs:
            point, limit = point_of(self.parameters, values), next(limits, np.inf)
            parts = run(point, limit)
            links = {
                key: np.concatenate([part[key] for part in parts])
                for key in parts[0]
                if key != "record"
            }
            columns = {
                name: np.concatenate([part["record"][name] for part in parts])
                for name in {*names, PERIOD}
            }
            agent = agents[links["unit"]]
            row = row_of_slot[self.calendar.offset[agent] + columns[PERIOD].astype(np.int64)]
            in_gap = row < 0
            for name, column in columns.items():
                blank = in_gap | blanks[name][row] if name in blanks else in_gap
                columns[name] = np.append(np.where(blank, np.nan, column), np.nan)
            unit = unit_of_agent[agent] if blocks is None else blocks[row]
            return Arcs(
                unit_of_agent if blocks is None else self.data.unit_of_agent,
                np.append(np.where(in_gap, -1, unit), -1),
                np.append(links["source"], -1),
                np.append(links["target"], -1),
                np.append(links["chance"], 1.0),
                np.append(links["mass"] / (count if single else 1), 0.0),
                columns,
                limit,
            )

        return spread
