"""What a model with continuous states or a control can do."""

from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Fault, refusal
from dynest.models.continuous.accuracy import accuracy
from dynest.models.continuous.design import ContinuousDesign
from dynest.models.continuous.plan import Mover, OpenSimulator, Plan
from dynest.models.continuous.problem import Problem
from dynest.models.continuous.solution import Solver
from dynest.models.continuous.starts import Starts
from dynest.models.continuous.table import solution_table
from dynest.models.dynamic.entry import Cohort, draw_starts
from dynest.models.dynamic.model import DynamicModel
from dynest.models.dynamic.observed import Observed
from dynest.models.dynamic.recorder import Calendar
from dynest.models.dynamic.structure import CHOICE, PERIOD, Structure
from dynest.models.dynamic.workshop import Workshop
from dynest.models.names import Point, point_of
from dynest.models.protocols import Capability, Output
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.runtime.streams import Draws

_TRIAL_AGENTS, _TRIAL_PERIODS = 500, 50


class GridGround:
    """Its accuracy is that which the latest simulation met."""

    def __init__(self, shop: "ContinuousWorkshop", entrants: Cohort | None) -> None:
        self.journal, self.mover = shop.journal, Mover(shop.problem)
        self.solver = Solver(shop.problem, entrants)
        self.latest: Plan | None = None

    @property
    def size(self) -> int:
        return self.solver.lattice.size if self.solver.problem.roles.looks_ahead else 0

    def terrain(self, point: Point, last_period: int) -> Plan:
        self.latest = None  # so that two solutions are never held at once
        self.latest = Plan(self.mover, self.solver.rules(point))
        return self.latest

    def accuracy(self, point: Point) -> Output:
        is_wanted = self.latest and self.journal.is_read
        return accuracy(self.latest, self.journal) if self.latest and is_wanted else Output({})


class ContinuousWorkshop(Workshop):
    simulator_kind = OpenSimulator
    is_finer = False

    @cached_property
    def problem(self) -> Problem:
        return Problem(self, self.is_finer)

    def used_settings(self) -> dict[str, tuple[object, str]]:
        problem = self.problem
        ahead = problem.roles.looks_ahead
        for own in (state.variable for state in self.structure.states if state.grid):
            if own.key not in problem.grids:
                self.journal.warn(
                    f"No choice depends on '{own.name}', so its grid has no effect and does not"
                    " bound it."
                )
        by_rule = problem.normal_events or (problem.normals and not problem.uses_draws)
        return {
            **super().used_settings(),
            "draws": (problem.normals, "no choice depends on a normal shock"),
            "quadrature": (by_rule, "nothing is integrated by quadrature"),
            "tolerance": (ahead and not self.structure.horizon, "nothing is solved by iteration"),
            "search": (self.structure.control, "the model has no control"),
            "trait_points": (problem.traits, "no choice depends on a normal trait"),
        }

    def ground(self, entrants: Cohort | None, quietly: bool = False) -> GridGround:
        return GridGround(self, entrants)

    def entrance(self, observed: Observed) -> Starts:
        return Starts(observed, self.spec.document.simulation.burn_in, self.journal)


class _FinerWorkshop(ContinuousWorkshop):
    is_finer = True


class ContinuousModel(DynamicModel):
    shop: ContinuousWorkshop

    def workshop(self, structure: Structure) -> ContinuousWorkshop:
        return ContinuousWorkshop(self.spec, structure, self.journal)

    def obstacles(self, capability: Capability) -> list[Fault]:
        if capability == "simulation":
            return super().obstacles(capability)
        message = (
            "it needs states that can be listed, and this model has a continuous state or control"
        )
        hint = "Use 'method: smm' or 'method: indirect'."
        return [
            Fault(
                f"this method does not apply: {message}",
                self.spec.place("estimator", "method"),
                hint,
            )
        ]

    def design(self, panel: Panel) -> ContinuousDesign:
        return ContinuousDesign(self.shop, self.parameters, panel)

    def finer_design(self, panel: Panel) -> ContinuousDesign | None:
        if not self.shop.problem.roles.looks_ahead:
            return None
        shop = _FinerWorkshop(self.spec, self.structure, Journal())
        return ContinuousDesign(shop, self.parameters, panel)

    def _tried(self, ground: GridGround, panel: Panel | None) -> Output:
        """The accuracy that some agents meet under the ground's latest solution."""
        structure, point = self.structure, self.structure.point
        draws, first = (
            Draws(self.shop.seed, "accuracy", _TRIAL_AGENTS),
            np.zeros(_TRIAL_AGENTS, np.int64),
        )
        if panel is None:
            cohort = draw_starts(structure, point, {}, first, draws)
        else:
            agents = np.arange(_TRIAL_AGENTS) * len(panel.ids) // _TRIAL_AGENTS
            cohort = self.design(panel).entrance.draw(point, agents, draws)
        last = (
            first + structure.horizon - 1 if structure.horizon else cohort.period + _TRIAL_PERIODS
        )
        calendar = Calendar(cohort.period, last, structure.horizon is not None)
        assert ground.latest is not None
        self.shop.simulator(calendar, draws).run(point, ground.latest, cohort.codes)
        return ground.accuracy(point)

    def describe(self, panel: Panel | None) -> dict[str, int | float | str]:
        structure, ground = self.structure, self.shop.ground(self.entrants(panel))
        ground.latest = Plan(ground.mover, ground.solver.rules(structure.point, with_values=True))
        found = self._tried(ground, panel).summary.get("grids", {})
        size = {
            "horizon": structure.horizon or "infinite",
            "n_choices": len(structure.typed_order[CHOICE]),
        }
        if ground.size:
            size |= {"n_states": ground.size, "memory_bytes": round(ground.solver.lattice.memory)}
        return {**size, **({"control": found["method"]} if "method" in found else {})}

    def solve(self, panel: Panel | None, whole_table: bool) -> Output:
        structure, journal = self.structure, self.journal
        if not (structure.control or len(structure.alternatives) > 1):
            raise refusal(
                "there is nothing to solve: the model has no choice", self.spec.key_place("model")
            )
        with journal.timing("build"):
            ground = self.shop.ground(self.entrants(panel))
            lattice, _ = ground.solver.lattice, ground.solver.endogenous
        with journal.timing("solve"), journal.progress.task("Solving", None):
            rules = ground.solver.rules(structure.point, with_values=True)
        ground.latest = Plan(ground.mover, rules)
        found = self._tried(ground, panel)
        tables = dict(found.tables)
        if self.wants_table(lattice.size, whole_table):
            tables["solution"] = solution_table(lattice, rules)
        return Output(tables, {"n_states": lattice.size, **found.summary})

    def accuracy(self, panel: Panel, values: Floats) -> Output:
        design = self.design(panel)
        design.replicate(values, 1, frozenset([PERIOD]))
        return design.ground.accuracy(point_of(self.parameters, values))
