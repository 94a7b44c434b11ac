"""The criteria of `ccp_md` (Altug and Miller, 1998) and `ccp_msm`: weighted sums of squared gaps.

The distance between unrestricted and parametric payoffs is the gap under the weights that always
take the normalized choice. Gaps under other weights are a one-to-one linear map of those, so
optimal weights give the same estimator. For one agent under the policy's own weights, a gap's error
comes from its own cell alone, and the optimal weights are sparse.
"""

from dataclasses import asdict
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dynest.arrays import Floats
from dynest.estimators.ccp.first_stage import FlexibleLogit
from dynest.estimators.ccp.gaps import Combinations
from dynest.estimators.ccp.influence import Equations, Influence, solved
from dynest.estimators.ccp.setting import Sample, Sloping
from dynest.estimators.search import is_searching
from dynest.faults import counted, refusal
from dynest.inference.chi_square import chi_square, independent, whitening
from dynest.models.ccp.forward import MOST_PERIODS, Simulated, simulate_values
from dynest.models.ccp.valuation import Valuation
from dynest.optimize.coordinates import Coordinates
from dynest.optimize.descent import Descent
from dynest.optimize.problem import Precision, Slope, Squares
from dynest.runtime.journal import Journal
from dynest.spec.ccp import MdSection, MsmSection
from dynest.spec.estimator import Stage
from dynest.spec.formulas import Site

MOST_WEIGHTED_TOGETHER = 2500
_CELLS_AT_ONCE = 5_000_000
_MOST_CELLS_PULLED = 200_000_000
_PATHS = 20_000


