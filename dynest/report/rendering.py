"""Draw all of a run's figures. This loads the plotting library, which is slow to import."""

from dynest.report.drawing import by_file, drawing
from dynest.report.figures import plots
from dynest.report.rendered import RenderedPlot
from dynest.report.study_figures import study_plots
from dynest.results import Results


def rendered_plots(results: Results) -> dict[str, RenderedPlot]:
    with drawing():
        found = by_file([*plots(results), *study_plots(results)])
        return {name: plot.rendered() for name, plot in found.items()}
