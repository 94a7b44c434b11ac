"""Chi-square tests of frequencies against copies of the data simulated at the estimates.

A test counts each agent's rows in some cells. The counts' covariance is the model's, measured
across each agent's own copies, so it allows for dependence over time and for covariates. The
parameters are taken as known. Fitting them brings the model closer to the data, so the tests
reject too seldom.
"""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from dynest.arrays import Array, Floats, Ints, Table
from dynest.faults import Faults, InputError, counted
from dynest.formula.resolve import Scalar
from dynest.inference.chi_square import Test, wald
from dynest.models.protocols import Output
from dynest.models.samples import Design, PanelRows
from dynest.models.shares import share_rows, stacked
from dynest.models.variables import shown
from dynest.moments.blanks import selective_exit
from dynest.moments.formulas import Timed, panel_reader
from dynest.panel.panel import Panel
from dynest.runtime.journal import Journal
from dynest.runtime.streams import stream
from dynest.spec.formulas import Site
from dynest.spec.spec import Spec

LEAST_EXPECTED = 5.0
MOST_GROUPS = 10
"""A covariate with more values is cut at its quartiles."""
_MOST_CELLS = 200
_SIMULATED_ROWS = 250_000
_LARGE_ROWS, _LARGE_AGENTS = 500_000, 5000
_TREATMENT = "taken as known"


