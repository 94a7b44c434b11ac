"""`results.json`: write it, and read the parameter values of an earlier run."""

import csv
import io
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dynest.arrays import Floats
from dynest.faults import Place, refusal
from dynest.results import RESULTS_FORMAT, Results
from dynest.runtime.files import decode, read_bytes
from dynest.version import __version__

RECORD = "results.json"


def record_text(results: Results, files: list[str], report_seconds: float) -> str:
    timing = {**results.timing, "report": report_seconds}
    timing["total"] = timing.pop("total") + report_seconds
    record = {
        "format": RESULTS_FORMAT,
        "version": __version__,
        "command": results.command,
        "status": results.status,
        "name": results.spec.title,
        "seed": results.spec.document.seed,
        **results.summary,
        "parameters": results.parameters.to_dict(orient="index"),
        "warnings": results.warnings,
        "timing": timing,
        **results.provenance,
        "files": files,
    }
    return json.dumps(_strict(record), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_record(run: Path) -> dict[str, Any]:
    """`run` is a results folder or its `results.json`."""
    path = run if run.is_file() else run / RECORD
    try:
        record = json.loads(read_bytes(path, "record of a run"))
        newer = record["format"] > RESULTS_FORMAT
    except (ValueError, KeyError, TypeError, RecursionError):
        raise refusal("this is not a results.json that dynest wrote", Place(str(path))) from None
    if newer:
        raise refusal(
            "a later version of dynest wrote this run", Place(str(path)), "Upgrade dynest."
        )
    return record


def parameter_values(record: Mapping[str, Any], run: Path) -> dict[str, float]:
    try:
        return {name: float(entry["estimate"]) for name, entry in record["parameters"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise refusal("the run's parameter values are damaged", Place(str(run))) from None


def read_equilibrium(record: Mapping[str, Any], run: Path) -> str | None:
    """The text of the table of choice probabilities, if the run estimated a game."""
    if "equilibrium.csv" not in (record.get("files") or ()):
        return None
    path = (run.parent if run.is_file() else run) / "equilibrium.csv"
    return decode(read_bytes(path, "run's equilibrium"), path)[0]


def read_covariance(record: Mapping[str, Any], run: Path, names: list[str | None]) -> Floats | None:
    """The run's covariance over these parameters, with 0 where it has none."""
    path = (run.parent if run.is_file() else run) / "covariance.csv"
    if "covariance.csv" not in (record.get("files") or ()) or not path.is_file():
        return None
    try:
        header, *rows = csv.reader(io.StringIO(read_bytes(path, "covariance").decode()))
        cells = {
            (row[0], name): float(x or 0)
            for row in rows
            for name, x in zip(header[1:], row[1:], strict=True)
        }
    except (ValueError, IndexError):
        raise refusal("the run's covariance is damaged", Place(str(path))) from None
    return np.array(
        [[cells.get((str(a), str(b)), 0.0) if a and b else 0.0 for b in names] for a in names]
    )
