"""Apply a spec's `data` section to the columns of its file."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.faults import Faults, Place, counted, suggestion
from dynest.formula.expr import node
from dynest.formula.labels import label_code, number_text
from dynest.formula.resolve import FAULTY, Scalar
from dynest.formula.syntax import mentioned
from dynest.formula.windows import WINDOWS
from dynest.panel.blockwise import anywhere, joined, steps_by
from dynest.panel.columns import FileColumns
from dynest.panel.compute import Computed, compute
from dynest.panel.identifiers import identifiers
from dynest.panel.panel import Column, Panel, Wanted, row_faults, rows_at
from dynest.panel.source import cell_text
from dynest.panel.warnings import (
    undeclared_codes,
    warn_of_absent_labels,
    warn_of_conditions,
    warn_of_gaps,
)
from dynest.panel.weights import with_clusters, with_weights
from dynest.runtime.journal import Journal
from dynest.spec.data import OTHER_COLUMNS, DataSection
from dynest.spec.formulas import FormulaReader, Site
from dynest.spec.spec import Spec

_PLAIN_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,14}")
_LARGEST_PERIOD = 2**53


class PanelBuilder:
    def __init__(
        self, spec: Spec, section: DataSection, columns: FileColumns, journal: Journal
    ) -> None:
        self.section = section
        self.columns = columns
        self.journal = journal
        self.faults = Faults()
        self.reader = FormulaReader(spec, columns, self.faults, "file")
        self.file = str(columns.file.path)
        self.size = len(columns.file.frame)
        self.order: Ints | slice = slice(None)
        self.rows_at: Callable[[int], Ints] = lambda _: np.broadcast_to(-1, self.size)

    def panel(self, wanted: Wanted) -> Panel:
        settings = {key: self.setting(key) for key in ("period", "where", "weight", "cluster")}
        variables = self.variables(wanted)
        ids, agent = self.agents(wanted.is_series)
        for name in self.section.missing:
            if name != OTHER_COLUMNS:
                self.require_column(name, self.reader.spec.key_place("data", "missing", name))
        self.faults.raise_any()

        period = self.compute(settings["period"]).values if settings["period"] else agent * 0.0
        if not _is_sorted(agent, period):
            self.order = np.lexsort((period, agent))
            agent, period = agent[self.order], period[self.order]
        self.rows_at = cache(partial(rows_at, agent, period))
        kept = self.kept(settings["where"])
        self.check_keys(ids, agent, period, kept)
        self.faults.raise_any()

        rows = slice(None) if kept.all() else np.flatnonzero(kept)
        is_nameless = self.columns.find(self.section.id or "id") is None and not wanted.is_series
        if is_nameless and np.ptp(period[rows]) > 0:
            self.journal.warn(
                "The data have several periods but no 'id' column, so every row counts as another "
                "agent. If this is a panel, the results are wrong: set 'id' under 'data'."
            )
        present, agent = _renumbered(agent[rows])
        columns: dict[str, Column] = {}
        weights = np.ones(len(present))
        periods, lines = period[rows].astype(np.int64), self.lines[rows]
        digest = self.columns.file.digest
        panel = Panel(self.file, digest, ids[present], weights, agent, periods, lines, columns)
        # Samples of a study come from no file, and their negative values are the model's own.
        suspicion = self.suspicion(settings, variables, rows) if digest else ""
        panel = replace(panel, n_left_out=len(kept) - len(panel), suspicion=suspicion)
        for name, scalar in variables.items():
            values = self.checked(name, scalar, panel, rows)
            columns[name] = Column(values, scalar.labels, scalar.why_text)
        given = {}
        if weight := settings["weight"]:
            given["weight"] = Column(self.checked("weight", weight, panel, rows))
        if cluster := settings["cluster"]:
            given["cluster"] = self.clusters(cluster, panel, rows)
        self.faults.raise_any()
        if "weight" in given:
            panel = with_weights(panel, given["weight"], self.section, self.journal)
        if "cluster" in given:
            place = self.reader.spec.place("data", "cluster")
            panel = with_clusters(panel, given["cluster"], place, self.journal)
        warn_of_gaps(panel, self.journal)
        return panel

    def suspicion(
        self, settings: dict[str, Scalar | None], variables: dict[str, Scalar], rows: Ints | slice
    ) -> str:
        """Warn of values that may be codes for something else."""
        formulas = {f"'{name}'": scalar.expr for name, scalar in variables.items()}
        for key, scalar in settings.items():
            if scalar is not None:  # 'where' is itself a condition
                expr = node("not", (scalar.expr,)) if key == "where" else scalar.expr
                formulas[f"the data's '{key}'"] = expr
        named = warn_of_conditions(
            self.columns, formulas, lambda expr: self.compute(Scalar(expr)).values[rows]
        )
        return undeclared_codes(self.columns, variables, self.compute, rows, named)

    def require_column(self, name: str, place: Place) -> None:
        if self.columns.find(name) is None:
            hint = suggestion(name, self.columns.names(), "The file has:")
            key = "id" if name == self.section.id else "missing"
            self.faults.add(f"unknown column '{name}' in the data's '{key}'", place, hint)

    @property
    def lines(self) -> Ints:
        return self.columns.file.lines[self.order]

    def formula(self, text: str, site: Site) -> Scalar:
        # A header such as "hourly wage" may be named as it is.
        is_header = text.casefold() in map(str.casefold, self.columns.names())
        is_header = is_header or not mentioned(text)
        self.columns.suit(text)
        scalar = self.columns.lookup(text) if is_header else None
        scalar = scalar or self.reader.scalar(text, site)
        self.columns.suit("")
        warn_of_absent_labels(self.columns, text, scalar.expr, site)
        return scalar

    def setting(self, key: str) -> Scalar | None:
        typed = (item for item in self.section.settings.items() if item[0][0] == key)
        keys, text = next(typed, ((key,), None))
        site = Site(("data", *keys), f"the data's '{key}'")
        if text is None and (key != "period" or self.columns.find(key) is None):
            return None
        if key == "period" and mentioned(text or "", "call") & WINDOWS.keys():
            return self.reader.fault(site, "cannot use lag or lead, which need the period")
        scalar = self.formula(text or key, site)
        if scalar.labels is not None and key != "cluster":
            return self.reader.fault(site, "is text where a number is needed", scalar.why_text)
        return scalar

    def variables(self, wanted: Wanted) -> dict[str, Scalar]:
        found = {}
        for name, text in self.section.columns.items():
            site = Site(("data", "columns", name), f"the column '{name}'")
            found[name] = self.formula(text, site)
            if name not in wanted.names:
                hint = suggestion(name, wanted.names, "The data can give:")
                place = self.reader.spec.key_place(*site.keys)
                self.faults.add(f"the model observes no variable '{name}'", place, hint)
        for name in wanted.names:
            # Another case must not borrow a column that is another variable's by right.
            column = self.columns.find(name)
            if name not in found and column and (column == name or column not in wanted.names):
                found[name] = self.columns.lookup(column) or FAULTY
        return found

    def agents(self, is_series: bool) -> tuple[Array, Ints]:
        """The sorted ids, and each row's position among them; -1 where the id is blank."""
        name = self.columns.find(self.section.id or "id")
        if name is None:
            if self.section.id is not None:
                self.require_column(self.section.id, self.reader.spec.place("data", "id"))
            if is_series:
                return np.ones(1, dtype=object), np.zeros(self.size, dtype=np.int64)
            return np.arange(1, self.size + 1).astype(object), np.arange(self.size)
        return identifiers(self.columns, name)

    def clusters(self, scalar: Scalar, panel: Panel, rows: Ints | slice) -> Column:
        """A column that is named as it stands is read as ids are."""
        name = scalar.expr.name if scalar.expr.op == "variable" else ""
        if name not in self.columns.names():
            return Column(self.checked("cluster", scalar, panel, rows), scalar.labels)
        names, position = identifiers(self.columns, name)
        # Plain numbers stay such, so that resamples are those of any formula that gives them.
        are_plain = all(_PLAIN_NUMBER.fullmatch(text) for text in names)
        codes = np.array([*map(float if are_plain else label_code, names), np.nan])[position]
        return Column(codes[self.order][rows], None if are_plain else frozenset(names))

    def compute(self, scalar: Scalar, instead: dict[str, Floats] | None = None) -> Computed:
        def column(name: str) -> Floats:
            return (instead or {}).get(name, self.columns[name].values)[self.order]

        return compute(scalar.expr, column, self.rows_at)

    def kept(self, where: Scalar | None) -> Flags:
        if where is None:
            return np.ones(self.size, dtype=bool)
        condition = self.compute(where).values
        if unknown := int(np.isnan(condition).sum()):
            rows = counted(unknown, "row")
            self.journal.warn(f"The data's 'where' is missing in {rows}, which were left out.")
        kept = np.nan_to_num(condition) != 0
        if not kept.any():
            site = Site(("data", "where"), "the data's 'where'")
            self.reader.fault(site, f"keeps none of the {len(kept):,} rows of {self.file}")
        return kept

    def check_ids(self, absent: Flags) -> None:
        if not absent.any():
            return
        name = self.columns.find(self.section.id or "id")
        cells = self.columns.file.frame[name or ""]
        cells = replace(cells, values=cells.values[self.order])

        def problem(row: int) -> str:
            word = cell_text(cells.cell(row))
            return f"no id: '{word}' stands for a missing value" if word else "no id"

        hint = f"Leave such rows out, as in 'where: {name} != missing'."
        if any(map(cell_text, cells.only(absent).listed().distinct or ())):
            hint += f" If it is an id, write 'missing: {{{name}: []}}' under 'data'."
        self.faults.extend(row_faults(self.file, self.lines, absent, problem, hint))

    def check_keys(self, ids: Array, agent: Ints, period: Floats, kept: Flags) -> None:
        lines = self.lines
        whole = joined(self.size, lambda rows: _is_whole(period[rows]))
        self.check_ids(kept & (agent < 0))

        def bad_period(row: int) -> str:
            shown = "blank" if np.isnan(period[row]) else number_text(period[row])
            return f"id {ids[agent[row]]}: the period is {shown}, not a whole number"

        self.faults.extend(row_faults(self.file, lines, kept & (agent >= 0) & ~whole, bad_period))

        # A repeat among rows that are left out still confuses the lags of those that are kept.
        formulas = [self.section.where or "", *self.section.columns.values()]
        shifts = any(mentioned(text, "call") & WINDOWS.keys() for text in formulas)
        checked = (np.isin(agent, agent[kept]) if shifts and not kept.all() else kept) & (
            agent >= 0
        )
        rows = slice(None) if checked.all() else checked
        agent, period, lines = agent[rows], period[rows], lines[rows]
        repeats = (agent[1:] == agent[:-1]) & steps_by(period, 0)

        def repeated(row: int) -> str:
            return f"id {ids[agent[row]]}, period {period[row]:g} is also on line {lines[row]}"

        timeless = self.section.period is None and self.columns.find("period") is None
        hint = "The file has no 'period' column. If it is a panel, set 'period' under 'data'."
        hint = hint if timeless else ""
        self.faults.extend(row_faults(self.file, lines[1:], repeats, repeated, hint))

    def checked(self, name: str, scalar: Scalar, panel: Panel, rows: Ints | slice) -> Floats:
        result = self.compute(scalar)

        def problem(row: int) -> str:
            cause = result.cause(row if isinstance(rows, slice) else int(rows[row]))
            return f"'{name}' is undefined, because of {cause}"

        hint = "To treat such values as missing, write where(condition, formula, missing)."
        self.faults.extend(panel.faults(result.undefined[rows], problem, hint))
        return result.values[rows]


def _is_sorted(agent: Ints, period: Floats) -> bool:
    def is_out_of_order(rows: slice) -> Flags:
        steps, later = (np.diff(x[rows.start : rows.stop + 1]) for x in (agent, period))
        return ~((steps > 0) | ((steps == 0) & (later >= 0)))

    return not anywhere(len(agent), is_out_of_order)


def _is_whole(period: Floats) -> Flags:
    return (period == np.rint(period)) & (np.abs(period) < _LARGEST_PERIOD)


def _renumbered(agent: Ints) -> tuple[Ints, Ints]:
    """For sorted rows: the agents who have some, and each row's position among those."""
    is_first = np.append(True, agent[1:] != agent[:-1])
    present = agent[is_first]
    return present, agent if present[-1] == len(present) - 1 else np.cumsum(is_first) - 1
