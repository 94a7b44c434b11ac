"""What every kind of simulation shares: agents' shocks and payoffs, and what is recorded."""

from collections.abc import Mapping

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.faults import Fault, InfeasibleError
from dynest.formula.evaluate import Bindings, Program, cause_of_undefined
from dynest.formula.operations import Numbers
from dynest.runtime.streams import Draws
from dynest.shocks.correlated import from_draws
from dynest.shocks.family import Draw
from dynest.simulation.calendar import TimeStep
from dynest.spec.names import CHOICE, CONTROL, draw_key
from dynest.statespace.laws import LawsOfMotion
from dynest.statespace.payoffs import Payoffs
from dynest.structure.dynamic.structure import OutcomeVariable, Player, Structure
from dynest.structure.variables import first_point


class Recorder:
    """Records the variables in `names`, or all."""

    def __init__(self, laws: LawsOfMotion, names: frozenset[str] | None = None) -> None:
        self.structure = structure = laws.structure
        self._shocks = from_draws(
            list(structure.normals), structure.normals, structure.correlations
        )
        self._shock_values = Program(self._shocks.values())
        self.payoffs = Payoffs(laws, self._shocks)
        outcomes = {each.variable.name: each for each in structure.outcomes}
        latent = [each.variable for each in structure.latent]
        wanted = [
            each for each in (*latent, *structure.observable) if names is None or each.name in names
        ]
        self.names = [each.name for each in sorted(wanted, key=lambda x: x.name in outcomes)]
        self.plain = [each for each in wanted if each.name not in outcomes]
        self.outcomes = [outcomes[each.name] for each in wanted if each.name in outcomes]
        exprs = [expr for each in self.outcomes for expr in (each.variable.value, each.when)]
        self._program = Program([*(each.value for each in self.plain), *exprs])

    def normal_draws(self, draws: Draws, time: TimeStep, agents: Ints | slice) -> dict[str, Floats]:
        keys = enumerate(self.structure.normals)
        return {draw_key(n): draws("normal", time.number, key)[agents] for n, key in keys}

    def tastes(
        self, settings: list[Numbers], draws: Draws, time: TimeStep, agents: Ints | slice
    ) -> Floats:
        """(choice, agent)."""
        structure, flat = self.structure, iter(np.ravel(setting) for setting in settings)

        def shocks(player: Player) -> Floats:
            return structure.family.shocks(
                [next(flat) for _ in player.family_settings],
                [each.name for each in player.alternatives],
                taste_draws(draws, time, agents, player.name),
            )

        if not structure.players:
            return shocks(structure.deciders[0])
        # With values that add up over players too, the best combination is each one's best choice.
        pairs = zip(structure.players, structure.profiles, strict=True)
        return np.sum([shocks(player)[own] for player, own in pairs], axis=0)

    def shocks(self, bindings: Bindings) -> dict[str, Numbers]:
        """The normal ones, from their draws."""
        return dict(zip(self._shocks, self._shock_values(bindings), strict=True))

    def record(self, bindings: Bindings) -> dict[str, Numbers]:
        """By name."""
        if self.outcomes:
            bindings = {**bindings, **self.shocks(bindings)}
        results = iter(self._program(bindings))
        record = {each.name: next(results) for each in self.plain}
        for outcome in self.outcomes:
            value, when = next(results), next(results)
            if (undefined := (when != 0) & ~np.isfinite(value + when)).any():
                raise undefined_outcome(self.structure, outcome, first_point(bindings, undefined))
            record[outcome.variable.name] = np.where(when != 0, value, np.nan)
        return record


def taste_draws(draws: Draws, time: TimeStep, agents: Ints | slice, player: str | None) -> Draw:
    stream = ("taste", player) if player else ("taste",)
    return lambda kind, name: draws(kind, time.number, *stream, name)[agents]


def undefined_outcome(
    structure: Structure, outcome: OutcomeVariable, point: Mapping[str, Numbers]
) -> InfeasibleError:
    cause = cause_of_undefined(outcome.variable.value + outcome.when, point)
    where = structure.describe(point, frozenset([CHOICE, CONTROL]))
    message = f"the outcome '{outcome.variable.name}' is undefined{where}, because of {cause}"
    return InfeasibleError(Fault(message, outcome.place, "Say with 'when' where it is recorded."))
