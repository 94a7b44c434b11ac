"""Save results so that a failure never costs an earlier run, and no file of the user's is lost.

Every file is first written to a hidden folder beside its place. Only when all are whole are
they renamed into place, the record last. If a rename fails, those before it are undone.
"""

import itertools
import json
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

from dynest.faults import InputError, refusal
from dynest.report.latex import parameters_tex
from dynest.report.ownership import DRAFT, EarlierRun, destination, record_name, write_record
from dynest.report.record import RECORD, record_text
from dynest.report.rendered import Figures, RenderedPlot
from dynest.report.sheets import write_csv
from dynest.results import RESULTS_FORMAT, Results
from dynest.runtime.files import rename_all, unused, writing_to
from dynest.runtime.lock import holding
from dynest.spec.spec import Spec
from dynest.spec.write import one_folder_down, spec_text
from dynest.version import __version__

KEPT_RUN = "last_converged"
SET_ASIDE = "earlier"
_SPEC = "estimated.yaml"
Tell = Callable[[str], None]


def check_writable(folder: Path) -> None:
    """Find out before a long run, without making the folder."""
    with writing_to(folder):
        existing = next(
            path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
        )
        tempfile.TemporaryFile(dir=existing).close()


def redirected(folder: Path, command: str, tell: Tell) -> Path:
    if (own := destination(folder, command)) != folder:
        tell(f"{folder} holds another command's results, so those of {command} go to {own}.")
    return own


def save_results(
    results: Results, folder: Path, tell: Tell = warnings.warn, figures: Figures | None = None
) -> Path | None:
    """Returns where an earlier, converged run is kept, if this one did not converge."""
    command, spec = results.command, results.spec
    folder = redirected(folder, command, tell)
    earlier = EarlierRun(folder, command, spec.inputs(command))
    with _drafting(earlier) as draft:
        files = _write_files(results, draft, folder, figures or partial(_drawn, results))
        earlier.require_free(files)
        if earlier.record.get("status") == "converged" and results.status != "converged":
            _put_in_place(draft, files, earlier, kept := _place_for_converged(earlier, spec))
            return kept.folder
        _replace(draft, files, earlier, _is_source(folder, spec), tell)
    return None


def save_comparison(texts: Mapping[str, str], folder: Path, tell: Tell = warnings.warn) -> None:
    """Write the tables of `compare`, given by the names of their files."""
    earlier, name = EarlierRun(folder, "compare", {}), record_name("compare")
    record = {"format": RESULTS_FORMAT, "version": __version__, "command": "compare"}
    with _drafting(earlier) as draft:
        earlier.require_free([*texts, name])
        _write_texts(texts, draft)
        write_record(json.dumps({**record, "files": sorted(texts)}), draft, name)
        _replace(draft, [*texts, name], earlier, False, tell)


@contextmanager
def _drafting(earlier: EarlierRun) -> Iterator[Path]:
    folder, prefix = earlier.folder, f"{DRAFT}{earlier.command}-"
    with holding(folder), writing_to(folder):
        left_by_kills = earlier.drafts
        draft = Path(tempfile.mkdtemp("", prefix, folder))
        try:
            yield draft
        except BaseException as error:
            if any(draft.glob("old*/*")):  # not even the undoing worked
                message = f"cannot write results to '{folder}': {error}"
                raise refusal(message, hint=f"The earlier results are inside {draft}.") from None
            shutil.rmtree(draft, ignore_errors=True)
            raise
        for each in (draft, *left_by_kills):
            shutil.rmtree(each, ignore_errors=True)


def _write_texts(texts: Mapping[str, str], folder: Path) -> None:
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8", newline="\n")


def _drawn(results: Results) -> dict[str, RenderedPlot]:
    from dynest.report.rendering import rendered_plots

    return rendered_plots(results)


