"""Runs that earlier versions saved still open, and their specs give the same estimates."""

import json
from pathlib import Path

import pytest

import dynest

RUNS = sorted((Path(__file__).parent / "releases").iterdir())


@pytest.mark.parametrize("run", RUNS, ids=lambda run: run.name)
def test_a_saved_run_opens_whole(run, tmp_path):
    then = json.loads((run / "results.json").read_text())["parameters"]
    spec = dynest.load(run / "estimated.yaml", from_run=run)
    free = spec.parameters.free
    errors = [entry["se"] for entry in then.values() if not entry["fixed"]]
    assert spec.covariance.diagonal()[free] ** 0.5 == pytest.approx(errors)

    dynest.save(dynest.estimate(spec), tmp_path)
    table = dynest.compare([run, tmp_path]).table.set_index(["statistic", "parameter"])
    for name, entry in then.items():
        old, new = table.loc["estimate", name]
        assert old == entry["estimate"]
        assert new == pytest.approx(old, abs=0.05 * (entry["se"] or 0))
