"""Load a spec, and check, solve, simulate or estimate it."""

import platform
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from dynest.arrays import Floats
from dynest.estimators.registry import METHODS, method_of
from dynest.faults import Faults, refusal
from dynest.models.build import build_model
from dynest.models.protocols import Output
from dynest.panel.panel import Panel
from dynest.panel.read import build_panel, has_data, open_data
from dynest.report.record import parameter_values, read_record
from dynest.results import Results, Status, parameter_table
from dynest.runtime.journal import Journal, Progress
from dynest.runtime.threads import numerical_work
from dynest.spec.load import Overrides, load_spec
from dynest.spec.spec import Spec

PathName = str | PathLike[str]


def load(
    path: PathName,
    *,
    set: Mapping[str, object] | Sequence[str] = (),
    data: PathName | None = None,
    seed: int | None = None,
    from_run: PathName | None = None,
) -> Spec:
    """Read and check a spec. The keywords do what --set, --data, --seed and --from do.

    `set` is a mapping such as {"parameters.RC": 8}, or a list such as ["parameters.RC=8"].
    """
    values, notes = None, []
    if from_run is not None:
        record = read_record(Path(from_run))
        values = parameter_values(record, Path(from_run))
        if record.get("status") == "not_converged":
            notes.append(f"The parameter values come from a run that did not converge, {from_run}.")
    settings = [set] if isinstance(set, str) else set
    spec = load_spec(
        Path(path), Overrides(values, settings, None if data is None else Path(data), seed)
    )
    with numerical_work():
        build_model(spec, Journal())
    return replace(spec, warnings=(*spec.warnings, *notes))


@dataclass(frozen=True)
class Checked:
    """`estimators` says, for each, why it does not apply; None if it does."""

    size: Mapping[str, int | float | str]
    estimators: Mapping[str, str | None]
    warnings: tuple[str, ...]


def check(
    spec: Spec | PathName, *, threads: int | None = None, progress: Progress | None = None
) -> Checked:
    """Check the model in every state, and the data if there are any. Raises `InputError`."""
    with _running(spec, threads, progress) as run:
        panel = run.panel() if has_data(run.spec) else None
        size = {
            **run.model.describe(panel),
            "n_parameters": len(run.spec.parameters),
            "n_free": len(run.spec.parameters.free),
        }
        if panel is not None:
            size |= {"n_agents": len(panel.ids), "n_observations": len(panel)}
        if (
            panel is not None
            and run.spec.document.estimator.method == "ml"
            and not METHODS["ml"].obstacles(run.model)
        ):
            run.model.likelihood(panel).loglik(run.model.parameters.values)
        reasons = {name: method.obstacles(run.model) for name, method in METHODS.items()}
        estimators = {
            name: "; ".join(f.message for f in found) or None for name, found in reasons.items()
        }
        estimators.setdefault(run.spec.document.estimator.method, "it is not supported yet")
        return Checked(size, estimators, tuple(run.journal.warnings))


def solve(
    spec: Spec | PathName,
    *,
    full: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Values and choice probabilities in every state. Above a million states, only if `full`."""
    with _running(spec, threads, progress) as run:
        return run.finished("solve", run.model.solve(run.population(), full))


def simulate(
    spec: Spec | PathName, *, threads: int | None = None, progress: Progress | None = None
) -> Results:
    """A panel drawn from the model at the spec's parameter values."""
    with _running(spec, threads, progress) as run:
        return run.finished("simulate", run.model.simulate(run.population()))


def estimate(
    spec: Spec | PathName, *, threads: int | None = None, progress: Progress | None = None
) -> Results:
    """Estimate the free parameters. Look at `status` before using the numbers."""
    with _running(spec, threads, progress) as run:
        method, faults = method_of(run.spec), Faults()
        faults.extend(method.obstacles(run.model))
        with faults.gathering():
            panel = run.panel()
        faults.raise_any()
        fit = method.run(run.spec, run.model, panel, run.journal)
        output = Output(fit.tables, {"method": method.name, **fit.summary})
        return run.finished("estimate", output, fit.status, fit.values, fit.covariance)


def save(results: Results, folder: PathName) -> Path | None:
    """Write the files that the command writes.

    If the folder held a converged run and this one is not, returns where that run was copied.
    """
    from dynest.report.folder import save_results  # plotting is slow to import

    return save_results(results, Path(folder))


@contextmanager
def _running(
    spec: Spec | PathName, threads: int | None, progress: Progress | None
) -> Iterator["_Run"]:
    if threads is not None and threads < 1:
        raise refusal(f"the number of threads must be at least 1, not {threads}")
    with numerical_work(threads):
        yield _Run(spec if isinstance(spec, Spec) else load(spec), Journal(progress))


class _Run:
    def __init__(self, spec: Spec, journal: Journal) -> None:
        self.started = time.perf_counter()
        self.spec = spec
        self.journal = journal
        self.hashes = {"spec": spec.digest()}
        journal.seconds.update(read=0.0, build=0.0, compile=0.0)
        journal.warnings += spec.warnings
        with journal.timing("build"):
            self.model = build_model(spec, journal)

    def panel(self) -> Panel:
        with self.journal.timing("read"):
            panel = build_panel(self.spec, open_data(self.spec), self.model.wanted, self.journal)
        self.hashes["data"] = panel.digest
        return panel

    def population(self) -> Panel | None:
        """The data, if they and not the model's own distributions say who the agents are."""
        if has_data(self.spec) and self.spec.document.simulation.agents is None:
            return self.panel()
        if has_data(self.spec) and self.spec.tree.find(("data", "file")).source.is_option:
            self.journal.warn(
                "The data were not used, since simulation.agents is given. To start from the "
                "data's agents, add: --set simulation.agents=null"
            )
        return None

    def finished(
        self,
        command: str,
        output: Output,
        status: Status = "done",
        values: Floats | None = None,
        covariance: Floats | None = None,
    ) -> Results:
        parameters = self.spec.parameters if values is None else self.spec.parameters.at(values)
        table, journal = parameter_table(parameters, covariance), self.journal
        tables = {name: pd.DataFrame(columns) for name, columns in output.tables.items()}
        if covariance is not None:
            names = table.index[parameters.free]
            tables["covariance"] = pd.DataFrame(covariance, index=names, columns=list(names))
        provenance = {
            "hashes": self.hashes,
            "libraries": _libraries(),
            "kernels_compiled": journal.kernels_compiled,
        }
        timing = {**journal.seconds, "total": time.perf_counter() - self.started}
        return Results(
            command,
            status,
            self.spec,
            parameters,
            table,
            tables,
            output.summary,
            tuple(journal.warnings),
            timing,
            provenance,
        )


@cache
def _libraries() -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "pandas")}
    return {"python": platform.python_version(), **versions}
