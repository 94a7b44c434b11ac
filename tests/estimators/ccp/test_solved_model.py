import pandas as pd
import pytest

import dynest
from dynest.estimators.ccp import estimate
from tests.specs import CONFIGS


@pytest.mark.parametrize("method", ["ccp_qml", "npl"])
def test_solving_beside_the_errors_changes_no_result(method, load, monkeypatch):
    text = (CONFIGS / "bus.yaml").read_text()
    data = dynest.simulate(load(text, simulation={"agents": 600, "periods": 60})).tables["panel"]
    spec = load(text, data, estimator={"method": method, "first_stage": {"logit": ["mileage"]}})
    in_turn = dynest.estimate(spec)
    monkeypatch.setattr(estimate, "_MANY_STATES", 0)
    at_once, alone = (dynest.estimate(spec, threads=count) for count in (2, 1))
    assert set(at_once.warnings) == set(in_turn.warnings) and "fit_tests" in in_turn.tables
    for key, table in in_turn.tables.items():
        pd.testing.assert_frame_equal(at_once.tables[key], table, rtol=1e-6)
        pd.testing.assert_frame_equal(at_once.tables[key], alone.tables[key], check_exact=True)