class FitTests:
    """Made before estimating, so that a fault in `fit` costs no search."""

    def __init__(self, spec: Spec, design: Design) -> None:
        self.design, self.panel = design, design.data.panel
        self.copies = spec.document.fit.replications or _usual_copies(self.panel)
        self.weights = self.panel.weights / self.panel.weights.mean()
        faults = Faults()
        reader = panel_reader(spec, design, faults)
        self.by = {
            text: reader.scalar(text, Site(("fit", "by", n), "the fit's 'by'"))
            for n, text in enumerate(spec.document.fit.by)
        }
        faults.raise_any()

    def run(self, values: Floats, with_shares: bool, journal: Journal) -> Output:
        if (categories := self.design.categories) is None:
            return Output({})
        if (exits := selective_exit(self.design)) is not None:
            journal.warn(
                f"There are no fit tests: {exits}, but simulated copies keep each agent's length."
                " To have them, keep the rows after that choice."
            )
            return Output({})
        wanted = [
            categories.name,
            *categories.unions,
            *(categories.groupings if with_shares else ()),
        ]
        names = Timed([each.expr for each in self.by.values()]).names.union(wanted)
        try:
            self.samples = (self.design.data, self.design.replicate(values, self.copies, names))
        except InputError as error:
            journal.warn(f"There are no fit tests: {error.faults[0].message}.")
            return Output({})
        codes = np.array(list(categories.titles))
        self.category = [
            _position(sample.columns[categories.name], codes) for sample in self.samples
        ]
        found = [
            (kind, by, state, test) for kind, by, state, test in self._tests(len(codes)) if test
        ]
        tables = {"fit_tests": _tests_table(found)} if found else {}
        if with_shares:
            tables["fit"] = self._shares(list(categories.titles.values()), [*categories.groupings])
        tests: dict[str, Any] = {
            f"{kind} by {by}" if by and kind == "frequencies" else kind: {
                **asdict(test),
                "parameters": _TREATMENT,
            }
            for kind, by, state, test in found
            if not state
        }
        return Output(tables, {"tests": tests})

    def _groups(self, scalar: Scalar, most: int) -> tuple[list[Ints], Array]:
        """Each row's group, or -1, in the data and in the copies; and the groups' titles."""
        timed = Timed([scalar.expr])
        columns = [timed(sample.window(timed.lags, timed.leads))[0] for sample in self.samples]
        seen = columns[0][np.isfinite(columns[0])]
        distinct = np.unique(seen)
        if len(distinct) <= most or scalar.labels:
            return [_position(column, distinct) for column in columns], shown(
                distinct, scalar.labels
            )
        cuts = np.unique(np.quantile(seen, [0.25, 0.5, 0.75]))
        titles = np.array(
            [*(f"up to {cut:.4g}" for cut in cuts), f"above {cuts[-1]:.4g}"], dtype=object
        )
        return [np.where(np.isfinite(x), np.searchsorted(cuts, x), -1) for x in columns], titles

    def _tests(self, size: int) -> Iterator[tuple[str, str, str, Test | None]]:
        assert self.design.categories is not None
        everyone = [np.zeros_like(each) for each in self.category]
        for by, groups in {
            "": everyone,
            **{t: self._groups(s, MOST_GROUPS)[0] for t, s in self.by.items()},
        }.items():
            cells = [
                np.where((g < 0) | (c < 0), -1, g * size + c)
                for g, c in zip(groups, self.category, strict=True)
            ]
            yield "frequencies", by, "", self._test(cells)
            singles = {
                name: [s.columns[name] == 1 for s in self.samples]
                for name in self.design.categories.unions
            }
            titles = self.design.categories.titles.values()
            singles = singles or {
                name: [c == n for c in self.category] for n, name in enumerate(titles)
            }
            for name, flags in singles.items():
                yield (
                    "frequencies",
                    by,
                    name,
                    self._test([np.where(f, g, -1) for f, g in zip(flags, groups, strict=True)]),
                )
        yield self._sequences()

    def _sequences(self) -> tuple[str, str, str, Test | None]:
        """Of whole histories or, if most of those are too rare to test, of their beginnings."""
        panel, first = self.panel, self.panel.first_rows
        age = np.arange(len(panel)) - first[panel.agent]
        longest = length = int(age.max()) + 1
        # Sums of random whole numbers tell sequences apart without storing them.
        marks = stream(0, "sequences").integers(
            2**63, size=(longest, 2 + max(c.max() for c in self.category)), dtype=np.uint64
        )
        marked = np.vstack([marks[age, c.reshape(-1, len(panel)) + 1] for c in self.category])
        while True:
            keys = np.add.reduceat(marked * (age < length), first, axis=1)
            _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
            common = counts >= LEAST_EXPECTED * (self.copies + 1)
            if length == 1 or counts[common].sum() >= keys.size / 2:
                break
            length //= 2
        cells = cell.reshape(keys.shape)
        note = "" if length == longest else f"first {counted(length, 'period')}"
        return (
            "sequences",
            note,
            "",
            self._test([cells[0], cells[1:].ravel()], np.arange(len(first))),
        )

    def _test(self, cells: list[Ints], agent: Ints | None = None) -> Test | None:
        """Cells that expect too few rows are pooled, and left out if still too few. `agent` is
        that of each entry of a copy, if those are not the panel's rows."""
        owner = self.panel.agent if agent is None else agent
        agents, copies = len(self.weights), self.copies
        size = max(each.max() for each in cells) + 1
        expected = np.bincount(cells[1] + 1, minlength=size + 1)[1:] / copies
        common = np.argsort(-expected, kind="stable")[
            : min((expected >= LEAST_EXPECTED).sum(), _MOST_CELLS)
        ]
        rest = len(common) if expected.sum() - expected[common].sum() >= LEAST_EXPECTED else -1
        renumbered = np.append(np.full(size, rest), -1)
        renumbered[common] = np.arange(len(common))

        def counts(cell: Ints, repeats: int) -> sparse.csr_array:
            parts = [
                self._counts(renumbered[each], owner, len(common) + 1)
                for each in cell.reshape(repeats, -1)
            ]
            return sparse.vstack(parts, format="csr")

        observed, simulated = counts(cells[0], 1), counts(cells[1], copies)
        means = (
            sparse.hstack([sparse.eye_array(agents)] * copies, format="csr") @ simulated / copies
        )
        squares = (simulated.T @ simulated).toarray()
        covariance = (squares - copies * (means.T @ means).toarray()) / (copies - 1)
        varies = np.diag(covariance) > 1e-10 * np.diag(squares)
        gaps = observed.sum(axis=0) - means.sum(axis=0)
        return wald(gaps, covariance * np.outer(varies, varies) * (1 + 1 / copies))

    def _counts(self, cell: Ints, owner: Ints, size: int) -> sparse.csr_array:
        """(agent, cell), weighted. A cell of -1 is not counted."""
        shape = (len(self.weights), size)
        if shape[0] * size > len(cell):
            owner, cell = owner[cell >= 0], cell[cell >= 0]
            return sparse.csr_array((self.weights[owner], (owner, cell)), shape=shape)
        table = np.bincount(owner * (size + 1) + (cell + 1), minlength=shape[0] * (size + 1))
        return sparse.csr_array(table.reshape(-1, size + 1)[:, 1:] * self.weights[:, None])

    def _shares(self, titles: list[str], groupings: list[str]) -> Table:
        everyone = (
            [np.zeros_like(each) for each in self.category],
            np.array(["all"], dtype=object),
        )
        found = {
            "all": everyone,
            **{name: self._groups(self.design.vocabulary[name], 10**9) for name in groupings},
        }
        found |= {
            text: self._groups(scalar, MOST_GROUPS)
            for text, scalar in self.by.items()
            if text not in found
        }
        parts, size = [], len(titles)
        for by, (groups, values) in found.items():
            tallies = [
                self._tally(sample, group, category, (len(values), size))
                for sample, group, category in zip(self.samples, groups, self.category, strict=True)
            ]
            rows = np.bincount(
                groups[0][(groups[0] >= 0) & (self.category[0] >= 0)], minlength=len(values)
            )
            observed, predicted = ((t / t.sum(axis=1, keepdims=True))[rows > 0] for t in tallies)
            parts.append(
                share_rows(by, values[rows > 0], titles, rows[rows > 0], observed, predicted)
            )
        return stacked(parts)

    def _tally(
        self, sample: PanelRows, group: Ints, category: Ints, shape: tuple[int, int]
    ) -> Floats:
        weights = np.tile(self.weights[self.panel.agent], sample.copies)
        kept = (group >= 0) & (category >= 0)
        return np.bincount(
            (group * shape[1] + category)[kept], weights[kept], shape[0] * shape[1]
        ).reshape(shape)


def _usual_copies(panel: Panel) -> int:
    """The covariance is pooled over agents, so very many of them need few copies each."""
    if len(panel) >= _LARGE_ROWS and len(panel.ids) >= _LARGE_AGENTS:
        return 3
    return int(np.clip(_SIMULATED_ROWS // len(panel), 10, 50))


def _position(column: Floats, values: Floats) -> Ints:
    """Among the values; -1 for anything else."""
    if not len(values):
        return np.full(len(column), -1)
    order = np.argsort(values)
    nearest = order[np.searchsorted((values[order][1:] + values[order][:-1]) / 2, column)]
    return np.where(np.abs(values[nearest] - column) <= 1e-9, nearest, -1)


def _tests_table(found: list[tuple[str, str, str, Test]]) -> Table:
    table: Table = {
        key: np.array([row[n] for row in found], dtype=object)
        for n, key in enumerate(("test", "by", "state"))
    }
    table.update(
        {
            key: np.array([getattr(row[3], key) for row in found])
            for key in ("statistic", "df", "p_value")
        }
    )
    return {**table, "parameters": np.full(len(found), _TREATMENT, dtype=object)}
