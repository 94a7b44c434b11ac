"""The backward pass with all periods' formulas at once, against the one that takes them singly."""

import pandas as pd
import pytest

import dynest
from dynest.solvers.grids import all_periods
from tests.savers import random_saver, seeds
from tests.specs import CONFIGS

pytestmark = pytest.mark.xdist_group("savings")


@pytest.fixture
def both_ways(monkeypatch):
    def compare(table):
        solved, rules = [], all_periods.AllPeriods.rules
        monkeypatch.setattr(
            all_periods.AllPeriods, "rules", lambda *args: solved.append(rules(*args)) or solved[-1]
        )
        at_once = table()
        assert solved
        assert all(solved)
        monkeypatch.setattr(all_periods, "LEAST_STEPS", 10**9)
        pd.testing.assert_frame_equal(at_once, table(), rtol=1e-8, atol=1e-9)

    return compare


@pytest.mark.parametrize("seed", seeds(16))
def test_random_savers_have_the_same_solution(seed, both_ways, load):
    both_ways(lambda: dynest.solve(load(random_saver(seed))).tables["solution"])


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("retirement", {}),
        ("retirement", {"parameters.taste_scale": 0.01, "parameters.windfall_sd": 0.001}),
        ("buffer_stock", {"model.define.growth": "(1.03 - period / 900) * exp(permanent)"}),
        pytest.param("labour", {}, marks=pytest.mark.slow),
    ],
)
def test_examples_have_the_same_panel(name, settings, both_ways):
    spec = dynest.load(CONFIGS / f"{name}.yaml", set={"simulation.agents": 50} | settings)
    both_ways(lambda: dynest.simulate(spec).tables["panel"])


def test_a_fault_is_named_with_its_period(refused):
    spec = random_saver(0)
    spec["model"]["choices"]["work"]["payoff"] += " + sqrt(abs(period - 4) - 0.5)"
    assert "period 4" in refused(spec, command=dynest.solve).replace(" = ", " ")
