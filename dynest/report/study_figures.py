"""Plots of a Monte Carlo's sampling distributions, and of diagnostics."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter, StrMethodFormatter

from dynest.report.drawing import Plot, colour_of
from dynest.results import Results

_MOST_PANELS = 40
_MOST_MOMENTS = 60
_COLUMNS = 4


def study_plots(results: Results) -> Iterator[Plot]:
    tables = {name: table for name, table in results.tables.items() if len(table)}
    values = results.parameters["estimate"]
    if "montecarlo" in tables:
        yield from _distributions(tables["replications"], tables["montecarlo"])
    if "slices" in tables:
        yield from _slices(tables["slices"], values)
    if "binding" in tables:
        yield _binding(tables["binding"], tables["moments"], values)
    single = {"sensitivity": _sensitivity, "by_replications": _replications, "optimizers": _race}
    yield from (plot(tables[name]) for name, plot in single.items() if name in tables)


def _style(position: int) -> dict[str, Any]:
    """Dashes keep a line visible where it lies on another."""
    return {"color": colour_of(position), "linestyle": ("-", "--", "-.", ":")[position % 4]}


def _panels(names: Sequence[str], keys: Sequence[str]) -> tuple[Figure, dict[str, Axes]]:
    names = names[:_MOST_PANELS]
    columns = min(len(names), _COLUMNS)
    rows, top = -(-len(names) // columns), 0.3 + 0.3 * any(keys)
    height = (1.55 if columns == _COLUMNS else 2.4) * rows + top
    figure = Figure(figsize=(8.6, height))
    figure.subplots_adjust(0.06, 0.3 / height, 0.98, 1 - top / height, 0.3, 0.55)
    panels = {name: figure.add_subplot(rows, columns, n + 1) for n, name in enumerate(names)}
    for name, axes in panels.items():
        axes.set_title(name, fontsize=8)
        axes.tick_params(labelsize=7)
        axes.xaxis.set_major_locator(MaxNLocator(3))
    if any(keys):
        lines = [Line2D([], [], **_style(n)) for n in range(len(keys))]
        figure.legend(lines, keys, loc="upper center", ncols=min(len(keys), 5), frameon=False)
    return figure, panels


def _the_rest(names: Sequence[str], file: str) -> str:
    return f" The other parameters are in {file}." if len(names) > _MOST_PANELS else ""


def _distributions(replications: pd.DataFrame, summary: pd.DataFrame) -> Iterator[Plot]:
    if not len(good := replications[replications["status"] == "converged"]):
        return
    names, variants = (list(dict.fromkeys(good[key])) for key in ("parameter", "variant"))
    figure, panels = _panels(names, variants)
    truth = dict(zip(summary["parameter"], summary["truth"], strict=True))
    for name, axes in panels.items():
        rows = good[good["parameter"] == name]
        low, high = np.quantile(rows["estimate"], [0.005, 0.995])
        bins = int(np.clip(np.sqrt(len(rows) / len(variants)), 4, 20))
        edges = (
            np.histogram_bin_edges([low, high], bins)
            if high - low > 1e-9 * abs(low)
            else low + np.array([-0.5, 0.5])
        )
        for n, variant in enumerate(variants):
            if len(own := rows["estimate"][rows["variant"] == variant]):
                counts, _ = np.histogram(own.clip(edges[0], edges[-1]), edges)
                axes.stairs(counts / len(own), edges, **_style(n), linewidth=1.2)
        axes.axvline(truth[name], color="black", linestyle="--", linewidth=0.9)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
    caption = (
        "Estimates from the replications that converged. The dashed line is the truth. The outer "
        "bars include the most extreme 1%."
    )
    yield Plot("Sampling distributions", caption + _the_rest(names, "replications.csv"), figure)


def _slices(slices: pd.DataFrame, values: pd.Series) -> Iterator[Plot]:
    slices = slices if "weighting" in slices else slices.assign(simulation="", weighting="")
    names, kinds = (list(dict.fromkeys(slices[key])) for key in ("parameter", "weighting"))
    for simulation, rows in slices.groupby("simulation", sort=False):
        figure, panels = _panels(names, kinds)
        for (name, kind), line in rows.groupby(["parameter", "weighting"], sort=False):
            if name in panels:
                heights = line["criterion"] - line["criterion"].min()
                # What is left of a flat line is rounding error, which must not fill the panel.
                span = max(heights.max(), 1e-9 * line["criterion"].abs().max(), 1e-300)
                style = _style(kinds.index(kind))
                panels[name].plot(
                    line["value"],
                    heights / span if any(kinds) else heights,
                    **style,
                    linewidth=1.1,
                )
        for name, axes in panels.items():
            axes.axvline(values[name], color="black", linestyle="--", linewidth=0.7)
            axes.set_ylim(-0.05, max(axes.get_ylim()[1], 1.05))
            axes.yaxis.set_major_locator(MaxNLocator(2, integer=True))
        caption = (
            "The criterion less its least, with the other parameters held. The dashed line is the"
            " spec's value."
        )
        caption += " Each weighting's line is scaled to its own range." * any(kinds)
        title = "The criterion along each parameter" + (f": {simulation}" if simulation else "")
        yield Plot(title, caption + _the_rest(names, "slices.csv"), figure)


def _binding(binding: pd.DataFrame, moments: pd.DataFrame, estimates: pd.Series) -> Plot:
    known = moments.set_index("moment").query("se > 0").reindex(binding["moment"])
    binding = binding.assign(
        gap=(binding["model"].to_numpy() - known["data"].to_numpy()) / known["se"].to_numpy()
    )
    names = list(dict.fromkeys(binding["parameter"]))
    figure = Figure(figsize=(8.6, 2.3 * -(-min(len(names), _MOST_PANELS) // 2)), layout="tight")
    for n, name in enumerate(shown := names[:_MOST_PANELS]):
        axes = figure.add_subplot(-(-len(shown) // 2), min(len(shown), 2), n + 1, xlabel=name)
        rows = binding[binding["parameter"] == name]
        reach = rows.groupby("moment", sort=False)["gap"].agg(lambda gap: gap.max() - gap.min())
        axes.axhspan(-1.96, 1.96, color="#eeeeee")
        axes.axvline(estimates[name], color="black", linestyle="--", linewidth=0.7)
        lines = [
            axes.plot(
                *rows.loc[rows["moment"] == moment, ["value", "gap"]].to_numpy().T, **_style(k)
            )[0]
            for k, moment in enumerate(reach.nlargest(3).index)
        ]
        axes.legend(lines, map(_short, reach.nlargest(3).index), fontsize=6, frameon=False)
        axes.xaxis.set_major_locator(MaxNLocator(5))
    caption = (
        "For each parameter, the auxiliary parameters that it moves most: simulated less observed,"
        " in the data's standard errors. A steep line identifies it. The band is plus or minus"
        " 1.96, and the dashed line is the estimate."
    )
    return Plot("The binding function", caption + _the_rest(names, "binding.csv"), figure)


def _sensitivity(table: pd.DataFrame) -> Plot:
    names, moments = (list(dict.fromkeys(table[key])) for key in ("parameter", "moment"))
    grid = np.nan_to_num(table["standardized"].to_numpy().reshape(len(names), len(moments)))[
        :_MOST_PANELS
    ]
    shown = np.sort(np.argsort(-np.abs(grid).max(axis=0), kind="stable")[:_MOST_MOMENTS])
    figure = Figure(figsize=(8.6, 2.2 + 0.15 * len(shown)), layout="constrained")
    axes, reach = figure.add_subplot(), max(np.abs(grid).max(), 1e-9)
    image = axes.imshow(
        grid[:, shown].T, "RdBu_r", aspect="auto", interpolation="none", vmin=-reach, vmax=reach
    )
    axes.set_xticks(
        range(len(grid)), [_short(n) for n in names[: len(grid)]], rotation=90, fontsize=7
    )
    axes.set_yticks(range(len(shown)), [_short(moments[n]) for n in shown], fontsize=7)
    figure.colorbar(image, aspect=40)
    caption = (
        "How many standard errors an estimate moves when one moment rises by one of its own. "
        "sensitivity.csv has every pair."
    )
    return Plot("Which moments move which estimates", caption, figure)


def _short(name: str) -> str:
    return name if len(name) <= 48 else f"{name[:22]}\N{HORIZONTAL ELLIPSIS}{name[-25:]}"


def _replications(table: pd.DataFrame) -> Plot:
    figure = Figure(figsize=(8.6, 2.8), layout="tight")
    axes = figure.add_subplot(xlabel="replications", ylabel="criterion", xscale="log")
    for n, (name, rows) in enumerate(table.groupby("simulation", sort=False)):
        axes.plot(rows["replications"], rows["criterion"], marker="o", **_style(n), label=name)
    axes.set_xticks(table["replications"].unique())
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.legend(frameon=False)
    caption = "At the spec's values. Once the line is level, more simulated copies gain little."
    return Plot("The criterion against the number of replications", caption, figure)


def _race(table: pd.DataFrame) -> Plot:
    figure, least = Figure(figsize=(8.6, 3.2), layout="tight"), table["criterion"].min()
    # Gaps far below any that matters would take up the whole axis.
    floor = max(1e-7 * (table["criterion"].max() - least), 1e-300)
    for position, along in enumerate(("evaluations", "seconds")):
        axes = figure.add_subplot(1, 2, position + 1, xlabel=along, yscale="log")
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        for n, (name, rows) in enumerate(table.groupby("optimizer", sort=False)):
            gaps = np.maximum(rows["criterion"] - least, floor)
            axes.step(rows[along], gaps, where="post", **_style(n), label=name)
    figure.axes[0].set_ylabel("criterion less the best found")
    figure.axes[1].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    caption = "From one perturbed start. An evaluation with derivatives counts as 10."
    return Plot("Optimizers side by side", caption, figure)
