"""The gaps v + psi in the data's cells as functions of the parameters, exact or simulated.

They lie flat on (player, choice, visited cell).
"""

from functools import cached_property

import numpy as np

from dynest.arrays import Floats
from dynest.estimators.ccp.setting import Sample, Sloping
from dynest.models.ccp.forward import MOST_PERIODS, Simulated, simulate_values
from dynest.models.ccp.shares import Shares
from dynest.models.ccp.valuation import Valuation
from dynest.spec.ccp import MsmSection

_CELLS_AT_ONCE = 5_000_000
_PATHS = 20_000


class Gaps:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.setting, self.cells = sample, sample.setting, sample.setting.cells
        self.beliefs = self.setting.plan.beliefs(sample.fitted.logs)

    def valuation(self, values: Floats, paid: bool = True) -> Valuation:
        return Valuation(self.beliefs, self.setting.point(self.sample.records.pinned(values)), paid)

    def of(self, valuation: Valuation) -> Floats:
        return (valuation.values(self.cells) + valuation.psi[:, :, self.cells]).ravel()

    def slopes(self, valuation: Valuation, columns: list[int]) -> Floats:
        slopes = np.add(*valuation.slopes(columns, self.cells))
        return slopes.reshape(self.sample.counts.size, slopes.shape[3])

    def smooth_slopes(self, values: Floats) -> Floats:
        """At the probabilities that the model implies, which hardly share a cell's own noise."""
        valuation = self.valuation(values)
        implied = Shares(valuation.arena)(valuation.point, valuation.values()).logs
        return self.slopes(
            Valuation(self.setting.plan.beliefs(implied), valuation.point), self.setting.columns
        )

    @cached_property
    def exact(self) -> Sloping:
        def at(values: Floats, with_slopes: bool) -> tuple[Floats, Floats | None]:
            valuation = self.valuation(values)
            return self.of(valuation), (
                self.slopes(valuation, self.setting.columns) if with_slopes else None
            )

        return self.sample.quickened(at)

    @cached_property
    def measured(self) -> Sloping:
        """Those that the estimator uses."""
        return self.exact

    def noise(self, values: Floats) -> Floats | None:
        """Columns whose outer products sum to the covariance of their simulation error."""
        return None

    def through_first_stage(self, valuation: Valuation, weights: Floats) -> Floats:
        """How sums of gaps, with these weights, move with the count of each outcome."""
        count = 1 + valuation.arena.possible.size * weights.shape[1] // _CELLS_AT_ONCE
        blocks = np.array_split(weights, min(count, weights.shape[1]), axis=1)
        shaped = (block.reshape(*self.sample.counts.shape, -1) for block in blocks)
        pulled = (valuation.pull(block, self.cells, with_psi=True) for block in shaped)
        return np.concatenate([self.sample.fitted.back(each) for each in pulled], axis=3)


class SimulatedGaps(Gaps):
    def __init__(self, sample: Sample, section: MsmSection) -> None:
        super().__init__(sample)
        self.paths = section.replications or int(np.clip(_PATHS // len(self.cells), 10, 5000))
        self.periods = section.periods or MOST_PERIODS
        self._latest: tuple[bytes, Simulated] | None = None

    def simulated(self, values: Floats) -> Simulated:
        setting, key = self.setting, self.sample.records.pinned(values).tobytes()
        if self._latest is None or self._latest[0] != key:
            uses, seed = self.beliefs.arena.uses, setting.spec.document.seed
            columns = [n for n in setting.columns if setting.decisions.free[n] in uses]
            sizes = (self.paths, self.periods)
            self._latest = (
                key,
                simulate_values(self.valuation(values), self.cells, columns, *sizes, seed),
            )
        return self._latest[1]

    @cached_property
    def measured(self) -> Sloping:
        def at(values: Floats, with_slopes: bool) -> tuple[Floats, Floats | None]:
            found, valuation = self.simulated(values), self.valuation(values)
            slopes, columns = found.slopes.copy(), self.setting.columns
            for own, direct in zip(slopes, valuation.direct_slopes(columns), strict=True):
                if direct.psi is not None:
                    own[..., columns] += direct.psi[:, self.cells]
            gaps = (found.values + valuation.psi[:, :, self.cells]).ravel()
            return gaps, slopes.reshape(len(gaps), -1)

        return self.sample.quickened(at)

    def noise(self, values: Floats) -> Floats:
        noise = self.simulated(values).noise
        return noise.reshape(-1, noise.shape[3])
