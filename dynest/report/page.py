"""`report.html`: one file that needs no network, and that a co-author can read unaided."""

import base64
from collections.abc import Iterator
from importlib import resources

import jinja2

from dynest.estimators.registry import METHODS
from dynest.faults import counted, listing
from dynest.report.equations import model_equations
from dynest.report.formats import (
    PARAMETER_HEADINGS,
    ReportSection,
    facts,
    number,
    parameter_rows,
    sections,
)
from dynest.report.rendered import TREE_TITLE, Figures
from dynest.report.study_sections import study_sections
from dynest.results import Results
from dynest.version import __version__

_VERDICTS = {
    "converged": (
        "The search converged: the gradient is zero and every free parameter is identified or on a"
        " bound."
    ),
    "not_converged": "The search did not converge. Do not report these numbers as estimates.",
    "evaluated": "The criterion was evaluated at the spec's values. Nothing was estimated.",
}
_PURPOSES = {
    "solve": "The model's solution at the parameter values below.",
    "simulate": "A panel simulated at the parameter values below.",
    "counterfactual": "Scenarios against the baseline, at the parameter values below.",
    "predict": "Predictions for the data, at the parameter values below.",
    "montecarlo": "How well the estimator recovers known values from simulated samples.",
    "diagnose": "What identifies the parameters, and the criterion's shape.",
}
_ERRORS = {
    "opg": "the outer product of the scores",
    "hessian": "the Hessian",
    "sandwich": "the sandwich formula, by {unit}",
    "bootstrap": "a bootstrap of {unit}s",
}
_LEVEL = 0.05
_MOST_RUNS = 50


def report_html(results: Results, plots: Figures) -> str:
    """The `plots` are asked for late, since another process may still be drawing them."""
    source = resources.files(__package__).joinpath("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    ).from_string(source)
    estimated = results.command == "estimate"
    width = len(PARAMETER_HEADINGS) if estimated else 2
    equations = model_equations(results.spec)
    figures = [(plot, base64.b64encode(plot.svg).decode(), file) for file, plot in plots().items()]
    has_values = results.command not in ("montecarlo", "diagnose")
    return template.render(
        results=results,
        purpose=_purpose(results),
        verdict=" ".join(_verdict(results)),
        verdict_class=_verdict_class(results),
        equations=equations,
        data=_data(results),
        diagrams=[each for each in figures if each[0].title == TREE_TITLE],
        facts=list(facts(results)),
        headings=PARAMETER_HEADINGS if estimated else ("Parameter", "Value"),
        parameters=[row[:width] for row in parameter_rows(results)] if has_values else [],
        errors=_errors(results),
        sections=[*sections(results), *study_sections(results)],
        plots=[each for each in figures if each[0].title != TREE_TITLE],
        convergence=_convergence(results),
        provenance=list(_provenance(results)),
    )


def _purpose(results: Results) -> str:
    if results.command != "estimate":
        return _PURPOSES[results.command]
    summary = results.summary
    rows, agents = counted(summary["n_observations"], "row"), counted(summary["n_agents"], "agent")
    return f"{METHODS[summary['method']].title}, on {rows} of {agents}."


def _errors(results: Results) -> str | None:
    unit = "cluster" if "n_clusters" in results.summary else "agent"
    source = _ERRORS.get(results.summary.get("standard_errors", ""))
    return source and source.format(unit=unit)


def _verdict(results: Results) -> Iterator[str]:
    if results.command == "montecarlo" and results.status == "not_converged":
        yield "No replication converged."
    elif results.status in _VERDICTS:
        yield _VERDICTS[results.status]
    if rejecting := _rejecting(results):
        yield f"The fit is rejected at the 5% level by: {listing(rejecting, 6)}."
    elif results.command == "estimate" and results.summary.get("tests"):
        yield "No joint test rejects the fit at the 5% level."


def _rejecting(results: Results) -> list[str]:
    tests = results.summary.get("tests", {}) if results.command == "estimate" else {}
    return [name for name, test in tests.items() if test["p_value"] < _LEVEL]


def _verdict_class(results: Results) -> str:
    return "rejected" if results.status == "converged" and _rejecting(results) else results.status


def _data(results: Results) -> ReportSection | None:
    if (read := results.provenance.get("data")) is None or results.spec.document.data is None:
        return None
    section = results.spec.document.data
    keys = {"id": section.id} | {" ".join(k[::-1]): text for k, text in section.settings.items()}
    rows = [[name, text] for name, text in (*keys.items(), *section.columns.items()) if text]
    note = (
        f"From {read['file']}. Variables not listed here are read from the columns of their names. "
        "Agents' observed traits and first states are taken from the data, not from the "
        "distributions above."
    )
    if read["not_given"]:
        note += f" Not in the data, and so rebuilt or integrated out: {listing(read['not_given'])}."
    return ReportSection("Data", note, ["Name", "In terms of the file's columns"], rows, labels=2)


def _convergence(results: Results) -> ReportSection | None:
    if (found := results.summary.get("convergence")) is None:
        return None
    note = (
        f"The gradient measure is {found['gradient_measure']:.2g}, and must be below "
        f"{found['threshold']:.2g}. It is about the squared distance to the optimum, in standard "
        "errors. It shows a local optimum: only more starts can speak for a global one."
    )
    for key, words in (("unidentified", "Not identified"), ("on_bound", "On a bound")):
        note += f" {words}: {listing(found[key])}." if found[key] else ""
    rows = [
        [
            run["optimizer"],
            str(run["start"]),
            f"{run['iterations']:,}{' (all allowed)' * run['exhausted']}",
            f"{run['evaluations']:,}",
            number(run["criterion"]),
        ]
        for run in found["runs"]
    ]
    note += f" The last {_MOST_RUNS} runs are shown." if len(rows) > _MOST_RUNS else ""
    headings = ["Optimizer", "Start", "Iterations", "Evaluations", "Criterion"]
    return ReportSection("Convergence", note, headings, rows[-_MOST_RUNS:])


def _provenance(results: Results) -> Iterator[tuple[str, str]]:
    provenance = results.provenance
    yield "Command", results.command
    yield "Spec", results.spec.path.name
    if run := results.spec.origin.run:
        yield "Values from", run
    for setting in results.spec.origin.settings:
        yield "Changed by", f"--set {setting}"
    if data := provenance.get("data"):
        dropped = f", and {data['rows_left_out']:,} left out by 'where'" * (
            data["rows_left_out"] > 0
        )
        yield "Data", f"{data['file']}: {counted(data['rows_used'], 'row')} used{dropped}"
    yield "dynest", __version__
    yield "Seed", str(results.spec.document.seed)
    for name, digest in provenance["hashes"].items():
        yield f"SHA-256 of the {name}", digest
    yield "Libraries", ", ".join(f"{name} {at}" for name, at in provenance["libraries"].items())
