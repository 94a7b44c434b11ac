"""What every solver is built from: a structure, and its spec's numerical settings."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from dynest.numerics.quadrature import Integration
from dynest.runtime.journal import Journal
from dynest.spec.spec import Spec
from dynest.statespace.collocation import Collocation
from dynest.statespace.initial_states import InitialStates, joined, possible_starts
from dynest.statespace.laws import LawsOfMotion
from dynest.statespace.post_decision import PostDecisionStates
from dynest.statespace.primitives import Primitives
from dynest.statespace.reachable import StateSpace, build_space, distinct_states
from dynest.structure.dynamic.structure import Structure

if TYPE_CHECKING:
    from dynest.policy_evaluation.selection import EquilibriumSelection

Shared = TypeVar("Shared")


class SolverInputs:
    """With `is_finer`, grids and quadrature rules have about half as many points again, and an
    interpolation has more exact periods and higher degrees."""

    baseline: "EquilibriumSelection | None" = None
    """In a game's scenario, the equilibrium to follow."""

    def __init__(
        self, spec: Spec, structure: Structure, journal: Journal, is_finer: bool = False
    ) -> None:
        self.spec, self.structure, self.journal, self.is_finer = spec, structure, journal, is_finer
        self.seed, self.settings = spec.document.seed, spec.document.solution
        self.integration = Integration(
            self.settings.draws,
            self.settings.quadrature,
            self.seed,
            spec.place("solution"),
            refinement=spec.refinement,
        )
        self.has_normal_trait = any(trait.lottery is None for trait in structure.traits)
        self.sampled_as = self
        """The inputs that choose an interpolation's states."""
        self._latest: tuple[dict[int, bytes], StateSpace] | None = None
        self._shared: dict[object, Any] = {}

    @cached_property
    def laws(self) -> LawsOfMotion:
        return LawsOfMotion(self.structure)

    @cached_property
    def post_decision(self) -> PostDecisionStates:
        collocation = Collocation(self.structure, self.settings.quadrature, self.is_finer)
        return PostDecisionStates(self.laws, collocation, self.settings.draws)

    @property
    def takes_any_state(self) -> bool:
        """Whether the states of the data's rows are none that its solutions need list."""
        return bool(self.structure.covariates) or self.structure.is_continuous

    @property
    def n_listed(self) -> int:
        """The number of states that were listed last."""
        return 0 if self._latest is None else self._latest[1].size

    def borrow(self, other: "SolverInputs", samples: bool) -> None:
        """The states that another has listed for the same model, and perhaps those it samples."""
        self.laws, self._latest = other.laws, other._latest
        self.sampled_as = other.sampled_as if samples else self

    def primitives(self, free: Sequence[str] = ()) -> Primitives:
        return Primitives(self.laws, self.integration, self.journal, free)

    def shared(self, make: Callable[["SolverInputs"], Shared]) -> Shared:
        """Made once, for all solvers of this model."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def space(
        self, entrants: InitialStates | None = None, quietly: bool = False, with_agents: bool = True
    ) -> StateSpace:
        """The reachable states. Normal traits and covariates have no list of values, so with them
        only the entrants' states count. With covariates or grids, only `with_agents` are the states
        that agents are in among them."""
        entries = entrants.entries(self.structure) if entrants else {}
        if entrants is None or not (self.has_normal_trait or self.takes_any_state):
            starts = possible_starts(self.structure, self.integration.over_trait())
            entries = joined(starts.entries(self.structure), entries)
        if self.structure.looks_ahead and self.takes_any_state:
            return self.post_decision.space(
                entries, with_agents, Journal() if quietly else self.journal
            )
        key = {
            t: distinct_states(codes, self.laws.digits).tobytes() for t, codes in entries.items()
        }
        if self._latest is None or self._latest[0] != key:
            self._latest = (
                key,
                build_space(self.laws, entries, Journal() if quietly else self.journal),
            )
        return self._latest[1]
