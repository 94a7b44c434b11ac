"""The agent's problem in one period: what bears on it, and the nodes for what is random.

Whatever is not relevant to a choice is left out here, and only simulated.
"""

import math
from collections.abc import Container, Sequence
from functools import cache, cached_property

import numpy as np

from dynest.arrays import Flags, Floats
from dynest.faults import Fault, InfeasibleError
from dynest.formula.evaluate import Bindings, Program, cause_of_undefined, evaluate
from dynest.formula.expr import ZERO, Expr, constant, product, substitute, variable
from dynest.formula.operations import Numbers
from dynest.numerics.quadrature import (
    DEFAULT_DRAWS,
    NODES_BY_DIMENSIONS,
    Nodes,
    gauss_hermite,
    more_nodes,
    quasi_random,
)
from dynest.runtime.memory import require_memory
from dynest.shocks.correlated import from_draws
from dynest.solvers.grids.interpolant import Kernels
from dynest.solvers.grids.points import EvaluationPoints
from dynest.solvers.inputs import SolverInputs
from dynest.spec.names import CHOICE, CONTROL, PERIOD, draw_key, name_of
from dynest.statespace.laws import next_codes
from dynest.statespace.lookup import DiscreteStates
from dynest.structure.dynamic.roles import roles_of
from dynest.structure.variables import Checks, Lottery, first_point

DRAWS_WITH_A_CONTROL = 64
NO_AXIS = "axis"
RANGE_ROUNDING = 1e-12
ChoiceLimits = tuple[Flags, Numbers, Numbers]
"""Where an alternative is available, and the low and high ends of the control."""


