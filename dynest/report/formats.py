"""Numbers and headline facts as every kind of report shows them."""

import math
from collections.abc import Iterator

import pandas as pd

from dynest.results import Results

PARAMETER_HEADINGS = ("Parameter", "Estimate", "Std. error", "95% from", "95% to")
_FACTS = {
    "method": "Method",
    "loglik": "Log likelihood",
    "n_agents": "Agents",
    "n_observations": "Observations",
    "n_states": "States",
    "standard_errors": "Standard errors",
}


def number(value: float) -> str:
    if math.isnan(value):
        return ""
    size = abs(value)
    if size >= 1e9 or 0 < size < 1e-6:
        return f"{value:.3e}"
    decimals = (
        1 if size >= 1e4 else 4 if size >= 0.01 or size == 0 else 2 - math.floor(math.log10(size))
    )
    return f"{value:.{decimals}f}"


def facts(results: Results) -> Iterator[tuple[str, str]]:
    yield "Status", results.status.replace("_", " ")
    for key, title in _FACTS.items():
        if isinstance(value := results.summary.get(key), str):
            yield title, value
        elif value is not None:
            yield title, f"{value:,}" if isinstance(value, int) else f"{value:.3f}"


def parameter_rows(results: Results) -> Iterator[tuple[str, ...]]:
    convergence = results.summary.get("convergence", {})
    notes = {
        **dict.fromkeys(convergence.get("on_bound", ()), "on bound"),
        **dict.fromkeys(convergence.get("unidentified", ()), "not identified"),
    }
    for name, row in results.parameters.iterrows():
        error = "fixed" if row["fixed"] else notes.get(name, number(row["se"]))
        yield name, number(row["estimate"]), error, number(row["lower_95"]), number(row["upper_95"])


def choice_shares(results: Results) -> pd.DataFrame | None:
    """Simulated shares, (period, choice), with a column also for a choice that nobody takes."""
    panel, choices = results.tables.get("panel"), list(results.spec.document.model.choices)
    if panel is None or not choices:
        return None
    counts = panel.groupby(["period", "choice"]).size().unstack(fill_value=0)
    counts.columns = [name if isinstance(name, str) else f"{name:.12g}" for name in counts.columns]
    return counts.reindex(columns=choices, fill_value=0).div(counts.sum(axis=1), axis=0)


def preview(table: pd.DataFrame, most: int) -> tuple[list[str], list[list[str]]]:
    """Headings and up to `most` rows, evenly spread, as text."""
    step = max(1, math.ceil(len(table) / most))
    columns = [
        [
            f"{x:.4f}" if isinstance(x, float) else "" if x is None else str(x)
            for x in column.iloc[::step]
        ]
        for _, column in table.items()
    ]
    return [str(name) for name in table.columns], [list(row) for row in zip(*columns, strict=True)]
