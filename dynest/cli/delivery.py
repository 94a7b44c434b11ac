"""Run a command into its results folder, and show what it found."""

import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from dynest.cli.exits import NOT_CONVERGED, tell, warn
from dynest.cli.plotter import Plotter
from dynest.cli.startup import preload
from dynest.faults import Fault, InputError, OccupiedError
from dynest.runtime.files import unused

if TYPE_CHECKING:
    from dynest.report.rendered import Figures
    from dynest.results import Results
    from dynest.spec.spec import Spec


def run_into(
    folder: Path, command: str, spec: "Spec", work: Callable[[], "Results"], plotter: Plotter
) -> None:
    from dynest.report.folder import redirected
    from dynest.report.ownership import check_free
    from dynest.runtime.lock import holding

    folder = redirected(folder, command, tell)
    with holding(folder):
        check_free(folder, command, spec)
        _deliver(results := work(), folder, plotter.figures(results))


def _deliver(results: "Results", folder: Path, figures: "Figures") -> None:
    from dynest.report.terminal import show_results

    try:
        show_results(results)  # first, since drawing takes a while and a disk may be full
        sys.stdout.flush()
    finally:  # a closed pipe must not cost the files
        kept = _save(results, folder, cache(figures))
    if kept is not None:
        tell(f"The converged run that was in this folder is kept in {kept}.")
    print(f"Results are in {folder}")
    if results.status == "not_converged":
        tell("The search did not converge.")
        sys.exit(NOT_CONVERGED)


def _save(results: "Results", folder: Path, figures: "Figures") -> Path | None:
    from dynest.report.folder import save_results

    try:
        preload("dynest.report.page")
        return save_results(results, folder, tell, figures)
    except OccupiedError as error:  # a name that could not be foreseen must not cost the work
        save_results(results, spare := unused(folder / results.command), tell, figures)
        raise InputError(*error.faults, Fault(f"The results are in {spare} instead.")) from None
    finally:
        warn(results.warnings)
