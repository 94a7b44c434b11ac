"""Apply a spec's `data` section to its file."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from dynest.arrays import Array, Flags, Floats, Ints
from dynest.faults import Fault, Faults, InputError, Place, counted, listing, refusal, suggestion
from dynest.formula.expr import Expr, ordered, variables_of
from dynest.formula.labels import label_code, number_text
from dynest.formula.resolve import FAULTY, Scalar
from dynest.formula.syntax import mentioned
from dynest.formula.windows import WINDOWS
from dynest.panel.codes import likely_codes
from dynest.panel.columns import FileColumns
from dynest.panel.compute import Computed, compute
from dynest.panel.files import read_file
from dynest.panel.panel import Column, Panel, Wanted, row_faults, rows_at
from dynest.panel.source import DataFile, Request, cell_text, folded
from dynest.runtime.journal import Journal
from dynest.spec.data import OTHER_COLUMNS, DataSection
from dynest.spec.formulas import FormulaReader, Site
from dynest.spec.spec import Spec

_LARGEST_PERIOD = 2**53


def has_data(spec: Spec) -> bool:
    return spec.document.data is not None and spec.document.data.file is not None


def open_data(spec: Spec, wanted: Wanted) -> DataFile:
    section = spec.document.data
    if section is None or section.file is None:
        hint = "Pass --data FILE, or name a file under 'data'. 'dynest simulate' can write one."
        raise refusal("there are no data", Place(str(spec.path)), hint)
    names = frozenset({*_named(section), *_formulas(section), *wanted.names, "period"})
    request = Request(spec.file("data", "file"), section, names, _labels(section, wanted))
    return read_file(request, spec.place("data", "file"), wanted.simulated_header)


def read_panel(spec: Spec, wanted: Wanted, journal: Journal) -> Panel:
    return build_panel(spec, open_data(spec, wanted), wanted, journal)


def build_panel(spec: Spec, file: DataFile, wanted: Wanted, journal: Journal) -> Panel:
    section = spec.document.data or DataSection()
    labels = _labels(section, wanted)
    columns = FileColumns(file, labels, section, journal.warn)
    for warning in file.warnings:
        journal.warn(warning)
    if file.frame.empty:
        raise refusal("the data file has a header but no rows", Place(str(file.path)))
    is_simulated = set(columns.names()) == wanted.simulated_header
    if is_simulated and any(columns.find(name) is None for name in _named(section)):
        journal.warn(
            f"{file.path} has the columns that 'dynest simulate' writes and not those that the "
            "spec's data section names, so that section was not applied."
        )
        section = DataSection()
        columns = FileColumns(file, labels, section, journal.warn)
    return _Builder(spec, section, columns, journal).panel(wanted)


def data_section_faults(spec: Spec, wanted: Wanted) -> tuple[Fault, ...]:
    """The faults of the spec's data, for reporting together with those of its model."""
    try:
        if has_data(spec):
            read_panel(spec, wanted, Journal())
    except InputError as error:
        return error.faults
    return ()


def _formulas(section: DataSection) -> list[str]:
    texts = [section.period, section.where, section.weight, *section.columns.values()]
    return [text for text in texts if text is not None]


def _named(section: DataSection) -> set[str]:
    names = {section.id or "id", *section.missing}.union(*map(mentioned, _formulas(section)))
    return names - {"missing", OTHER_COLUMNS}


def _labels(section: DataSection, wanted: Wanted) -> frozenset[str]:
    return wanted.labels.union(*(mentioned(text, "label") for text in _formulas(section)))


