"""Save results so that a failure never costs an earlier run.

Every file is first written to a hidden folder beside its place. Only when all are whole are
they renamed into place, `results.json` last.
"""

import os
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from dynest.faults import InputError
from dynest.report.drawing import by_file, drawing
from dynest.report.figures import plots
from dynest.report.latex import parameters_tex
from dynest.report.page import report_html
from dynest.report.record import RECORD, read_record, record_text
from dynest.report.sheets import write_csv
from dynest.report.study_figures import study_plots
from dynest.results import Results
from dynest.runtime.files import writing_to
from dynest.runtime.lock import holding
from dynest.spec.write import one_folder_down, spec_text

KEPT_RUN = "last_converged"


def check_writable(folder: Path) -> None:
    """Find out before a long run, without making the folder."""
    with writing_to(folder):
        existing = next(
            path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
        )
        tempfile.TemporaryFile(dir=existing).close()


def save_results(results: Results, folder: Path) -> Path | None:
    """Returns where an earlier, converged run was copied, if this one did not converge."""
    with (
        holding(folder),
        writing_to(folder),
        tempfile.TemporaryDirectory("", ".writing-", folder) as name,
    ):
        draft = Path(name)
        files = _write_files(results, draft, folder)
        earlier, kept = _earlier_run(folder), None
        own = _own_files(folder, earlier)
        if earlier.get("status") == "converged" and results.status != "converged":
            kept = _keep(folder, own)
        for file in [*files, RECORD]:
            os.replace(draft / file, folder / file)
        # Another command's files stay: its panel.csv may be this run's data.
        if earlier.get("command") == results.command:
            for file in set(own) - {*files, RECORD}:
                (folder / file).unlink()
    return kept


def _write_files(results: Results, draft: Path, folder: Path) -> list[str]:
    started = time.perf_counter()
    with drawing():
        figures = by_file([*plots(results), *study_plots(results)])
        tables, texts = dict(results.tables), {"report.html": report_html(results, figures)}
        for name, plot in figures.items():
            plot.save_pdf(draft / name)
    if results.command == "estimate":
        tables["parameters"] = results.parameters
        texts["parameters.tex"] = parameters_tex(results)
        texts["estimated.yaml"] = spec_text(results.spec, results.values, folder)
    for name, table in tables.items():
        write_csv(table, draft / f"{name}.csv")
    files = sorted([*texts, *figures, *(f"{name}.csv" for name in tables)])
    texts[RECORD] = record_text(results, files, time.perf_counter() - started)
    for name, text in texts.items():
        (draft / name).write_text(text, encoding="utf-8", newline="\n")
    return files


def _earlier_run(folder: Path) -> dict[str, Any]:
    try:
        return read_record(folder)
    except InputError:
        return {}


def _own_files(folder: Path, record: dict[str, Any]) -> list[str]:
    """The files that a run says it wrote here. Its word is not trusted beyond this folder."""
    listed = record.get("files")
    return [
        path.name
        for path in folder.iterdir()
        if path.is_file() and isinstance(listed, list) and path.name in [*listed, RECORD]
    ]


def _keep(folder: Path, files: list[str]) -> Path:
    kept = folder / KEPT_RUN
    kept.mkdir(exist_ok=True)
    for file in files:
        shutil.copy2(folder / file, kept / file)
    with suppress(FileNotFoundError, InputError):  # the user may have removed or edited it
        spec = kept / "estimated.yaml"
        spec.write_text(one_folder_down(spec.read_text(encoding="utf-8")), encoding="utf-8")
    return kept
