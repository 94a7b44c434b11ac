"""Working on a panel in blocks changes no result."""

import numpy as np
import pandas as pd
import pytest

import dynest
from dynest.likelihood import records
from dynest.numerics.grouping import group_long_rows
from dynest.panel import blockwise, panel
from dynest.simulation import choices
from dynest.studies.fit import cells
from tests.specs import CONFIGS, WORK


@pytest.mark.parametrize("name", ["work", "bus", "bus_types", "blanks"])
def test_blocks_of_rows_and_of_agents_give_the_same_results(name, load, monkeypatch):
    text = WORK if name == "work" else (CONFIGS / "bus.yaml").read_text()
    if name == "bus_types":
        text = text.replace(
            "  states:", "  traits: {kind: {values: [0, 1], latent: true}}\n  states:"
        )
        text = text.replace("payoff: -RC", "payoff: 6 * kind - RC")
    sizes = {"simulation__agents": 150} | ({} if name == "work" else {"simulation__periods": 30})
    data = dynest.simulate(load(text, **sizes)).tables["panel"]
    data = data[data["period"] >= data["id"] % 3 * (name != "bus_types")].sample(
        frac=1, random_state=0
    )
    if name == "blanks":
        data = data.assign(choice=data["choice"].mask(np.arange(len(data)) % 7 == 0))[50:]
    spec = load(
        text, data, estimator={"method": "ml", "optimizer": "auto" if name == "bus" else "none"}
    )
    whole = dynest.estimate(spec)
    for module in (blockwise, panel, records):
        monkeypatch.setattr(module, "ROWS_AT_ONCE", 333)
    monkeypatch.setattr(records, "_LONG_PANEL", 0)
    monkeypatch.setattr(cells, "_SMALL", 900)
    monkeypatch.setattr(choices, "_FEWEST_AGENTS", 1)
    monkeypatch.setattr(choices, "_MOST_AGENTS", 2000)
    divided, alone = dynest.estimate(spec, threads=2), dynest.estimate(spec, threads=1)
    assert divided.warnings == whole.warnings and "fit_tests" in whole.tables
    assert divided.summary["loglik"] == pytest.approx(whole.summary["loglik"], rel=1e-12)
    for key, table in whole.tables.items():
        pd.testing.assert_frame_equal(divided.tables[key], table, rtol=1e-6)
        pd.testing.assert_frame_equal(divided.tables[key], alone.tables[key], check_exact=True)


@pytest.mark.parametrize("seed", range(3))
def test_rows_are_grouped_across_blocks_as_by_sorting(seed, monkeypatch):
    monkeypatch.setattr(blockwise, "ROWS_AT_ONCE", 7)
    table = np.random.default_rng(seed).choice([np.nan, -1, 0, 0.5, 1e17], (2, 200))
    first, groups = group_long_rows(lambda rows: table[:, rows], 200)
    _, *expected = np.unique(np.nan_to_num(table, nan=-9), True, True, axis=1)
    assert [first.tolist(), groups.tolist()] == [x.ravel().tolist() for x in expected]
