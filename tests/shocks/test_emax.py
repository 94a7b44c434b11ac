"""Emax and choice probabilities against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import dynest
from tests.commands import solution
from tests.specs import COIN, dynamic_spec


def test_logit_values_include_eulers_constant(load):
    row = solution(
        load(COIN, model__horizon="infinite", model__discount=0.9999, parameters__a=1)
    ).iloc[0]
    assert row["value"] == pytest.approx((math.log(1 + math.e) + np.euler_gamma) / 1e-4, rel=1e-11)
    assert row["p_heads"] == pytest.approx(math.e / (1 + math.e))


@pytest.mark.parametrize(("settings", "tolerance"), [({}, 3e-3), ({"draws": 20_000}, 2e-4)])
def test_maximum_of_correlated_normals_follows_clarks_formula(settings, tolerance, load):
    spec = dynamic_spec(
        shocks={"e": {"sd": 1}, "u": {"sd": 2}},
        correlations=[["u", "e", 0.4]],
        choices={"a": {"payoff": "0.5 + e"}, "b": {"payoff": "u"}},
    )
    row, sd = solution(load(spec | {"solution": settings})).iloc[0], math.sqrt(5 - 1.6)
    share = stats.norm.cdf(0.5 / sd)
    assert row["value"] == pytest.approx(
        0.5 * share + sd * stats.norm.pdf(0.5 / sd), abs=2 * tolerance
    )
    assert row["p_a"] == pytest.approx(share, abs=4 * tolerance)


@pytest.mark.parametrize("tastes", ["none", {"logit": {"scale": 1e-9}}])
def test_availability_may_depend_on_a_normal_shock(tastes, load):
    choices = {"a": {"payoff": "5 + log(e)", "available": "e > 1"}, "b": {"payoff": 0}}
    spec = dynamic_spec(shocks={"e": {"sd": 1}}, choices=choices, taste_shocks=tastes)
    assert solution(load(spec, solution__draws=5000))["p_a"][0] == pytest.approx(
        stats.norm.sf(1), abs=1e-3
    )


CAREERS = """\
model:
  kind: dynamic
  horizon: 24
  discount: 0.9
  states:
    x: {initial: 0, next: x + a}
    y: {initial: 0, next: y + b}
  shocks: {e: {sd: 0.3}, u: {sd: 0.5}}
  choices:
    a: {payoff: exp(0.05 * x + e)}
    b: {payoff: 0.9 + 0.06 * y + u, available: y < 20}
    c: {payoff: 1.2}
"""


def test_a_large_layer_equals_a_plain_recursion_at_any_thread_count(load, monkeypatch):
    """Its last layers look up next period's values, and threads share their states."""
    monkeypatch.setattr("dynest.shocks.monte_carlo_emax._WORK_FOR_A_THREAD", 100)
    spec = load(CAREERS, solution__quadrature=9)
    one, three = (dynest.solve(spec, threads=n).tables["solution"] for n in (1, 3))
    assert one.equals(three)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    e, u, weights = 0.3 * nodes[:, None], 0.5 * nodes, np.outer(weights, weights) / (2 * np.pi)
    (x, y), values = np.indices((25, 25))[..., None, None], np.zeros((25, 25))
    for _ in range(24):
        ahead = 0.9 * np.pad(values, (0, 1))[..., None, None]
        a = np.exp(0.05 * x + e) + ahead[1:, :-1]
        b = np.where(y < 20, 0.9 + 0.06 * y + u + ahead[:-1, 1:], -np.inf)
        values = (np.maximum(np.maximum(a, b), 1.2 + ahead[:-1, :-1]) * weights).sum(axis=(2, 3))
    assert one["value"][0] == pytest.approx(values[0, 0], rel=1e-13)
