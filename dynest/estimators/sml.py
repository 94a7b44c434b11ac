"""Maximum likelihood from simulated histories, for misreported and incomplete data."""

from dynest.arrays import Floats
from dynest.estimators.method import Fit, Method
from dynest.estimators.ml import OPTIMIZERS, NegativeLoglik, maximize
from dynest.models.protocols import LocalLikelihood, Model
from dynest.optimize.problem import Precision
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.spec.spec import Spec


class HistoryCriterion(NegativeLoglik):
    likelihood: LocalLikelihood

    def __init__(self, likelihood: LocalLikelihood, panel: Panel) -> None:
        super().__init__(likelihood, panel)
        # The histories' own noise moves the optimum by far more.
        self.precision = Precision(1e-3, 1e-2, has_kinks=True)

    def centre_at(self, values: Floats | None) -> None:
        self.likelihood.centre_at(values)

    def closeness(self, values: Floats) -> float:
        return self.likelihood.effective_share(values)


def build_criterion(spec: Spec, model: Model, panel: Panel, journal: Journal) -> HistoryCriterion:
    return HistoryCriterion(model.histories(panel), panel)


def estimate_sml(spec: Spec, model: Model, panel: Panel, journal: Journal) -> Fit:
    with journal.timing("build"):
        criterion = build_criterion(spec, model, panel, journal)
    return maximize(spec, model, criterion, build_criterion, journal)


SML = Method(
    "sml",
    "Likelihood from simulated histories",
    ("histories",),
    OPTIMIZERS,
    build_criterion,
    estimate_sml,
)
