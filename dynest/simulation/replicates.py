"""A panel as moments see it, and simulated replicates of it from a dynamic model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dynest.arrays import Flags, Floats, Ints
from dynest.faults import refusal
from dynest.formula.evaluate import evaluate
from dynest.formula.expr import apply, variable
from dynest.formula.resolve import Scalar
from dynest.observation.ar1_grid import with_grids_from_data
from dynest.observation.coding import observe
from dynest.observation.column_codes import on_support
from dynest.observation.covariates import refuse_unknown_covariates
from dynest.observation.initial_conditions import InitialConditions
from dynest.observation.observations import Observations
from dynest.panel.panel import Panel
from dynest.runtime.memory import memory_limit, require_memory
from dynest.runtime.streams import Draws
from dynest.simulation.arc_derivatives import NoDerivativesError
from dynest.simulation.arcs import Arcs, TooManyRowsError
from dynest.simulation.calendar import Calendar
from dynest.simulation.choices import ChoiceColumn, simulated_choices
from dynest.simulation.distribution import OF_WEIGHT, AllArcs
from dynest.simulation.misreporting import Reporter
from dynest.simulation.report_pools import report_pools
from dynest.simulation.samples import Categories, Copies, PanelRows, blanks_to_copy, blocks_of
from dynest.simulation.simulator import Simulator
from dynest.solvers.factory import SolverFactory
from dynest.solvers.interface import Policy, Solution, Solver
from dynest.spec.estimator import Smoothing
from dynest.spec.names import CHOICE, PERIOD, Point, free_keys, point_of
from dynest.spec.parameters import Parameters
from dynest.structure.dynamic.roles import roles_of
from dynest.structure.variables import Variable

MOST_ROWS_UNASKED = 2_000_000
"""`smoothing: auto` integrates only if that takes fewer rows than this."""
_MOST_KEPT_BYTES = 1e8
_MOST_DERIVATIVE_BYTES = 1.5e9
"""Past this, differences take the place of exact derivatives. It is no share of the machine's
memory, so that results do not depend on the machine."""


ArcsAt = Callable[[Point, float], AllArcs]
"""From parameter values, and the most rows allowed."""
ArcFunctions = tuple[ArcsAt, ArcsAt | None]
"""For the arcs alone and, if the model has them, with their derivatives."""


class _DataColumns(Mapping[str, Floats]):
    """The data's variables by name, each made when it is first asked for."""

    def __init__(self, observed: Observations) -> None:
        self._observed, self._made = observed, dict[str, Floats]()
        self._variables = {own.name: own for own in observed.structure.observable}

    def __iter__(self) -> Iterator[str]:
        return iter([PERIOD, *self._variables])

    def __len__(self) -> int:
        return 1 + len(self._variables)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._made:
            period = self._observed.panel.period
            self._made[name] = (
                period + 0.0 if name == PERIOD else self._column(self._variables[name])
            )
        return self._made[name]

    def _column(self, own: Variable) -> Floats:
        observed, structure = self._observed, self._observed.structure
        given = observed.values.get(own.key)
        is_ar1 = any(x.is_discretized and x.variable.name == own.name for x in structure.states)
        if given is None:
            given = np.full(len(observed.panel), np.nan)
        elif own.key in observed.codes and own.support is not None and not is_ar1:
            given = on_support(own, given)
        if own not in structure.coordinates or not (blank := np.isnan(given)).any():
            return given
        return np.where(blank, evaluate(own.value, observed.bindings()), given)


