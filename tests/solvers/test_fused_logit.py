"""The compiled logit Bellman operator gives what the one in arrays does."""

import numpy as np
import pandas as pd
import pytest

import dynest
from dynest.runtime.journal import Journal
from dynest.runtime.threads import numerical_work
from dynest.shocks import logit_kernel
from dynest.shocks.shared_terms import SharedTerms
from dynest.solvers import fused_logit
from dynest.statespace import distinct_payoffs
from tests.derivatives import assert_exact_gradient
from tests.random_models import random_spec

MODEL = """\
model:
  kind: dynamic
  horizon: 6
  discount: 0.9
  traits: {big: {values: [0, 1]}}
  states:
    wear: {values: 0..9, initial: 0, next: "where(renew, 0, min(max(wear + 1 - 2 * mend, 0), 9))"}
  choices:
    keep: {payoff: -a * wear^1.5 * (1 + big)}
    mend: {payoff: -exp(b * sqrt(wear)), available: wear > 1}
    renew: {payoff: -c}
  taste_shocks: logit
parameters: {a: 0.2, b: 0.3, c: 2, d: 0.7}
simulation: {agents: 60, periods: 6}
"""
EVENT = {
    "model__events": {"use": {"values": [0, 1], "probs": ["1 - d * keep", "d * keep"]}},
    "model__states__wear__next": "where(renew, 0, min(max(wear + use - mend, 0), 9))",
}
VARIANTS = {
    "age": {"model__choices__renew__payoff": "-c - d * period / 5"},
    "wide": {"model__choices__renew__payoff": "-c - d * big - 900 * (wear == 1)"},
    "scale": {"model__taste_shocks": {"logit": {"scale": "d"}}},
    "nested": {
        "model__taste_shocks": {
            "nested_logit": {"nests": {"pay": {"choices": ["mend", "renew"], "sigma": "d"}}}
        }
    },
    "discount": {"model__discount": "d + 0.1 * big"},
    "event": EVENT,
}


@pytest.fixture
def fuse(monkeypatch):
    """Then it gives the number of passes of the compiled loop."""

    def start():
        calls, call = [], logit_kernel.LogitKernel.__call__
        for name in ("_LEAST_WORK", "_LEAST_CELLS", "_STEPS_OF_A_FIXED_POINT"):
            monkeypatch.setattr(fused_logit, name, 1)
        monkeypatch.setattr(distinct_payoffs, "_MOST_NUMBERS_A_CELL", 100)
        monkeypatch.setattr(logit_kernel, "_CELLS_FOR_EACH_FACTOR", 0)
        monkeypatch.setattr(
            logit_kernel.LogitKernel, "__call__", lambda *x: calls.append(1) or call(*x)
        )
        return calls

    return start


@pytest.mark.xdist_group("fused")
@pytest.mark.parametrize(
    ("variant", "horizon"),
    [(name, 6) for name in VARIANTS] + [(name, "infinite") for name in [*VARIANTS][1:]],
)
def test_values_and_derivatives(load, fuse, variant, horizon):
    spec = load(MODEL, model__horizon=horizon, **VARIANTS[variant])
    expected, panel = dynest.solve(spec).tables["solution"], dynest.simulate(spec).tables["panel"]
    calls = fuse()
    pd.testing.assert_frame_equal(dynest.solve(spec).tables["solution"], expected, rtol=1e-11)
    assert calls
    assert_exact_gradient(load(MODEL, panel, model__horizon=horizon, **VARIANTS[variant]))


@pytest.mark.xdist_group("fused")
def test_an_undefined_payoff_is_still_named(refused, fuse):
    fuse()
    message = refused(MODEL, None, dynest.solve, model__choices__mend__payoff="b * log(3 - wear)")
    assert "the payoff of 'mend' is NaN or infinite" in message


@pytest.mark.xdist_group("fused")
def test_the_loop_has_the_same_bits_at_any_thread_count(monkeypatch):
    monkeypatch.setattr(logit_kernel, "_CELLS_AT_ONCE", 1)
    random, found = np.random.default_rng(0), []
    index, values = random.integers(50, size=(2, 3, 2000), dtype=np.uint32), random.normal(size=50)
    tables = [logit_kernel.LookedUp(own, values) for own in index]
    kernel = logit_kernel.LogitKernel(np.zeros(3, dtype=np.int64), Journal())
    for threads in (1, 3):
        with numerical_work(threads):
            found.append(kernel(*tables, np.full(2000, 0.5), np.ones(1)).values)
    np.testing.assert_array_equal(*found)
    plain = np.log(np.exp(values[index[0]] + 0.5 * values[index[1]]).sum(axis=0))
    np.testing.assert_allclose(found[0], plain, atol=1e-13)


PLACES = """\
model:
  kind: dynamic
  horizon: 5
  discount: 0.9
  states:
    here: {values: 0..11, initial: {values: 0..11}, next: to}
    before: {values: 0..11, initial: 0, next: "where(to == here, before, here)"}
  decisions: {to: 0..11}
  available: abs(to - here) < 9
  payoff: wage * to - (to != here) * (cost * sqrt(abs(to - here)) - back * (to == before))
  taste_shocks: {logit: {scale: 0.8}}
parameters: {wage: 0.1, cost: 1, back: 0.7}
simulation: {agents: 60}
"""


@pytest.mark.xdist_group("fused")
@pytest.mark.parametrize(("wage", "back"), [(0.1, 0.7), (6, -30)], ids=["mild", "cancelling"])
def test_states_that_share_most_terms(load, fuse, monkeypatch, wage, back):
    """In the second case one shared term is nearly the whole sum, and some states lack it."""
    settings = {"parameters__wage": wage, "parameters__back": back}
    spec, calls, emax = load(PLACES, **settings), [], SharedTerms.emax
    expected, panel = dynest.solve(spec).tables["solution"], dynest.simulate(spec).tables["panel"]
    fuse()
    monkeypatch.setattr(SharedTerms, "emax", lambda *x: calls.append(1) or emax(*x))
    pd.testing.assert_frame_equal(dynest.solve(spec).tables["solution"], expected, rtol=1e-12)
    assert calls
    reversed_, spread = [], SharedTerms.spread
    monkeypatch.setattr(SharedTerms, "spread", lambda *x: reversed_.append(1) or spread(*x))
    assert_exact_gradient(load(PLACES, panel, **settings))
    assert reversed_


@pytest.mark.slow
@pytest.mark.parametrize("seed", [n for n in range(120) if n % 4 < 2])
def test_random_models(load, fuse, seed):
    spec = random_spec(seed)
    expected = dynest.solve(load(spec)).tables["solution"]
    panel = dynest.simulate(load(spec)).tables["panel"]
    fuse()
    found = dynest.solve(load(spec)).tables["solution"]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-10, atol=1e-12)
    assert_exact_gradient(load(spec, panel))
