"""The commands, as functions of a spec. Each loads its own study, so that no other waits for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dynest.api.execution import Execution, executing
from dynest.api.loading import PathName
from dynest.api.run import Run, running
from dynest.arrays import Output
from dynest.estimators.method import Fit
from dynest.estimators.registry import METHODS, method_of
from dynest.estimators.search import sharded_stage
from dynest.faults import Fault, Faults, InputError, Place, refusal
from dynest.panel.panel import Panel
from dynest.panel.read import has_data
from dynest.results import Results
from dynest.runtime.journal import Progress
from dynest.spec.spec import Spec
from dynest.studies.derived import Derived
from dynest.studies.fit import FitTests
from dynest.studies.fit.study import refined_tests
from dynest.studies.intervals import full_covariance
from dynest.studies.returns import returns_table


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
    with running(spec, threads, progress) as run:
        Derived(run.spec, run.model.parameters)
        panel = run.panel() if has_data(run.spec) else None
        size = {
            **run.model.describe(panel),
            "n_parameters": len(run.spec.parameters),
            "n_free": len(run.spec.parameters.free),
        }
        if panel is not None:
            size |= {"n_agents": len(panel.ids), "n_observations": len(panel)}
            size |= {"weights": panel.weight_kind} if panel.weight_kind else {}
            size |= {} if panel.clusters is None else {"n_clusters": int(panel.sampling.n_units)}
            size |= {"n_left_out": panel.n_left_out} if panel.n_left_out else {}
        reasons = {name: method.obstacles(run.model) for name, method in METHODS.items()}
        name = run.spec.document.estimator.method
        if panel is not None and reasons[name]:
            run.journal.warn(
                f"The spec's own estimator, {name}, does not apply, so 'estimate' will be refused."
            )
        elif panel is not None:
            METHODS[name].check(run.spec, run.model, panel, run.journal)
            _fit_tests(run, panel)
        if run.spec.document.montecarlo.compare:
            from dynest.studies.montecarlo.plan import variants_of

            variants_of(run.spec)
        for each in METHODS.values():
            if each.needs_moments and not run.spec.document.moments:
                reasons[each.name].append(Fault("the spec has no 'moments'"))
        estimators = {
            name: "; ".join(f.message.removeprefix("this method does not apply: ") for f in found)
            or None
            for name, found in reasons.items()
        }
        return Checked(size, estimators, tuple(run.journal.warnings))


def solve(
    spec: Spec | PathName,
    *,
    full: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Values and choice probabilities in every state. Above a million states, only if `full`."""
    with running(spec, threads, progress) as run:
        return run.finished("solve", run.model.solve(run.population(), full))


def simulate(
    spec: Spec | PathName, *, threads: int | None = None, progress: Progress | None = None
) -> Results:
    """A panel drawn from the model at the spec's parameter values."""
    with running(spec, threads, progress) as run:
        panel, data = run.population(), run.spec.document.data
        if panel and data and ("weight", "frequency") in data.settings:
            from dynest.studies.samples import written_out

            panel = written_out(run.spec, panel)
        elif panel and np.ptp(panel.weights):
            run.journal.warn(
                "Each of the data's agents is simulated once, and panel.csv has no weights. To"
                " repeat agents by their counts, write 'weight: {frequency: ...}'."
            )
        return run.finished("simulate", run.model.simulate(panel))


