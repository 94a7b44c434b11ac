"""From a spec to its panel."""

from dynest.faults import Fault, InputError, Place, refusal
from dynest.formula.syntax import mentioned
from dynest.panel.blockwise import ROWS_AT_ONCE, release_freed_memory
from dynest.panel.builder import PanelBuilder
from dynest.panel.columns import FileColumns
from dynest.panel.files import read_file
from dynest.panel.panel import Panel, Wanted
from dynest.panel.source import DataFile, Request
from dynest.runtime.journal import Journal
from dynest.spec.data import OTHER_COLUMNS, DataSection
from dynest.spec.spec import Spec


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
    panel = build_panel(spec, open_data(spec, wanted), wanted, journal)
    if len(panel) > ROWS_AT_ONCE:
        release_freed_memory()
    return panel


def build_panel(spec: Spec, file: DataFile, wanted: Wanted, journal: Journal) -> Panel:
    section = spec.document.data or DataSection()
    labels = _labels(section, wanted)
    columns = FileColumns(file, labels, _used(section, wanted), section, journal.warn)
    for warning in file.warnings:
        journal.warn(warning)
    if not (len(file.frame) and file.frame.columns):
        raise refusal("the data file has a header but no rows", Place(str(file.path)))
    is_simulated = set(columns.names()) == wanted.simulated_header
    if is_simulated and any(columns.find(name) is None for name in _named(section)):
        journal.warn(
            f"{file.path} has the columns that 'dynest simulate' writes and not those that the "
            "spec's data section names, so that section was not applied."
        )
        section = DataSection()
        columns = FileColumns(file, labels, _used(section, wanted), section, journal.warn)
    return PanelBuilder(spec, section, columns, journal).panel(wanted)


def data_section_faults(spec: Spec, wanted: Wanted) -> tuple[Fault, ...]:
    """The faults of the spec's data, for reporting together with those of its model."""
    try:
        if has_data(spec):
            read_panel(spec, wanted, Journal())
    except InputError as error:
        return error.faults
    return ()


def _formulas(section: DataSection) -> list[str]:
    return [*section.settings.values(), *section.columns.values()]


def _named(section: DataSection) -> set[str]:
    names = {section.id or "id", *section.missing}.union(*map(mentioned, _formulas(section)))
    return names - {"missing", OTHER_COLUMNS}


def _used(section: DataSection, wanted: Wanted) -> frozenset[str]:
    """The columns that are read, which those named only under `missing` are not."""
    formulas = _formulas(section)
    by_name = {*wanted.names, *(["period"] if section.period is None else [])} - {*section.columns}
    return frozenset(formulas).union(by_name, *map(mentioned, formulas))


def _labels(section: DataSection, wanted: Wanted) -> frozenset[str]:
    return wanted.labels.union(*(mentioned(text, "label") for text in _formulas(section)))