def _write_files(results: Results, draft: Path, folder: Path, draw: Figures) -> list[str]:
    """Their names, the record's last."""
    from dynest.report.page import report_html  # slow to import, and a comparison has no page

    started, figures = time.perf_counter(), cache(draw)
    tables, texts = dict(results.tables), {}
    if results.command == "estimate":
        tables["parameters"] = results.parameters
        texts["parameters.tex"] = parameters_tex(results)
        texts[_SPEC] = spec_text(results.spec, results.values, folder)
    for name, table in tables.items():
        write_csv(table, draft / f"{name}.csv")
    texts["report.html"] = report_html(results, figures)
    for name, plot in figures().items():
        (draft / name).write_bytes(plot.pdf)
    _write_texts(texts, draft)
    files = sorted([*texts, *figures(), *(f"{name}.csv" for name in tables)])
    write_record(record_text(results, files, time.perf_counter() - started), draft, RECORD)
    return [*files, RECORD]


def _is_source(folder: Path, spec: Spec) -> bool:
    return any(run.exists() and run.samefile(folder) for run in spec.tree.source.runs_read)


def _place_for_converged(earlier: EarlierRun, spec: Spec) -> EarlierRun:
    """`last_converged`, or the next name if that holds an input or anything of the user's."""
    for number in itertools.count(1):
        folder = earlier.folder / (KEPT_RUN if number == 1 else f"{KEPT_RUN}-{number}")
        there = EarlierRun(folder, earlier.command, earlier.inputs)
        if not os.path.lexists(folder):
            return there
        if there.record and not there.lacks_checksums and not _is_source(folder, spec):
            with suppress(InputError):
                there.require_free([*there.files, *earlier.replaceable])
                return there
    raise AssertionError


def _replace(
    draft: Path, files: list[str], earlier: EarlierRun, is_source: bool, tell: Tell
) -> None:
    """`is_source` is whether the new run took its values from the earlier one."""
    if not earlier.replaceable or not (is_source or earlier.lacks_checksums):
        _put_in_place(draft, files, earlier, None)
        return
    aside = EarlierRun(unused(earlier.folder / SET_ASIDE), earlier.command, {})
    _put_in_place(draft, files, earlier, aside)
    why = "this run started from them" if is_source else "an earlier version wrote them"
    tell(f"The results that were in this folder are kept in {aside.folder}, since {why}.")


def _put_in_place(
    draft: Path, files: list[str], earlier: EarlierRun, kept: EarlierRun | None
) -> None:
    """The earlier run's files go to the folder of `kept`, or else are removed with the draft."""
    folder, old = earlier.folder, draft / "old"
    old.mkdir()
    moves = [(folder / name, old / name) for name in earlier.replaceable]
    if kept is not None:
        copy, older = draft / "kept", draft / "older"
        names = _copy_one_down(earlier, copy)
        if kept.folder.exists():
            older.mkdir()
            moves[:0] = [
                *((kept.folder / name, older / name) for name in kept.replaceable),
                *((copy / name, kept.folder / name) for name in names),
            ]
        else:
            moves.insert(0, (copy, kept.folder))
    rename_all([*moves, *((draft / name, folder / name) for name in files)])


def _copy_one_down(earlier: EarlierRun, copy: Path) -> list[str]:
    """Copy a run as it must read in a sub-folder, and return the names of its files."""
    copy.mkdir()
    for name in earlier.replaceable:
        shutil.copy2(earlier.folder / name, copy / name)
    if _SPEC in earlier.replaceable:
        with suppress(InputError, UnicodeError, TypeError):  # an edit may have spoilt it
            text = one_folder_down((copy / _SPEC).read_text(encoding="utf-8"))
            if earlier.lacks_checksums:  # it may hold the user's comments
                (copy / _SPEC).rename(copy / "estimated.original.yaml")
            _write_texts({_SPEC: text}, copy)
    if RECORD in earlier.replaceable and not earlier.lacks_checksums:
        files = sorted(set(earlier.replaceable) - {RECORD})
        write_record(json.dumps({**earlier.record, "files": files}), copy, RECORD)
    return sorted(os.listdir(copy), key=lambda name: name == RECORD)