class _Builder:
    def __init__(
        self, spec: Spec, section: DataSection, columns: FileColumns, journal: Journal
    ) -> None:
        self.section = section
        self.columns = columns
        self.journal = journal
        self.faults = Faults()
        self.reader = FormulaReader(spec, columns, self.faults, "file")
        self.file = str(columns.file.path)
        self.order: Ints = np.arange(len(columns.file.frame))
        self.rows_at: Callable[[int], Ints] = lambda _: np.full(len(self.order), -1)

    def panel(self, wanted: Wanted) -> Panel:
        settings = {key: self.setting(key) for key in ("period", "where", "weight")}
        variables = self.variables(wanted)
        ids, agent = self.agents(wanted.is_series)
        for name in self.section.missing:
            if name != OTHER_COLUMNS:
                self.require_column(name, self.reader.spec.key_place("data", "missing", name))
        self.faults.raise_any()

        period = self.compute(settings["period"]).values if settings["period"] else agent * 0.0
        steps = np.diff(agent)
        if not ((steps > 0) | ((steps == 0) & (np.diff(period) >= 0))).all():
            self.order = np.lexsort((period, agent))
            agent, period = agent[self.order], period[self.order]
        self.rows_at = cache(partial(rows_at, agent, period))
        kept = self.kept(settings["where"])
        self.check_keys(ids, agent, period, kept)
        self.faults.raise_any()

        rows = np.flatnonzero(kept)
        is_nameless = self.columns.find(self.section.id or "id") is None and not wanted.is_series
        if is_nameless and np.ptp(period[rows]) > 0:
            self.journal.warn(
                "The data have several periods but no 'id' column, so every row counts as another "
                "agent. If this is a panel, the results are wrong: set 'id' under 'data'."
            )
        is_first = np.diff(agent[rows], prepend=-1) > 0
        present, agent = agent[rows[is_first]], np.cumsum(is_first) - 1
        columns: dict[str, Column] = {}
        weights = np.ones(len(present))
        periods, lines = period[rows].astype(np.int64), self.lines[rows]
        digest = self.columns.file.digest
        panel = Panel(self.file, digest, ids[present], weights, agent, periods, lines, columns)
        # Samples of a study come from no file, and their negative values are the model's own.
        suspicion = self.undeclared_codes(variables, rows) if digest else ""
        panel = replace(panel, n_left_out=len(kept) - len(rows), suspicion=suspicion)
        for name, scalar in variables.items():
            values = self.checked(name, scalar, panel, rows)
            columns[name] = Column(values, scalar.labels, scalar.why_text)
        if settings["weight"]:
            weights[:] = self.weights(
                self.checked("weight", settings["weight"], panel, rows), panel
            )
        self.faults.raise_any()
        self.note_gaps(panel)
        return panel

    def note_gaps(self, panel: Panel) -> None:
        gaps = (np.diff(panel.agent) == 0) & ~panel.continues[:-1]
        if gaps.any():
            self.journal.warn(
                f"The data have {counted(int(gaps.sum()), 'gap')} (the first is after "
                f"{panel.describe(int(np.argmax(gaps)))}). The rows on either side of one are "
                "not taken as consecutive."
            )

    def undeclared_codes(self, variables: dict[str, Scalar], rows: Ints) -> str:
        """Warn of likely codes that reach a variable. A formula may already guard against them."""
        found = []
        for name in sorted(variables_of([scalar.expr for scalar in variables.values()])):
            column = self.columns[name]
            if column.labels is not None or self.columns.declared(name) is not None:
                continue
            if not len(codes := likely_codes(column.values)):
                continue
            is_code = np.isin(column.values, codes)
            blanked = {name: np.where(is_code, np.nan, column.values)}
            for scalar in (each for each in variables.values() if name in each.expr.variables):
                given, proper = self.compute(scalar), self.compute(scalar, blanked)
                differs = (given.values != proper.values) & ~np.isnan(given.values)
                if (differs | (given.undefined & ~proper.undefined))[rows].any():
                    shown = listing(map(number_text, codes))
                    found.append(f"'{name}' holds {shown} in {counted(int(is_code.sum()), 'row')}")
                    break
        if not found:
            return ""
        message = (
            f"The column {listing(found, 5, '; ')}. If these are codes for missing values, declare "
            "them under 'data', as in 'missing: -5..-1'. If not, write 'missing: []'."
        )
        self.journal.warn(message)
        return message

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
        self.warn_of_absent_labels(text, scalar.expr, site)
        return scalar

    def warn_of_absent_labels(self, text: str, formula: Expr, site: Site) -> None:
        typed = {label_code(label): label for label in mentioned(text, "label")}
        tested: dict[str, set[str]] = {}
        for test in ordered([formula]):
            if test.op in ("eq", "ne") and len(test.variables) == 1:
                words = {typed[a.value] for a in test.args if a.value in typed}
                tested.setdefault(min(test.variables), set()).update(words)
        for name, labels in tested.items():
            for label in sorted(labels):
                present = self.columns[name].labels or frozenset()
                alike = [word for word in present if folded(word).strip("_") == folded(label)]
                if label in present and (others := sorted(set(alike) - labels)):
                    self.journal.warn(
                        f"The column '{name}' holds '{others[0]}' as well as '{label}', and "
                        f"{site.title} takes them to differ."
                    )
                if present and label not in present:
                    self.journal.warn(
                        f"The column '{name}' never holds '{label}', which {site.title} compares "
                        f"it with. It holds: {listing(sorted(present), 8)}."
                    )

    def setting(self, key: str) -> Scalar | None:
        text, site = getattr(self.section, key), Site(("data", key), f"the data's '{key}'")
        if text is None and (key != "period" or self.columns.find(key) is None):
            return None
        if key == "period" and mentioned(text or "", "call") & WINDOWS.keys():
            return self.reader.fault(site, "cannot use lag or lead, which need the period")
        scalar = self.formula(text or key, site)
        if scalar.labels is not None:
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
                return np.ones(1, dtype=object), 0 * self.order
            return (self.order + 1).astype(object), self.order
        position, cells = pd.factorize(self.columns.file.frame[name])
        whole = pd.api.types.is_integer_dtype(cells)
        texts = list(map(str if whole else cell_text, cells.tolist()))
        ids = sorted(set(texts) - {""}, key=lambda text: (len(text), text))
        rank = {text: number for number, text in enumerate(ids)}
        ranks = np.array([*(rank.get(text, -1) for text in texts), -1])
        return np.array(ids, dtype=object), ranks[position]

    def compute(self, scalar: Scalar, instead: dict[str, Floats] | None = None) -> Computed:
        def column(name: str) -> Floats:
            return (instead or {}).get(name, self.columns[name].values)[self.order]

        return compute(scalar.expr, column, self.rows_at)

    def kept(self, where: Scalar | None) -> Flags:
        if where is None:
            return np.ones(len(self.order), dtype=bool)
        condition = self.compute(where).values
        if unknown := int(np.isnan(condition).sum()):
            rows = counted(unknown, "row")
            self.journal.warn(f"The data's 'where' is missing in {rows}, which were left out.")
        kept = np.nan_to_num(condition) != 0
        if not kept.any():
            site = Site(("data", "where"), "the data's 'where'")
            self.reader.fault(site, f"keeps none of the {len(kept):,} rows of {self.file}")
        return kept

    def check_keys(self, ids: Array, agent: Ints, period: Floats, kept: Flags) -> None:
        lines = self.lines
        whole = (period == np.round(period)) & (np.abs(period) < _LARGEST_PERIOD)
        self.faults.extend(row_faults(self.file, lines, kept & (agent < 0), lambda _: "no id"))

        def bad_period(row: int) -> str:
            shown = "blank" if np.isnan(period[row]) else number_text(period[row])
            return f"id {ids[agent[row]]}: the period is {shown}, not a whole number"

        self.faults.extend(row_faults(self.file, lines, kept & (agent >= 0) & ~whole, bad_period))

        # A repeat among rows that are left out still confuses the lags of those that are kept.
        formulas = [self.section.where or "", *self.section.columns.values()]
        shifts = any(mentioned(text, "call") & WINDOWS.keys() for text in formulas)
        rows = np.flatnonzero((np.isin(agent, agent[kept]) if shifts else kept) & (agent >= 0))
        repeats = (np.diff(agent[rows]) == 0) & (np.diff(period[rows]) == 0)

        def repeated(position: int) -> str:
            row = rows[position]
            return f"id {ids[agent[row]]}, period {period[row]:g} is also on line {lines[row]}"

        timeless = self.section.period is None and self.columns.find("period") is None
        hint = "The file has no 'period' column. If it is a panel, set 'period' under 'data'."
        hint = hint if timeless else ""
        self.faults.extend(row_faults(self.file, lines[rows[1:]], repeats, repeated, hint))

    def checked(self, name: str, scalar: Scalar, panel: Panel, rows: Ints) -> Floats:
        result = self.compute(scalar)
        self.faults.extend(
            panel.faults(
                result.undefined[rows],
                lambda row: f"'{name}' is undefined, because of {result.cause(int(rows[row]))}",
                "To treat such values as missing, write where(condition, formula, missing).",
            )
        )
        return result.values[rows]

    def weights(self, by_row: Floats, panel: Panel) -> Floats:
        weights = by_row[panel.first_rows]
        column = Column(by_row)
        self.faults.extend(
            panel.faults(
                ~(by_row > 0),
                lambda row: f"the weight is {column.text(row)}, not a positive number",
                "Leave such rows out with 'where'.",
            )
            or panel.faults(
                by_row != weights[panel.agent],
                lambda row: f"the weight changes to {column.text(row)}; an agent has one weight",
            )
        )
        return weights