class DynamicReplicates(ABC):
    """Listed and continuous states differ in how agents enter, and in how copies are smoothed."""

    def __init__(
        self,
        solvers: SolverFactory,
        parameters: Parameters,
        panel: Panel,
        initial: InitialConditions | None = None,
    ) -> None:
        self.solvers, self.parameters, self.structure = solvers, parameters, solvers.structure
        self.free = frozenset(free_keys(parameters))
        structure = with_grids_from_data(solvers.structure, panel, self.free)
        self.observed = observed = observe(
            structure, panel, solvers.journal, "none" if initial else "first"
        )
        self.panel, self.initial = panel, initial or self._initial_conditions(observed)
        refuse_unknown_covariates(structure, panel)
        self.data = PanelRows(panel, _DataColumns(observed), blocks=blocks_of(panel))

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
            *(
                s.variable.name
                for s in structure.own_states
                if s.variable.key not in continuous and not s.latent
            ),
        ]
        groupings += [t.variable.name for t in structure.traits if t.lottery and not t.latent]
        order = choices if structure.players else structure.typed_order[CHOICE]
        titles = {float(codes[name]): name for name in order}
        self.categories = Categories(CHOICE, titles, groupings) if len(choices) > 1 else None

        self.first = self.initial.first
        self.last = np.maximum.reduceat(panel.period, panel.first_rows)
        self.calendar = Calendar(self.first, self.last, structure.horizon is not None)
        self.latest: Solution | None = None
        """That of the latest copies."""
        self._asked: tuple[int, frozenset[str], str] | None = None
        self._again: Callable[[Floats], PanelRows] | None = None
        """For copies that are asked for twice running, with their draws kept."""

    @cached_property
    def slots(self) -> Ints:
        """By row of the data."""
        return self.calendar.offset[self.panel.agent] + self.panel.period

    @cached_property
    def solver(self) -> Solver:
        return self.solvers.solver(self.initial.entrants)

    @property
    def _is_solved_exactly(self) -> bool:
        is_exact = not self.solvers.takes_any_state and self.solvers.settings.interpolation is None
        return is_exact and not self.structure.players

    @property
    def _is_tabulated(self) -> bool:
        """Whether a policy only reads tables."""
        return self._is_solved_exactly and self.solver.space is not None

    def share(self, solver: Solver) -> None:
        """Go on from another's solution, if it solves the same model in the same states."""
        own = self.solver
        if solver.inputs is own.inputs and own.space is not None and solver.space is own.space:
            self.solver = solver

    def _policy(self, point: Point) -> Policy:
        self.latest = self.solver.solve(point)  # which frees the last one before it solves
        return self.latest.policy(self.last.max())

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
                    blanks_to_copy(blank, could_see, self.solvers.seed, name)
                    if could_see.any()
                    else blank & blank.all()
                )
            if blank.any():
                found[name] = blank
        return found

    def replicate(
        self, values: Floats, count: int, names: frozenset[str], purpose: str = "fit"
    ) -> PanelRows:
        key, streams = (count, names, purpose), len(self.structure.alternatives) + 2
        if key == self._asked and 8 * streams * count * self.calendar.n_slots < _MOST_KEPT_BYTES:
            self._again = self._again or self._plain(*key, keep=True)
            return self._again(values)
        self._asked, self._again = key, None
        return self._plain(*key, keep=False)(values)

    def _plain(
        self, count: int, names: frozenset[str], purpose: str, keep: bool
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
        draws = Draws(self.solvers.seed, purpose, len(agents), keep)
        reporter = Reporter(structure, draws, blanks=False, builds=True)
        simulator = Simulator(self.solvers.laws, calendar, draws, names, reporter)
        blanks = {name: np.tile(blank, count) for name, blank in self._blanks(names).items()}
        is_at_nodes = not structure.is_simulated_on_grids and any(
            not x.lottery for x in structure.latent
        )
        gapless = len(self.panel) == self.calendar.n_slots
        kept = (
            slice(None)
            if gapless
            else (np.arange(count)[:, None] * self.calendar.n_slots + self.slots).ravel()
        )

        def copy(values: Floats) -> PanelRows:
            point = point_of(self.parameters, values)
            if purpose == "sample":
                reporter.pools = report_pools(self.solvers, point, self.initial, agents, calendar)
            if purpose == "sample" and is_at_nodes:  # which would hide the quadrature's error
                drawn = self.initial.draw(point, agents, draws)
                starts, policy = (
                    drawn.codes,
                    self.solvers.solver(drawn).solve(point).policy(self.last.max()),
                )
            else:
                starts, policy = self.initial.pick(point, agents, draws), self._policy(point)
            if names == {CHOICE} and not structure.reports and structure.choice.support is not None:
                simulated = (self.solvers.laws, calendar, draws, point, policy, starts)
                codes = simulated_choices(*simulated, self._is_tabulated and not keep)[kept]
                np.copyto(codes, -1, where=blanks.get(CHOICE, False))
                column = ChoiceColumn(codes, structure.choice.support)
                return replace(self.data, columns=column, copies=count)
            table = simulator.variables(point, policy, starts)
            table |= {PERIOD: calendar.periods()} if PERIOD in names else {}
            columns = {name: np.asarray(table[name][kept], dtype=np.float64) for name in names}
            columns.update(
                {name: np.where(blank, np.nan, columns[name]) for name, blank in blanks.items()}
            )
            return replace(self.data, columns=columns, copies=count)

        return copy

    def copies(self, count: int, smoothing: Smoothing, names: frozenset[str], reach: int) -> Copies:
        structure, place = self.structure, self.solvers.spec.place("estimator", "smoothing")
        moving, no_tastes = self._moving(), structure.lacks_taste_shocks
        if smoothing.kind == "integrate" and no_tastes:
            hint = "Use 'smoothing: none' or {logistic: width}, or add taste shocks."
            raise refusal("'integrate' needs taste shocks to integrate over", place, hint)
        unlisted = "interpolation" if self.solvers.settings.interpolation else None
        if obstacle := "misclassified reports" if structure.misclassified else unlisted:
            if smoothing.kind not in ("auto", "none"):
                message = f"moments cannot be smoothed in a model with {obstacle}"
                raise refusal(message, place, "Use 'smoothing: none'.")
        elif smoothing.kind != "none" and (
            smoothing.kind != "auto" or (not no_tastes and self._is_worth_integrating())
        ):
            asked = smoothing.kind != "auto"
            most_rows = (
                memory_limit() / (80.0 * (len(names) + reach + 6)) if asked else MOST_ROWS_UNASKED
            )
            sample, exact = self._integrated(count, smoothing.logistic, names, most_rows)
            try:
                (first := sample(self.parameters.values)).window(reach, 0)
                # Each array is held twice while the periods are joined.
                held = 24.0 * len(first.unit) * len(self.free) * (2 + len(names & moving))
                return Copies(
                    "logistic" if smoothing.logistic else "integrate",
                    sample,
                    self._has_no_jumps(),
                    moving,
                    differentiated=exact if held < _MOST_DERIVATIVE_BYTES else None,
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
        return Copies("none", self._plain(count, names, "copies", True), is_smooth, moving)

    @abstractmethod
    def _initial_conditions(self, observed: Observations) -> InitialConditions: ...

    @abstractmethod
    def _moving(self) -> frozenset[str]:
        """The variables whose values, and not only weights, move with the free parameters."""

    @abstractmethod
    def _has_no_jumps(self) -> bool: ...

    @abstractmethod
    def _draws_smoothly(self) -> bool:
        """Whether plain copies move smoothly with the parameters."""

    @abstractmethod
    def _is_worth_integrating(self) -> bool: ...

    @abstractmethod
    def _shared_units(
        self, blanks: Mapping[str, Flags], width: float | None
    ) -> tuple[Ints, Ints] | None:
        """Each agent's unit, and an agent to stand for each. None if each agent needs draws."""

    @abstractmethod
    def _arcs(
        self,
        agents: Ints,
        calendar: Calendar,
        draws: Draws | None,
        width: float | None,
        names: frozenset[str],
    ) -> ArcFunctions: ...

    def _integrated(
        self, count: int, width: float | None, names: frozenset[str], most_rows: float
    ) -> tuple[Callable[[Floats], Arcs], Callable[[Floats], Arcs | None] | None]:
        blanks, blocks, everyone = self._blanks(names), self.data.blocks, np.arange(len(self.first))
        shared = self._shared_units(blanks, width)
        single = shared is None
        unit_of_agent, agents = everyone, np.tile(everyone, count if single else 1)
        if shared is not None and blocks is None:
            unit_of_agent, agents = shared
        calendar = Calendar(self.first[agents], self.last[agents], self.calendar.finite)
        draws = Draws(self.solvers.seed, "copies", len(agents), keep=True) if single else None
        plain, exact = self._arcs(agents, calendar, draws, width, names)
        row_of_slot = np.full(self.calendar.n_slots, -1)
        row_of_slot[self.slots] = np.arange(len(self.slots))
        # The first trial decides whether smoothing is affordable; later ones may be larger.
        limits = iter([most_rows])

        def integrated(run: ArcsAt, values: Floats) -> Arcs:
            point, limit = point_of(self.parameters, values), next(limits, np.inf)
            links = (found := run(point, limit)).links
            columns = {name: found.recorded[name] for name in {*names, PERIOD}}
            agent = agents[links["unit"]]
            row = row_of_slot[self.calendar.offset[agent] + columns[PERIOD].astype(np.int64)]
            in_gap = row < 0
            for name, column in columns.items():
                blank = in_gap | blanks[name][row] if name in blanks else in_gap
                columns[name] = np.append(np.where(blank, np.nan, column), np.nan)
            derivatives = found.derivatives
            for name, own in derivatives.items():
                derivatives[name] = np.vstack([own, np.zeros(own.shape[1])])
            if derivatives and single:
                derivatives[OF_WEIGHT] /= count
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
                derivatives,
            )

        def differentiated(run: ArcsAt, values: Floats) -> Arcs | None:
            try:
                return integrated(run, values)
            except NoDerivativesError:
                return None

        return partial(integrated, plain), partial(differentiated, exact) if exact else None
