"""The exact Jacobian of a dynamic model's smoothed moments, against finite differences."""

import numpy as np
import pytest

import dynest
from dynest.api.run import running
from dynest.estimators.smm.estimate import build_criterion
from dynest.optimize.coordinates import Coordinates
from tests.derivatives import central_differences
from tests.random_models import random_spec

SMM = {"method": "smm", "optimizer": "none", "bootstrap": 10, "replications": 2}
EARNERS = {
    "model": {
        "kind": "dynamic",
        "horizon": 5,
        "taste_shocks": "logit",
        "discount": "beta",
        "traits": {"able": {"values": [0, 1], "latent": True, "probs": ["1 - share", "share"]}},
        "states": {"exper": {"initial": 0, "next": "exper + work * kept"}},
        "events": {"kept": {"values": [0, 1], "probs": ["loss", "1 - loss"]}},
        "shocks": {"e": {"sd": "spread"}},
        "choices": {
            "work": {"payoff": "exp(0.2 * able + slope * exper + e)"},
            "home": {"payoff": "b"},
        },
        "outcomes": {"wage": {"value": "exp(0.2 * able + slope * exper + e)", "when": "work"}},
    },
    "parameters": {"beta": 0.8, "share": 0.4, "loss": 0.2, "spread": 0.3, "slope": 0.1, "b": 1.4},
    "solution": {"quadrature": 5},
    "simulation": {"agents": 150},
}
OF_WAGES = [
    {"transitions": "choice"},
    {"mean": "log(wage)", "by": "period"},
    {"mean": "sqrt(exper) * wage"},
    {"sd": "wage - lag(wage, 2)"},
    {"quantiles": "wage", "at": [0.2, 0.5]},
    {"correlation": ["lead(wage)", "lag(wage)"]},
    {"ols": "log(wage)", "regressors": ["exper", "lag(wage)"], "residual_sd": True},
    {"probit": "work", "regressors": ["lag(wage)", "period"]},
]


def jacobians(spec):
    """The one that the search uses, that by differences, and whether the first is exact."""
    with running(spec, None, None) as run:
        criterion = build_criterion(run.spec, run.model, run.panel(), run.journal)
        values, exact = run.model.parameters.values, criterion.simulated.jacobian
        axes = Coordinates(run.model.parameters, values)
        criterion.agent_weights = criterion.agent_weights * (
            1 + np.arange(len(run.panel().ids)) % 3
        )
        used = criterion.derivatives(values).squares.of_moments @ axes.jacobian(axes.start)
        numeric = central_differences(lambda x: criterion.moments(axes.values(x)), axes.start, 1e-6)
        return used, numeric.T, bool(exact and exact(values, criterion.agent_weights))


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, 8, *(pytest.param(n, marks=pytest.mark.slow) for n in range(9, 36))]
)
def test_random_models_have_exact_derivatives(seed, load):
    spec = random_spec(seed)
    spec["simulation"]["agents"] = 150
    smoothing = {"logistic": 0.3} if spec["model"]["taste_shocks"] == "none" else "integrate"
    entries = [{"shares": "choice", "by": "period"}, {"mean": "x * lag(a)"}, {"sd": "lead(x) + b"}]
    data = dynest.simulate(load(spec)).tables["panel"]
    settings = {"moments": entries, "estimator": SMM | {"smoothing": smoothing}}
    used, numeric, is_exact = jacobians(load(spec, data, **settings))
    assert is_exact
    np.testing.assert_allclose(used, numeric, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        {"smoothing": "integrate"},
        {"smoothing": {"logistic": 0.4}},
        {"smoothing": "integrate", "method": "indirect", "criterion": "score"},
    ],
)
def test_moving_outcomes_have_exact_derivatives_across_gaps(estimator, load):
    data = dynest.simulate(load(EARNERS)).tables["panel"]
    data = data[(data.index % 11 != 3) & ((data["id"] % 7 != 0) | (data["period"] < 3))]
    spec = load(EARNERS, data, moments=OF_WAGES, estimator=SMM | estimator)
    used, numeric, is_exact = jacobians(spec)
    assert is_exact
    np.testing.assert_allclose(used, numeric, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("most", "expected"), [(1e9, "exact"), (0, "differences")])
def test_results_say_which_jacobian_was_used(most, expected, load, monkeypatch):
    monkeypatch.setattr("dynest.simulation.replicates._MOST_DERIVATIVE_BYTES", most)
    data = dynest.simulate(load(EARNERS)).tables["panel"]
    results = dynest.estimate(load(EARNERS, data, moments=OF_WAGES[:3], estimator=SMM))
    assert results.summary["jacobian"] == expected


@pytest.mark.parametrize("name", ["loss", "share"])
def test_a_probability_of_zero_is_differenced(name, load):
    data = dynest.simulate(load(EARNERS)).tables["panel"]
    settings = {f"parameters__{name}": {"value": 0, "lower": 0, "upper": 1}}
    spec = load(EARNERS, data, moments=OF_WAGES[:3], estimator=SMM, **settings)
    with running(spec, None, None) as run:
        criterion = build_criterion(run.spec, run.model, run.panel(), run.journal)
        values = run.model.parameters.values
        assert criterion.simulated.jacobian(values, criterion.agent_weights) is None
        assert criterion.derivatives(values).squares.of_moments.any(axis=0).all()
