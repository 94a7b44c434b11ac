"""`report.html`: one file that needs no network."""

import base64
from importlib import resources

import jinja2

from dynest.report.figures import plots
from dynest.report.formats import PARAMETER_HEADINGS, facts, parameter_rows, sections
from dynest.report.study_figures import study_plots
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


def report_html(results: Results) -> str:
    source = resources.files(__package__).joinpath("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    ).from_string(source)
    estimated = results.command == "estimate"
    width = len(PARAMETER_HEADINGS) if estimated else 2
    figures = [*plots(results), *study_plots(results)]
    return template.render(
        results=results,
        version=__version__,
        verdict=_VERDICTS.get(results.status),
        facts=list(facts(results)),
        headings=PARAMETER_HEADINGS if estimated else ("Parameter", "Value"),
        parameters=(
            [row[:width] for row in parameter_rows(results)]
            if results.command not in ("montecarlo", "diagnose")
            else []
        ),
        sections=[*sections(results), *study_sections(results)],
        plots=[(plot, base64.b64encode(plot.svg.encode()).decode()) for plot in figures],
    )
