"""The distinct sets of reports in a panel, each of which has one probability given the truth."""

from collections.abc import Sequence

import numpy as np

from dynest.arrays import Ints
from dynest.faults import refusal
from dynest.numerics.grouping import group_rows, without_nan
from dynest.observation.completions import true_value
from dynest.observation.row_factors import RowFactors
from dynest.observation.timeline import Timeline
from dynest.spec.names import PERIOD
from dynest.structure.dynamic.misreport import Misreport


class ReportKinds:
    """The distinct sets of reports that rows hold. `values` is (misreported variable, kind)."""

    def __init__(self, timeline: Timeline, factors: RowFactors) -> None:
        panel, columns = timeline.observed.panel, [*factors.reports.values()]
        self.variables, age = [*factors.reports], ages(timeline)
        timed = any(PERIOD in each.probability.variables for each in self.variables)
        by_age = any(each.table is None for each in self.variables)
        _refuse_unlisted_shares(timeline, self.variables)
        shown = timeline.observed.any_of(columns)
        apart = [panel.period * shown * timed, age * shown * by_age, *map(without_nan, columns)]
        first, self.of_row = group_rows(apart, len(panel))
        self.values = np.array([column[first] for column in columns]).reshape(
            len(columns), len(first)
        )
        self.period, self.age = panel.period[first], (age * shown)[first]
        by_shares = (x for each, x in factors.reports.items() if each.table is None)
        self.ages = int(age[timeline.observed.any_of(by_shares)].max(initial=-1)) + 1
        """How many have reports that follow the population's shares."""


def ages(timeline: Timeline) -> Ints:
    """By row. Under an infinite horizon, life starts in an agent's first."""
    panel, is_finite = timeline.observed.panel, timeline.observed.structure.horizon
    return panel.period - (0 if is_finite else panel.period[panel.first_rows][panel.agent])


def _refuse_unlisted_shares(timeline: Timeline, reports: Sequence[Misreport]) -> None:
    structure, panel = timeline.observed.structure, timeline.observed.panel
    for each in (each for each in reports if each.table is None and structure.innovations):
        message = (
            f"false reports of '{each.variable.name}' follow the model's shares, which cannot be"
            " summed over the continuous states of an autoregression"
        )
        raise refusal(message, each.place, "Use 'method: sml', or give a table of 'reports'.")
    for each in reports if structure.horizon is None else ():
        is_timed = PERIOD in true_value(structure, each.variable).variables
        if is_timed and each.table is None and np.ptp(panel.period[panel.first_rows]):
            message = (
                f"agents start in different periods, so '{each.variable.name}', which depends on"
                " 'period', has no one share at each age"
            )
            raise refusal(message, each.place, "Count each agent's periods from 0.")