class AgentProblem:
    def __init__(self, inputs: SolverInputs) -> None:
        self._is_finer = inputs.is_finer
        self.structure = structure = inputs.structure
        self.inputs, self.settings, self.kernels = (
            inputs,
            inputs.settings,
            Kernels(inputs.journal),
        )
        self.roles = roles = roles_of(structure)
        self.listed = [own for own in structure.coordinates if roles.is_listed(own.key)]
        self.traits = [
            t.variable
            for t in structure.traits
            if t.variable.key in roles.relevant and not t.lottery
        ]
        self.states = {
            s.variable.key: s for s in structure.states if s.variable.key in roles.relevant
        }
        self.grids = {key: state.grid for key, state in self.states.items() if state.grid}
        controlled = [key for key in self.grids if CONTROL in self.states[key].law.variables]
        self.is_controlled, self.main = bool(controlled), [*controlled, *self.grids, NO_AXIS][0]
        self.others = [
            *(key for key in self.grids if key != self.main),
            *(t.key for t in self.traits),
        ]
        self.offers, self.events = (
            [each for each in lotteries if each.key in roles.relevant]
            for lotteries in (structure.offers, structure.events)
        )
        self.normals = [key for key in structure.normals if key in roles.relevant]
        self.normal_events = [
            own.key for own in structure.normal_events if own.key in roles.relevant
        ]
        shocks = from_draws(self.normals, structure.normals, structure.correlations)
        self._shocks = Program(
            [product(each.probability for each in self.offers), *shocks.values()]
        )
        self.relevant_keys = roles.relevant | {*structure.point, PERIOD}
        self.tastes = Program(structure.family_settings)
        self.ahead, self._limits = cache(self._ahead), cache(self._limiter)
        self._checks = cache(self._checker)

    def under(self, choice: int, expr: Expr) -> Expr:
        return substitute(expr, {CHOICE: constant(choice)})

    def ends(self, choice: int) -> tuple[Expr, Expr]:
        if (control := self.structure.control) is None:
            return ZERO, ZERO
        return self.under(choice, control.low), self.under(choice, control.high)

    def _ahead(self, choice: int) -> list[Expr]:
        """An event's discounted chance; then where the main axis, the others and the listed
        states go."""
        weight = product(each.probability for each in self.events) * self.structure.discount
        laws = [
            (
                self.states[key].law
                if key in self.states
                else ZERO
                if key == NO_AXIS
                else variable(key)
            )
            for key in (self.main, *self.others, *(own.key for own in self.listed))
        ]
        return [self.under(choice, expr) for expr in (weight * variable("weight"), *laws)]

    def refined(self, count: int) -> int:
        """The points or nodes that are used where the spec asks for so many."""
        return more_nodes(count, self._is_finer)

    def quadrature(self, dimensions: int) -> int:
        return self.refined(self.settings.quadrature or NODES_BY_DIMENSIONS[min(dimensions, 4)])

    @property
    def uses_draws(self) -> bool:
        """A choice with no taste shock has a kink, which quadrature takes badly."""
        by_default = self.structure.lacks_taste_shocks and self.settings.quadrature is None
        return bool(self.normals and (self.settings.draws or by_default))

    def _nodes(
        self, lotteries: Sequence[Lottery], keys: Sequence[str], draws: int | None
    ) -> dict[str, Floats]:
        """Every combination, as columns, with the normals' `weight`."""
        count = draws or self.quadrature(len(keys)) ** len(keys)
        sizes = [*(len(each.probs) for each in lotteries), count]
        subject, hint = f"{math.prod(sizes):,} combinations of shocks", "Use fewer nodes or values."
        require_memory(math.prod(sizes) * 1e4, subject, self.structure.place, hint)
        nodes: Nodes = (
            quasi_random(len(keys), draws, self.inputs.seed)
            if draws
            else gauss_hermite(len(keys), self.quadrature(len(keys)))
        )
        *codes, node = np.indices(sizes).reshape(len(sizes), -1)
        columns = {each.key: row + 0.0 for each, row in zip(lotteries, codes, strict=True)}
        columns |= dict(zip(keys, nodes.points[:, node], strict=True))
        return {**columns, "weight": nodes.weights[node]}

    @cached_property
    def shock_nodes(self) -> dict[str, Floats]:
        usual = DRAWS_WITH_A_CONTROL if self.structure.control else DEFAULT_DRAWS
        draws = self.refined(self.settings.draws or usual) if self.uses_draws else None
        return self._nodes(self.offers, [*map(draw_key, range(len(self.normals)))], draws)

    @cached_property
    def event_nodes(self) -> dict[str, Floats]:
        return {
            k: x[:, None] for k, x in self._nodes(self.events, self.normal_events, None).items()
        }

    @property
    def n_shocks(self) -> int:
        return len(self.shock_nodes["weight"])

    @property
    def n_events(self) -> int:
        return len(self.event_nodes["weight"])

    def with_shocks(self, points: EvaluationPoints) -> tuple[EvaluationPoints, Numbers]:
        """Each line once for each node of the shocks, and the nodes' chances."""
        if not (self.normals or self.offers):
            return points, np.float64(1)
        count, (lines, _, places) = self.n_shocks, points.shape
        bindings = {
            key: np.repeat(x, count, axis=0) if np.ndim(x) == 3 and len(x) > 1 else x
            for key, x in points.bindings.items()
        }
        bindings |= {key: np.tile(x, lines)[:, None, None] for key, x in self.shock_nodes.items()}
        chance, *shocks = self._shocks(bindings)
        chance = chance * bindings.pop("weight")
        bindings.update(zip(self.normals, shocks, strict=True))
        return EvaluationPoints(bindings, (lines * count, 1, places), chance != 0), chance

    def _limiter(self, choice: int) -> Program:
        return Program([self.structure.alternatives[choice].available, *self.ends(choice)])

    def _checker(self, choice: int, keys: frozenset[str]) -> Checks:
        """Those that need a control or an event are left to the simulation."""
        return Checks(
            [
                each
                for each in self.structure.requirements
                if each.holds.variables <= keys
                and not each.holds.variables <= self.structure.point.keys()
            ]
        )

    def limits(self, choice: int, points: EvaluationPoints) -> ChoiceLimits:
        """Where an alternative can be taken, and the control's range, which must not be empty."""
        rule, low, high = self._limits(choice)(points.bindings)
        allowed, span = (rule != 0) & points.needed, high - low
        if (broken := allowed & ~np.isfinite(rule + span)).any():
            raise InfeasibleError(self._bad_limit(choice, first_point(points.bindings, broken)))
        allowed = allowed & (span >= -RANGE_ROUNDING * (np.abs(low) + np.abs(high)))
        bindings = {**points.bindings, CHOICE: np.float64(choice)}
        self._checks(choice, frozenset(bindings)).enforce(
            bindings, allowed, self.structure.describe
        )
        return allowed, low, np.maximum(low, high)

    def find(self, discrete: DiscreteStates, laws: Sequence[Numbers]) -> tuple[Numbers, Numbers]:
        """Next period's listed states from the values of their laws, and whether they exist."""
        return discrete.find(
            [
                next_codes(self.states[own.key], law) if own.key in self.states else law
                for own, law in zip(self.listed, laws, strict=True)
            ]
        )

    def rows(
        self,
        choice: int,
        discrete: DiscreteStates,
        laws: Sequence[Numbers],
        needed: Numbers,
        at: Bindings,
    ) -> Numbers:
        rows, found = self.find(discrete, laws)
        if not found.all() and (lost := needed & ~found).any():
            raise self.undefined(choice, first_point(at, lost))
        return rows

    def own_rows(self, discrete: DiscreteStates, points: EvaluationPoints) -> Numbers:
        rows, found = discrete.find([points.bindings[key] for key in discrete.keys])
        if not found.all():
            where = self.structure.describe(first_point(points.bindings, ~found))
            hint = "Give it a start with listed 'values' and 'probs'."
            raise InfeasibleError(
                Fault(
                    f"an agent has a state that was not foreseen{where}", self.structure.place, hint
                )
            )
        return rows

    def describe(self, point: Bindings) -> str:
        where = self.structure.describe(point)
        for key in self.normals:
            where += f"{',' if where else ' at'} {name_of(key)} = {float(point[key]):.4g}"
        return where

    def _bad_limit(self, choice: int, point: Bindings) -> Fault:
        rule, control = self.structure.alternatives[choice].available, self.structure.control
        if control is None or not np.isfinite(evaluate(rule, point)):
            return self.inputs.laws.undefined_rule(choice, point)
        low, high = self.ends(choice)
        cause = cause_of_undefined(high - low, point)
        message = f"the range of '{control.name}' is undefined{self.describe(point)}"
        return Fault(f"{message}, because of {cause}", control.place)

    def no_choice(self, point: Bindings) -> InfeasibleError:
        control = self.structure.control
        for choice, each in enumerate(self.structure.alternatives):
            rule, low, high = map(float, self._limits(choice)(point))
            if control and rule:
                under = f" under '{each.name}'" * bool(each.name)
                message = (
                    f"the range of '{control.name}' is empty{self.describe(point)}{under}: it runs"
                    f" from {low:.6g} to {high:.6g}"
                )
                hint = "Change its 'from' or 'to', or keep the state's grid and law clear of there."
                return InfeasibleError(Fault(message, control.place, hint))
        return InfeasibleError(self.inputs.laws.no_choice(point))

    def undefined(self, choice: int, point: Bindings) -> InfeasibleError:
        """Why an alternative has no value at a point, which holds the control if there is one."""
        each, control = self.structure.alternatives[choice], self.structure.control
        where, hint = self.describe(point), "Guard the formula with where(), or use 'available'."
        if control:
            low, high = (float(evaluate(end, point)) for end in self.ends(choice))
            point = {CONTROL: np.float64((low + high) / 2), **point}
            where += (
                f"{',' if where else ' at'} {control.name} = {point[CONTROL]:.6g}, inside its range"
                f" of {low:.6g} to {high:.6g}"
            )
            hint = (
                f"Narrow the range of '{control.name}' to where the formula is defined, or guard it"
                " with where()."
            )
        if not evaluate(each.payoff, point) < np.inf:
            title = f"the payoff of '{each.name}'" if each.name else "the payoff"
            message = (
                f"{title} is undefined{where}, because of {cause_of_undefined(each.payoff, point)}"
            )
            return InfeasibleError(Fault(message, each.place, hint))
        at = {**point, **self.event_nodes, CHOICE: np.float64(choice)}
        return InfeasibleError(self.bad_move(at, self.states, where))

    def bad_move(self, at: Bindings, keys: Container[str], where: str) -> Fault:
        structure = self.structure
        possible = evaluate(product(each.probability for each in self.events), at) != 0
        for state in (state for state in structure.states if state.variable.key in keys):
            own, law = state.variable, evaluate(state.law, at)
            if (broken := np.isnan(next_codes(state, law)) & possible).any():
                point = first_point(at, broken)
                message = f"the 'next' of '{own.name}' is "
                if np.isfinite(value := float(evaluate(state.law, point))):
                    message += f"{own.text(value)}{where}, which is not one of its values"
                    return Fault(message, state.place, f"They are: {own.support_text()}.")
                cause = cause_of_undefined(state.law, point)
                return Fault(f"{message}undefined{where}, because of {cause}", state.place)
        hint = "Does saving more always leave an agent better off? If not, set solution.search."
        return Fault(f"the future has no value{where}", structure.place, hint)
