"""The `dynest` command."""

import io
import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import dynest
from dynest.cli.exits import NOT_CONVERGED, exit_codes, tell, warn
from dynest.cli.progress import progress_for

if TYPE_CHECKING:
    from dynest.results import Results
    from dynest.spec.spec import Spec

app = typer.Typer(
    help="Estimate dynamic discrete choice models from one YAML file.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="The YAML spec.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The results folder. By default, results/<spec>/<command>."),
]
Data = Annotated[Path | None, typer.Option(metavar="FILE", help="Use this data file.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Use this seed.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change the spec, as in parameters.RC=8. Repeatable."
    ),
]
FromRun = Annotated[
    Path | None, typer.Option("--from", metavar="DIR", help="Take parameter values from this run.")
]
Threads = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Use at most N threads. Results are the same."),
]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dynest {dynest.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def check(
    spec: SpecFile,
    out: Out = None,
    data: Data = None,
    seed: Seed = None,
    settings: Settings = None,
    from_run: FromRun = None,
    threads: Threads = None,
    quiet: Quiet = False,
) -> None:
    """Print every fault, or the model's size and the estimators that apply."""
    with exit_codes():
        from dynest.report.folder import check_writable
        from dynest.report.terminal import show_check

        loaded = dynest.load(spec, set=settings or (), data=data, seed=seed, from_run=from_run)
        if out is not None:
            check_writable(out)
        checked = dynest.check(loaded, threads=threads, progress=progress_for(quiet))
        show_check(loaded.title, checked.size, checked.estimators)
        warn(checked.warnings)


@app.command()
def solve(
    spec: SpecFile,
    out: Out = None,
    data: Data = None,
    seed: Seed = None,
    settings: Settings = None,
    from_run: FromRun = None,
    threads: Threads = None,
    quiet: Quiet = False,
    full: Annotated[
        bool, typer.Option("--full", help="Write solution.csv even above a million states.")
    ] = False,
) -> None:
    """Find the value and the choice probabilities in every state."""
    with exit_codes():
        loaded = dynest.load(spec, set=settings or (), data=data, seed=seed, from_run=from_run)
        _run("solve", partial(dynest.solve, full=full), loaded, out, threads, quiet)


@app.command()
def simulate(
    spec: SpecFile,
    out: Out = None,
    data: Data = None,
    seed: Seed = None,
    settings: Settings = None,
    from_run: FromRun = None,
    threads: Threads = None,
    quiet: Quiet = False,
) -> None:
    """Draw a panel from the model."""
    with exit_codes():
        loaded = dynest.load(spec, set=settings or (), data=data, seed=seed, from_run=from_run)
        _run("simulate", dynest.simulate, loaded, out, threads, quiet)


@app.command()
def estimate(
    spec: SpecFile,
    out: Out = None,
    data: Data = None,
    seed: Seed = None,
    settings: Settings = None,
    from_run: FromRun = None,
    threads: Threads = None,
    quiet: Quiet = False,
) -> None:
    """Estimate the free parameters from data."""
    with exit_codes():
        loaded = dynest.load(spec, set=settings or (), data=data, seed=seed, from_run=from_run)
        _run("estimate", dynest.estimate, loaded, out, threads, quiet)


def _run(
    command: str,
    action: Callable[..., "Results"],
    spec: "Spec",
    out: Path | None,
    threads: int | None,
    quiet: bool,
) -> None:
    from dynest.report.folder import check_writable
    from dynest.report.terminal import show_results

    folder = out or spec.results_folder(command)
    check_writable(folder)
    results = action(spec, threads=threads, progress=progress_for(quiet))
    try:
        kept = dynest.save(results, folder)
    finally:
        show_results(results)  # so that a full disk does not cost the numbers
        warn(results.warnings)
    if kept is not None:
        tell(f"The converged run that was in this folder is kept in {kept}.")
    print(f"Results are in {folder}")
    if results.status == "not_converged":
        tell("The search did not converge.")
        sys.exit(NOT_CONVERGED)


@app.command()
def init(
    example: Annotated[
        str | None, typer.Argument(metavar="EXAMPLE", help="Leave it out for the list.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write it.")] = Path(),
) -> None:
    """Copy a bundled example, with its data."""
    with exit_codes():
        from dynest.api.examples import copy_example, example_names

        if example is None:
            print(f"The examples are: {', '.join(example_names())}.")
            return
        spec, *data = copy_example(example, out)
        print(f"Wrote {', '.join(map(str, [spec, *data]))}")
        print(f"Next: dynest {'estimate' if data else 'simulate'} {spec}")


@app.command()
def schema() -> None:
    """Print the JSON Schema of a spec, for editors."""
    with exit_codes():
        from dynest.spec.schema import json_schema

        print(json.dumps(json_schema(), indent=2))


def main() -> None:
    for output in (sys.stdout, sys.stderr):
        if isinstance(output, io.TextIOWrapper):
            output.reconfigure(errors="backslashreplace")  # a Greek name on a Latin terminal
    app(prog_name="dynest")
