"""The `dynest` command."""

import inspect
import io
import json
import logging
import os
import shlex
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import dynest
from dynest.cli.delivery import run_into
from dynest.cli.exits import exit_codes, tell, warn, warnings_as_lines
from dynest.cli.long_runs import (
    Resume,
    Scheduler,
    ShardText,
    TimeLimit,
    WorkerCount,
    seconds_of,
    shard_of,
)
from dynest.cli.plotter import Plotter
from dynest.cli.progress import progress_for
from dynest.cli.startup import preload
from dynest.faults import ShardDoneError, StoppedError
from dynest.runtime.journal import Progress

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
AllowPython = Annotated[
    bool, typer.Option("--allow-python", help="Run the code that a 'kind: python' spec names.")
]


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


@dataclass(frozen=True)
class Job:
    """A loaded spec, with the options that every command on a spec takes."""

    spec: "Spec"
    out: Path | None
    threads: int | None
    progress: Progress
    started: float
    plotter: Plotter


def _job(
    draws_figures: bool,
    spec: SpecFile,
    out: Out = None,
    data: Data = None,
    seed: Seed = None,
    settings: Settings = None,
    from_run: FromRun = None,
    threads: Threads = None,
    quiet: Quiet = False,
    allow_python: AllowPython = False,
) -> Job:
    started, plotter = time.monotonic(), Plotter()
    if draws_figures and threads != 1:
        plotter.start()
    preload("dynest.api.commands")
    loaded = dynest.load(
        spec, set=settings or (), data=data, seed=seed, from_run=from_run, allow_python=allow_python
    )
    return Job(loaded, out, threads, progress_for(quiet), started, plotter)


def spec_command(command: Callable[..., None]) -> None:
    """Register a function of a job, and of any options of its own, as a command."""
    job = partial(_job, command.__name__ != "check")
    shared = inspect.signature(job).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    def run(**options: Any) -> None:
        with exit_codes():
            command(job(**{name: options.pop(name) for name in shared}), **options)

    run.__signature__ = inspect.Signature([*shared.values(), *own])  # type: ignore[attr-defined]
    app.command(command.__name__, help=command.__doc__)(run)


@spec_command
def check(job: Job) -> None:
    """Print every fault, or the model's size and the estimators that apply."""
    from dynest.report.terminal import show_check

    if job.out is not None:
        from dynest.report.folder import check_writable

        check_writable(job.out)
    checked = dynest.check(job.spec, threads=job.threads, progress=job.progress)
    show_check(job.spec.title, checked.size, checked.estimators)
    warn(checked.warnings)


@spec_command
def solve(
    job: Job,
    full: Annotated[
        bool, typer.Option("--full", help="Write solution.csv even above a million states.")
    ] = False,
) -> None:
    """Find the value and the choice probabilities in every state."""
    _run("solve", partial(dynest.solve, full=full), job)


@spec_command
def simulate(job: Job) -> None:
    """Draw a panel from the model."""
    _run("simulate", dynest.simulate, job)


def long_command(command: str, summary: str) -> None:
    def run(
        job: Job,
        resume: Resume = False,
        time_limit: TimeLimit = None,
        workers: WorkerCount = None,
        scheduler: Scheduler = None,
        shard: ShardText = None,
    ) -> None:
        folder = job.out or job.spec.results_folder(command)
        seconds = None if time_limit is None else seconds_of(time_limit)
        if seconds:  # starting up counts too
            seconds = max(seconds - (time.monotonic() - job.started), 1e-9)
        part = None if shard is None else shard_of(shard)
        execution = dynest.Execution(folder, resume, seconds, workers, scheduler, part)
        action = partial(getattr(dynest, command), execution=execution)
        try:
            _run(command, action, replace(job, out=execution.own_folder), is_shard=bool(part))
        except ShardDoneError as done:
            print(f"{done} When all have, run: dynest merge {shlex.quote(str(folder))}")
        except (KeyboardInterrupt, StoppedError):
            tell("To go on from what was saved, run the same command with --resume.")
            raise

    run.__name__, run.__doc__ = command, summary
    spec_command(run)