def estimate(
    spec: Spec | PathName,
    *,
    execution: Execution | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Estimate the free parameters. Look at `status` before using the numbers."""
    with running(spec, threads, progress) as run:
        panel, execution = _panel_for_estimator(run, needed=True), execution or Execution()
        assert panel is not None
        resamples = run.spec.settings.standard_errors == "bootstrap" and run.spec.parameters.free
        if execution.shard and not resamples and sharded_stage(run.spec) is None:
            hint = "Shards divide 'standard_errors: bootstrap', or an optimizer's 'starts'."
            raise refusal("this estimate has nothing to divide", Place("--shard"), hint)
        with executing(run, "estimate", execution, threads):
            return estimate_from(run, panel)


def _panel_for_estimator(run: Run, needed: bool) -> Panel | None:
    faults = Faults()
    faults.extend(method_of(run.spec).obstacles(run.model))
    with faults.gathering():
        panel = run.panel() if needed or has_data(run.spec) else None
    faults.raise_any()
    return panel


def estimate_from(run: Run, panel: Panel) -> Results:
    derived = Derived(run.spec, run.model.parameters)
    with run.journal.timing("fit_tests"):
        fit_tests = _fit_tests(run, panel)
    method = method_of(run.spec)
    fit = method.run(run.spec, run.model, panel, run.journal)
    session = run.journal.session
    if session.workers is not None and not session.used_workers:
        run.journal.warn("The workers were not used: they share out 'starts' and a bootstrap.")
    if fit.selection is not None:
        from dynest.studies.equilibrium import at_equilibrium  # only games wait for it

        run.spec, fit, fit_tests = at_equilibrium(run.spec, panel, fit, fit.selection, run.journal)
    elif fit_tests is not None:
        fit_tests = refined_tests(run.spec, panel, fit, fit_tests)
    output = _with_studies(run, panel, fit, fit_tests)
    found = derived.results(fit.values, fit.covariance, run.journal)
    summary = {**output.summary, **{key: x for key, x in found.summary.items() if x}}
    if tests := {**output.summary.get("tests", {}), **found.summary["tests"]}:
        summary["tests"] = tests
    summary.setdefault("n_agents", len(panel.ids))
    summary.setdefault("n_observations", len(panel))
    output = Output(
        {**output.tables, **found.tables},
        {"method": method.name, **summary, **panel.sampling_summary},
    )
    return run.finished("estimate", output, fit.status, fit.values, fit.covariance)


def _fit_tests(run: Run, panel: Panel) -> FitTests | None:
    try:
        design = run.model.replicates(panel.expanded)
    except InputError as error:  # if it stops the estimator too, that will say so
        run.journal.warn(f"There are no fit tests: {error.faults[0].message}.")
        return None
    return FitTests(run.spec, run.model.parameters, design)


def _with_studies(run: Run, panel: Panel, fit: Fit, fit_tests: FitTests | None) -> Output:
    tables, summary, journal = dict(fit.tables), dict(fit.summary), run.journal
    if fit_tests is not None:
        with journal.timing("fit_tests"):
            tested = fit_tests.run(fit, "fit" not in tables, journal)
        tables.update(tested.tables)
        if tests := {**summary.get("tests", {}), **tested.summary.get("tests", {})}:
            summary["tests"] = tests
    found = run.model.accuracy(panel.expanded, fit.values)
    tables, summary = {**tables, **found.tables}, {**summary, **found.summary}
    if (table_at := run.model.returns(panel.expanded)) is not None:
        estimates = run.model.parameters.at(fit.values)
        covariance = (
            None if fit.status == "not_converged" else full_covariance(estimates, fit.covariance)
        )
        with journal.timing("returns"):
            tables["returns"] = returns_table(
                table_at, estimates, covariance, run.spec.document.seed, journal
            )
    return Output(tables, summary)


def counterfactual(
    spec: Spec | PathName,
    *,
    execution: Execution | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Compare the spec's scenarios with its baseline. Load it `from_run` to get intervals."""
    from dynest.studies.counterfactual.study import counterfactuals

    if execution is not None and execution.shard:
        raise refusal("a counterfactual cannot be divided", Place("--shard"), "Use --workers.")
    with running(spec, threads, progress) as run:
        panel = run.population()
        if panel is None and has_data(run.spec):
            run.journal.warn(
                "Since simulation.agents is given, agents are drawn from the model's distributions "
                "and not from the data. For more of the data's own, use simulation.copies instead."
            )
        session = executing(run, "counterfactual", execution or Execution(), threads)
        with session, run.journal.timing("simulate"):
            output = counterfactuals(run.spec, run.model, panel and panel.expanded, run.journal)
        return run.finished("counterfactual", output)


def predict(
    spec: Spec | PathName,
    *,
    intervals: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Choice probabilities in each row of the data, and each agent's likelihood and posterior type.
    Load the spec `from_run` to use estimates, and with other `data` to go out of sample."""
    from dynest.studies.prediction import predictions

    with running(spec, threads, progress) as run:
        panel = run.panel()
        if run.spec.origin.run is None:
            run.journal.warn(
                "The parameters have the values typed in the spec. --from gives a run's."
            )
        with run.journal.timing("predict"):
            output = predictions(run.spec, panel, run.journal, intervals)
        return run.finished("predict", output)


def montecarlo(
    spec: Spec | PathName,
    *,
    execution: Execution | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """Simulate samples at the spec's values, estimate from each, and compare with those values."""
    with running(spec, threads, progress) as run:
        design = run.population()
        with executing(run, "montecarlo", execution or Execution(), threads):
            return montecarlo_from(run, design)


def montecarlo_from(run: Run, design: Panel | None) -> Results:
    from dynest.studies.montecarlo.study import montecarlo as run_montecarlo

    output = run_montecarlo(run.spec, design, run.journal)
    any_converged = any(each["converged"] for each in output.summary["variants"].values())
    return run.finished("montecarlo", output, "done" if any_converged else "not_converged")


def diagnose(
    spec: Spec | PathName, *, threads: int | None = None, progress: Progress | None = None
) -> Results:
    """Identification, sensitivity and the criterion's shape, at the spec's values."""
    from dynest.studies.diagnose.study import diagnose as run_diagnose

    with running(spec, threads, progress) as run:
        panel = _panel_for_estimator(run, needed=False)
        return run.finished("diagnose", run_diagnose(run.spec, run.model, panel, run.journal))


def save(results: Results, folder: PathName) -> Path | None:
    """Write the files that the command writes.

    If the folder held a converged run and this one is not, returns where that run was copied.
    """
    from dynest.report.folder import save_results  # plotting is slow to import

    return save_results(results, Path(folder))
