"""Draw the manual's chart from what `make bench` printed.

    python -m benchmarks.chart docs/figures/speed.png RUN.md [RUN.md ...]

With several runs, each bar is the worst of them.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

TASKS = {
    ("Solve the careers model", "respy"): "Solve Keane and Wolpin (1994), against respy",
    ("Solve the 1997 careers model", "respy"): "Solve Keane and Wolpin (1997), against respy",
    ("Its likelihood", "respy"): "One likelihood of that model, against respy",
    ("Fit the bus model, in process", "ruspy"): "Fit Rust (1987) in Python, against ruspy",
    ("The whole command, warm cache", "a ruspy script"): "The same as a command, with its report",
    ("Fit the bus model, in process", "econirl"): "Fit Rust (1987) in Python, against econirl",
    ("Solve it to 0.1%", "econ-ark"): "Solve a savings model, against econ-ark",
    ("A conditional logit, a million rows by 20 regressors", "xlogit"): (
        "Estimate a conditional logit, against xlogit"
    ),
    ("A mixed logit, 12,000 rows by 6 random coefficients", "xlogit"): (
        "Estimate a mixed logit, against xlogit"
    ),
}


def worst_ratios(runs: list[Path]) -> dict[str, float]:
    lines = (line for run in runs for line in run.read_text().splitlines() if line.startswith("|"))
    rows = [[cell.strip() for cell in line.split("|")[1:]] for line in lines]
    found = {x: [float(row[4]) for row in rows if tuple(row[:2]) == k] for k, x in TASKS.items()}
    return {title: min(ratios) for title, ratios in found.items() if ratios}


def main() -> None:
    target, *runs = map(Path, sys.argv[1:])
    ratios = worst_ratios(runs)
    figure = Figure(figsize=(8, 0.8 + 0.36 * len(ratios)), layout="tight")
    axes = figure.add_subplot(xscale="log", xlabel="the peer's time divided by dynest's")
    bars = axes.barh([*ratios], [x - 1 for x in ratios.values()], 0.6, left=1, color="#0072b2")
    axes.bar_label(bars, [f"{float(f'{x:.2g}'):g}" for x in ratios.values()], padding=3)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlim(min(1, *ratios.values()), 1.6 * max(ratios.values()))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(target, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