def through_first_stage(sample: Sample, valuation: Valuation, weights: Floats) -> Floats:
    """How sums of gaps, with these flat weights, move with the count of each outcome."""
    decisions, size = sample.setting.decisions, valuation.arena.possible.size
    blocks = np.array_split(
        weights, min(1 + size * weights.shape[1] // _CELLS_AT_ONCE, weights.shape[1]), 1
    )
    pulled = (
        valuation.pull(x.reshape(*decisions.shape, -1), decisions.cells, True) for x in blocks
    )
    return np.concatenate([sample.fitted.back(each) for each in pulled], axis=3)


class _Weighted:
    """Half the sum of squares of `root` times the gaps, so that it reads as a log likelihood."""

    unit = 1.0

    def __init__(self, sample: Sample, gaps: Sloping, root: LinearOperator) -> None:
        self.sample, self.gaps, self.root = sample, gaps, root
        self.size, self.precision = float(len(sample.setting.panel)), Precision(aim=1e-12)
        self._scale = sample.records.unit**-0.5

    def residuals(self, values: Floats) -> Floats:
        records = self._scale * self.sample.records.residuals(values)
        return np.append(self.root @ self.gaps(values, False)[0], records) / np.sqrt(2)

    def value(self, values: Floats) -> float:
        return float(np.sum(self.residuals(values) ** 2))

    def slope(self, values: Floats) -> Slope:
        records, (gaps, slopes) = self.sample.records, self.gaps(values, True)
        assert slopes is not None
        both = self.root @ np.column_stack([gaps, slopes])
        both = np.vstack(
            [both, self._scale * np.column_stack([records.residuals(values), records.root])]
        )
        residuals, jacobian = both[:, 0] / np.sqrt(2), both[:, 1:] / np.sqrt(2)
        curvature = 2 * jacobian.T @ jacobian
        squares = Squares(residuals, jacobian, curvature, jacobian)
        return Slope(float(residuals @ residuals), 2 * residuals @ jacobian, curvature, squares)

    def closed_form(self) -> Floats | None:
        """Weighted least squares, if payoffs are linear and no bound is in the way."""
        setting, start = self.sample.setting, self.sample.start
        positions = [setting.parameters.free[column] for column in setting.columns]
        entries = [setting.parameters.entries[position] for position in positions]
        if not (setting.is_linear and entries) or any(entry.in_simplex for entry in entries):
            return None
        gaps, slopes = self.gaps(start, True)
        assert slopes is not None
        jacobian, values = self.root @ slopes[:, setting.columns], start.copy()
        values[positions] -= _least_squares(jacobian, self.root @ gaps)[0]
        inside = all(
            e.lower <= x <= e.upper for e, x in zip(entries, values[positions], strict=True)
        )
        return values if inside else None

    def least(self) -> Floats:
        start, setting = self.sample.start, self.sample.setting
        if not (setting.columns and is_searching(setting.spec)):
            return start
        if (values := self.closed_form()) is not None:
            return values
        descent = Descent(self, setting.parameters, Journal())
        return descent.run(descent.position(start, self.slope(start)), Stage()).values


def _least_squares(jacobian: Floats, target: Floats) -> tuple[Floats, int]:
    scale = np.linalg.norm(jacobian, axis=0)
    scale = np.where(scale > 1e-11, scale, np.inf)  # a parameter with no effect stays where it is
    step, _, rank, _ = np.linalg.lstsq(jacobian / scale, target, rcond=1e-7)
    return step / scale, int(rank)


class Distance(_Weighted):
    def __init__(self, sample: Sample) -> None:
        self.sample, self.setting, self.agents = sample, sample.setting, len(sample.weights)
        self.logs = sample.fitted.logs
        self.beliefs = self.setting.plan.beliefs(self.logs)
        self.combinations = Combinations(sample, self.valuation(sample.start))
        self.gaps = sample.quickened(self._gaps)
        section = self.setting.section
        self.weighting = (
            section.weighting if isinstance(section, MdSection | MsmSection) else "optimal"
        )
        self._check_count()
        root = self._simple() if self.weighting != "optimal" else self.optimal
        super().__init__(sample, self.gaps, self._rough if root is None else root)

    @cached_property
    def start(self) -> Floats:
        found = self.closed_form() if is_searching(self.setting.spec) else None
        return self.sample.start if found is None else found

    def resampled(self, counts: Floats, estimates: Floats) -> "Distance":
        return type(self)(Sample(self.setting, counts * self.setting.panel.weights, estimates))

    def valuation(self, values: Floats, paid: bool = True) -> Valuation:
        return Valuation(self.beliefs, self.setting.point(self.sample.records.pinned(values)), paid)

    def exact(
        self, valuation: Valuation, columns: list[int] | None
    ) -> tuple[Floats, Floats | None]:
        cells = self.setting.cells
        gaps = (valuation.values(cells) + valuation.psi[:, :, cells]).ravel()
        if columns is None:
            return gaps, None
        return gaps, np.add(*valuation.slopes(columns, cells)).reshape(len(gaps), -1)

    def _gaps(self, values: Floats, with_slopes: bool) -> tuple[Floats, Floats | None]:
        return self.exact(self.valuation(values), self.setting.columns if with_slopes else None)

    def _noise(self, values: Floats) -> Floats | None:
        """Columns whose outer products sum to the covariance of the gaps' simulation error."""
        return None

    @cached_property
    def _moments(self) -> Floats | None:
        """The combinations that are weighted; None for each cell's own differences."""
        logit = self.setting.first_stage
        return self.combinations.projected(logit) if isinstance(logit, FlexibleLogit) else None

    @cached_property
    def _rough(self) -> LinearOperator:
        """Optimal against each cell's own sampling error."""
        if self._moments is None:
            return aslinearoperator(self.combinations.whitened)
        return aslinearoperator(
            _whitened(self._moments, self.combinations.own_spread(self._moments))
        )

    def _simple(self) -> LinearOperator:
        return self._scaled(self.combinations.plain, self.combinations.plain_sds)

    def _scaled(self, matrix: Floats, sds: Floats) -> LinearOperator:
        """Equal weights have an arbitrary size, which is set so that convergence can be judged."""
        scale = sds if self.weighting == "diagonal" else np.full(len(sds), np.median(sds))
        return aslinearoperator(matrix * (1 / scale[:, None]))

    def _check_count(self) -> None:
        setting, parameters = self.setting, self.setting.parameters
        later = {parameters.free[column] for column in setting.columns}
        needed = sum(n in later for n in Coordinates(parameters, parameters.values).positions)
        if not self.combinations.used.any():
            message = (
                "every state in the data has a choice that is never taken, so none has a finite"
                " correction"
            )
            hint = "Use 'first_stage: {logit: [terms]}', or 'method: npl'."
            raise refusal(message, setting.spec.place("estimator", "first_stage"), hint)
        if (count := self._rough.shape[0]) < needed * is_searching(setting.spec):
            message = (
                f"{counted(count, 'independent condition')} cannot identify"
                f" {counted(needed, 'free parameter')} of the payoffs"
            )
            hint = (
                "There is one for each state in which all choices are seen, or for each term of a"
                " logit first stage or of 'instruments'. Add terms, fix parameters, or use"
                " 'method: npl'."
            )
            raise refusal(message, setting.spec.place("estimator"), hint)

    @cached_property
    def optimal(self) -> LinearOperator | None:
        """None if the gaps depend on each other, and are too many to weight together."""
        sample, rough, beliefs = self.sample, self._rough, self.beliefs
        apart = self._moments is None and beliefs.rule is None and not beliefs.is_game
        work = rough.shape[0] * beliefs.arena.possible.size
        if not apart and (rough.shape[0] > MOST_WEIGHTED_TOGETHER or work > _MOST_CELLS_PULLED):
            return None
        if apart and not sample.records.columns:
            return rough
        values = _Weighted(sample, self.gaps, rough).least()
        valuation = self.valuation(values)
        spread = self._through_records(valuation, rough)
        if apart:
            _, sizes, axes = np.linalg.svd(spread, full_matrices=False)
            shrunk = aslinearoperator(axes.T * (1 - (1 + sizes**2) ** -0.5)) @ aslinearoperator(
                axes
            )
            return rough - shrunk @ rough
        matrix = (rough.T @ np.eye(rough.shape[0])).T
        noise = None if (noise := self._noise(values)) is None else (matrix @ noise).T
        own = Influence(through_first_stage(sample, valuation, matrix.T), None, noise)
        return aslinearoperator(_whitened(matrix, np.vstack([own.spread(sample, False), spread])))

    def _through_records(self, valuation: Valuation, root: LinearOperator) -> Floats:
        """Rows whose cross product is what the transitions' error adds to the covariance."""
        records, setting = self.sample.records, self.setting
        if not records.columns:
            return np.zeros((0, root.shape[0]))
        bounds = Coordinates(setting.parameters, records.values)
        inside = (bounds.lower < bounds.start) & (bounds.start < bounds.upper)
        directions = bounds.jacobian(bounds.start)[:, inside]
        by_case = records.scores @ solved(records.root.T @ records.root, directions) @ directions.T
        nothing = np.zeros((*setting.decisions.shape, by_case.shape[1]))
        spread = np.linalg.qr(Influence(nothing, by_case).spread(self.sample, False), "r")
        return spread @ (root @ self.exact(valuation, records.columns)[1]).T

    def equations(self, values: Floats) -> Equations:
        valuation, slopes = self.valuation(values), self.gaps(values, True)[1]
        assert slopes is not None
        weights = self.root.T @ (self.root @ slopes)
        if earlier := self.sample.records.columns:
            slopes = slopes + self.exact(valuation, earlier)[1]
        noise = None if (noise := self._noise(values)) is None else noise.T @ weights
        influence = Influence(-through_first_stage(self.sample, valuation, weights), None, noise)
        return Equations(influence, weights.T @ slopes)

    def summary(self, values: Floats, directions: Floats | None) -> dict[str, object]:
        gaps, slopes = self.gaps(values, True)
        found: dict[str, object] = {
            "criterion": float(np.sum((self.root @ gaps) ** 2)),
            "n_moments": self.root.shape[0],
            "weighting": self.weighting,
        }
        if (
            self.optimal is not None
            and directions is not None
            and directions.size
            and slopes is not None
        ):
            # What no change of the parameters explains, which holds under any weights.
            residuals, jacobian = self.optimal @ gaps, self.optimal @ (slopes @ directions)
            step, rank = _least_squares(jacobian, residuals)
            statistic = float(np.sum((residuals - jacobian @ step) ** 2))
            if test := chi_square(statistic, len(residuals) - rank):
                found["tests"] = {"overidentification": asdict(test)}
        return found


def _whitened(matrix: Floats, spread: Floats) -> Floats:
    covariance = spread.T @ spread
    kept = independent(covariance)
    return whitening(covariance[np.ix_(kept, kept)]) @ matrix[kept]


class ForwardMoments(Distance):
    def __init__(self, sample: Sample) -> None:
        setting = sample.setting
        assert isinstance(setting.section, MsmSection)
        self.section = setting.section
        self.paths = self.section.replications or int(
            np.clip(_PATHS // len(setting.cells), 10, 5000)
        )
        self._latest: tuple[bytes, Simulated] | None = None
        super().__init__(sample)
        self.precision = Precision(aim=1e-12 if setting.is_linear else 1e-8)

    def simulated(self, values: Floats) -> Simulated:
        setting, values = self.setting, self.sample.records.pinned(values)
        if self._latest is None or self._latest[0] != values.tobytes():
            arena, periods = self.beliefs.arena, self.section.periods or MOST_PERIODS
            columns = [n for n in setting.columns if setting.decisions.free[n] in arena.uses]
            found = simulate_values(
                self.valuation(values),
                setting.cells,
                columns,
                self.paths,
                periods,
                setting.spec.document.seed,
            )
            self._latest = (values.tobytes(), found)
        return self._latest[1]

    def _gaps(self, values: Floats, with_slopes: bool) -> tuple[Floats, Floats | None]:
        found, valuation, cells = self.simulated(values), self.valuation(values), self.setting.cells
        slopes, columns = found.slopes.copy(), self.setting.columns
        for own, direct in zip(slopes, valuation.direct_slopes(columns), strict=True):
            if direct.psi is not None:
                own[..., columns] += direct.psi[:, cells]
        gaps = (found.values + valuation.psi[:, :, cells]).ravel()
        return gaps, slopes.reshape(len(gaps), -1)

    def _noise(self, values: Floats) -> Floats:
        noise = self.simulated(values).noise
        return noise.reshape(-1, noise.shape[3])

    @cached_property
    def _moments(self) -> Floats:
        setting, combinations = self.setting, self.combinations
        if (texts := self.section.instruments) is not None:
            site = Site(("estimator", "instruments"), "an instrument")
            terms = setting.decisions.terms(texts, site, self.beliefs.arena)
            return combinations.instrumented(terms[:, setting.cells])
        slopes = self.exact(combinations.valuation, setting.columns)[1]
        assert slopes is not None
        weighted = combinations.whitened @ slopes
        return (combinations.whitened.T @ weighted[:, np.abs(weighted).max(axis=0) > 1e-11]).T

    def _simple(self) -> LinearOperator:
        sds = np.linalg.norm(self.combinations.own_spread(self._moments), axis=0)
        return self._scaled(self._moments, sds)

    def summary(self, values: Floats, directions: Floats | None) -> dict[str, object]:
        return {**super().summary(values, directions), "replications": self.paths}