long_command("estimate", "Estimate the free parameters from data.")
long_command(
    "counterfactual", "Compare the spec's scenarios with its baseline. With --from, with intervals."
)
long_command("montecarlo", "Simulate and estimate many times, and compare with the truth.")


@spec_command
def predict(
    job: Job,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Give each probability a 95% interval too.")
    ] = False,
) -> None:
    """Give each row's choice probabilities, each agent's posterior type, and the fit of the
    data."""
    _run("predict", partial(dynest.predict, intervals=intervals), job)


@spec_command
def diagnose(job: Job) -> None:
    """Show what identifies the parameters, and the criterion's shape."""
    _run("diagnose", dynest.diagnose, job)


@app.command()
def merge(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR...", help="Shards' folders, or one that holds them."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="By default, the folder that holds the shards."),
    ] = None,
    data: Annotated[Path | None, typer.Option(metavar="FILE", help="The data, if moved.")] = None,
    threads: Threads = None,
    quiet: Quiet = False,
    allow_python: AllowPython = False,
) -> None:
    """Put the shards of a run together."""
    with exit_codes():
        from dynest.api.merging import merged_folder, merged_spec

        progress = progress_for(quiet)
        action = partial(
            dynest.merge,
            folders,
            data=data,
            allow_python=allow_python,
            threads=threads,
            progress=progress,
        )
        command, spec = merged_spec(folders, data, allow_python)
        run_into(out or merged_folder(folders), command, spec, action, Plotter())


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Runs of estimate.")],
    lr: Annotated[
        bool,
        typer.Option("--lr", help="Test each later run against the first, by likelihood ratio."),
    ] = False,
    vuong: Annotated[
        bool, typer.Option("--vuong", help="Likewise by Vuong's test, which needs no nesting.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the tables.")] = Path(
        "results", "compare"
    ),
) -> None:
    """Set estimates side by side, in the terminal, CSV and LaTeX."""
    with exit_codes():
        from dynest.report.terminal import show_section

        with warnings_as_lines():
            comparison = dynest.compare(folders, lr=lr, vuong=vuong, out=out)
        show_section(comparison.section())
        warn(comparison.warnings)
        print(f"The tables are in {out}")


def _run(command: str, action: Callable[..., "Results"], job: Job, is_shard: bool = False) -> None:
    work = partial(action, job.spec, threads=job.threads, progress=job.progress)
    if is_shard:  # it writes no results, and ends by raising ShardDoneError
        work()
    else:
        run_into(job.out or job.spec.results_folder(command), command, job.spec, work, job.plotter)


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
        written = copy_example(example, out)
        has_data = any(path.suffix == ".csv" for path in written)
        print(f"Wrote {', '.join(map(str, written))}")
        flag = " --allow-python" * any(path.suffix == ".py" for path in written)
        print(f"Next: dynest {'estimate' if has_data else 'simulate'} {written[0]}{flag}")


@app.command()
def autoregression(
    spec: SpecFile,
    data: Annotated[Path, typer.Argument(metavar="FILE", help="A row for each group and period.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The new spec, with the estimates.")],
    by: Annotated[
        str | None, typer.Option(metavar="TRAIT", help="Each value has its own series.")
    ] = None,
    period: Annotated[
        str, typer.Option(metavar="COLUMN", help="The column of periods.")
    ] = "period",
) -> None:
    """Estimate the spec's vector autoregressions from a file of their own."""
    with exit_codes():
        from dynest.api.autoregression import estimate_autoregressions

        table = estimate_autoregressions(spec, data, by, period, out, warn)
        print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format))
        print(f"Wrote {out}")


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
    # Without a home to write to, it talks of its font cache, which costs only time.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    # dynest holds BLAS to one thread, so its others would only spin while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    app(prog_name="dynest")
