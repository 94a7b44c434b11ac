"""An interpolated solution as a guide."""

from collections.abc import Iterator, Sequence

import numpy as np

from dynest.models.dynamic.bandwidth import shock_scale
from dynest.models.dynamic.bellman import Bellman
from dynest.models.dynamic.interpolation.fitted import (
    Approximation,
    Fitted,
    FittedOutlook,
    OpenTerrain,
)
from dynest.models.dynamic.interpolation.sampling import Sampler
from dynest.models.dynamic.outlook import Outlook, Sight
from dynest.models.dynamic.solver import Solved
from dynest.models.dynamic.terrain import Terrain
from dynest.models.names import Point
from dynest.models.protocols import Output

POOR_FIT = 0.2
"""Of the error to the shocks. In the careers model, a sixth of all choices differ at this."""


class FittedGuide:
    def __init__(self, sampler: Sampler, bellman: Bellman) -> None:
        self.sampler, self.bellman, self.memory = sampler, bellman, sampler.memory
        self.approximation = Approximation(bellman, sampler.samples)
        self.size = sum(each.codes.shape[1] for each in sampler.samples)

    def sweep(self, point: Point) -> Iterator[Solved]:
        return iter(Fitted(self.approximation, point).solved)

    def terrain(self, point: Point, last_period: int) -> Terrain:
        return OpenTerrain(self.bellman, Fitted(self.approximation, point))

    def outlook(self, sights: Sequence[Sight]) -> Outlook:
        return FittedOutlook(self.approximation, sights)

    def accuracy(self, point: Point) -> Output:
        journal, settings = self.bellman.journal, self.sampler.settings
        if not journal.is_read:
            return Output({})
        table = self.sampler.errors(Fitted(self.approximation, point))
        tested = table["tested"]
        summary: dict[str, float] = {"periods": len(tested), "tested": int(tested.sum())}
        if tested.any():
            error, spread = (
                np.nansum(tested * table[k] ** 2) / tested.sum() for k in ("rmse", "sd")
            )
            codes = [each.codes for each in self.approximation.samples]
            periods = np.repeat(range(len(codes)), [len(each.T) for each in codes])
            scale, rmse = (
                np.float64(shock_scale(self.bellman, np.hstack(codes), periods)),
                np.sqrt(error),
            )
            summary |= {
                "rmse": float(rmse),
                "r_squared": float(1 - error / spread),
                "relative_error": float(rmse / scale),
            }
            if rmse > (POOR_FIT * scale or np.sqrt(spread) / 100):
                journal.warn(
                    f"The interpolation is rough. Outside its sample, values are off by {rmse:.3g},"
                    f" beside shocks to choices of about {scale:.3g}. Raise solution.interpolation"
                    " until the results stop moving."
                )
        if settings.degree and len(tested) and (reached := table["degree"].max()) < settings.degree:
            journal.warn(
                f"The interpolation has degree {reached}, not {settings.degree}: the states allow"
                " no more terms."
            )
        return Output({"interpolation": table} if len(tested) else {}, {"interpolation": summary})
