"""The compiled mean over GHK's draws gives what NumPy and SciPy do."""

from unittest import mock

import numpy as np
import pytest
from scipy import special

import dynest
from dynest.formula.evaluate import evaluate
from dynest.formula.expr import apply, variable
from dynest.formula.tape import Tape
from dynest.likelihood import by_case
from dynest.likelihood.mean_over_draws import LogMeanOverDraws
from dynest.runtime.journal import Journal
from tests.derivatives import assert_exact_gradient
from tests.likelihood.test_ghk import PROBIT, ROY, TYPED
from tests.random_models import random_spec

pytestmark = pytest.mark.usefixtures("small_studies", "numerical")

SIZES = np.concatenate([np.geomspace(1e-12, 1e4, 400), np.linspace(0, 9, 181), [np.inf, np.nan]])
NUMBERS = np.concatenate([SIZES, -SIZES])
X, Y, DRAW = variable("x"), variable("y"), variable("draw")


def compiled(expr, draws=(0.0,), weights=(1.0,)):
    draws, names = {"draw": np.array(draws)}, (["x"], [])
    return LogMeanOverDraws(expr, draws, np.array(weights), names, Journal())


def cases(numbers):
    return np.reshape(numbers, (-1, 1, 1))


def assert_as_in_arrays(expr, bindings, **tolerances):
    """With one draw the log mean is the expression, and minus infinity where that is undefined."""
    expected = evaluate(expr, {**bindings, "draw": np.float64(0)})
    expected = np.where(expected > -1e300, expected, -np.inf)
    np.testing.assert_allclose(compiled(expr)(bindings)[0], expected, **tolerances)


@pytest.mark.parametrize(
    "op",
    "neg exp log sqrt abs floor ceil not logistic normcdf log_normcdf norminv_exp".split(),  # noqa: SIM905
)
def test_each_function_is_right_far_into_its_tails(op):
    extremes = [1e-310, 1e300, -5e7] if op in ("log", "log_normcdf", "norminv_exp") else []
    bindings = {"x": cases([*NUMBERS, *extremes])}
    assert_as_in_arrays(apply(op, X + DRAW), bindings, rtol=2e-13, atol=3e-14)


@pytest.mark.parametrize(
    "op",
    "add sub mul scale div pow min max lt le gt ge eq ne and or where index".split(),  # noqa: SIM905
)
def test_each_operation_treats_undefined_numbers_alike(op):
    x, y = np.meshgrid(*[[-2.5, 0, 1, 2, 0.3, np.nan, np.inf]] * 2)
    more = [Y * 3] if op in ("where", "index") else []
    expr = apply(op, X + DRAW, Y, *more)
    assert_as_in_arrays(expr, {"x": cases(x), "y": cases(y)}, rtol=1e-14)


def test_an_operation_that_the_loop_lacks_is_left_to_numpy():
    assert not Tape.takes("norminv")
    assert not LogMeanOverDraws.takes(apply("norminv", X * DRAW), ["draw"])
    assert LogMeanOverDraws.takes(apply("norminv", X) * DRAW, ["draw"])


def test_the_mean_and_its_derivative_have_a_closed_form():
    """E exp(x e) = exp(x^2 / 2), here far below the smallest number."""
    draws, weights = special.roots_hermitenorm(40)
    mean, x = compiled(X * DRAW - 5000, draws, weights / weights.sum()), np.linspace(-2, 2, 9)
    (logs,), back = mean.pullback({"x": cases(x)})
    np.testing.assert_allclose(logs.ravel(), x**2 / 2 - 5000, rtol=1e-15)
    np.testing.assert_allclose(back([np.ones((9, 1, 1))], 9)[0][:, 0], x, atol=1e-11)


MODELS = {
    "probit": PROBIT,
    "roy": ROY,
    "types": TYPED,
    **{f"random {seed}": random_spec(seed) for seed in (3, 7)},
}


@pytest.mark.parametrize("name", MODELS)
def test_likelihoods_and_gradients_are_those_in_arrays(name, load, loglik, monkeypatch):
    spec, settings = MODELS[name], {"simulation__agents": 40, "solution__draws": 50}
    if name.startswith("random"):
        payoff = spec["model"]["choices"]["b"]["payoff"]
        monotone = payoff.replace("log(1 + exp(d + x * e))", "exp(d + x * e / 4)")
        settings["model__choices__b__payoff"] = monotone
    panel = dynest.simulate(load(spec, **settings)).tables["panel"]
    expected = loglik(spec, panel, **settings)
    monkeypatch.setattr(by_case, "_LEAST_COMPILED_CELLS", 0)
    means = LogMeanOverDraws._means
    with mock.patch.object(LogMeanOverDraws, "_means", autospec=True, side_effect=means) as loop:
        assert loglik(spec, panel, **settings) == pytest.approx(expected, rel=1e-12)
    assert loop.called
    assert_exact_gradient(load(spec, panel, **settings), step=1e-6)
