import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import dynest
from dynest.api.run import running
from dynest.estimators.smm.estimate import build_criterion
from tests.derivatives import central_differences
from tests.random_models import random_spec
from tests.specs import TREE, WAGES, WORK

SMM = {"method": "smm", "optimizer": "none", "bootstrap": 20, "replications": 3}


@pytest.fixture
def table(load):
    def moments(spec, data, entries, estimator=(), **settings):
        results = dynest.estimate(
            load(spec, data, moments=entries, estimator=SMM | dict(estimator), **settings)
        )
        return results.tables["moments"].set_index("moment")

    return moments


@pytest.fixture
def wages(load):
    data = dynest.simulate(load(WAGES, simulation__agents=300)).tables["panel"].drop(index=[8, 21])
    data["work"] = (data["choice"] == "work") * 1.0
    before = data.assign(period=data["period"] + 1)[["id", "period", "wage", "work", "choice"]]
    return data.merge(before, "left", ["id", "period"], suffixes=("", "_before"))


def binary_fit(y, x, cdf):
    design = np.c_[np.ones(len(y)), x]
    return optimize.minimize(
        lambda b: -np.log(cdf((2 * y - 1) * (design @ b))).sum(),
        np.zeros(design.shape[1]),
        tol=1e-9,
    ).x


def test_data_moments_equal_pandas(wages, table):
    entries = [
        {"shares": "choice", "by": "period"},
        {"transitions": "choice"},
        {"mean": "log(wage)", "by": ["period", "exper > 0"]},
        {"sd": "wage", "where": "period < 3", "name": "early"},
        {"variance": "lead(wage)"},
        {"quantiles": "wage", "at": [0.1, 0.5]},
        {"correlation": ["wage", "lag(wage)"]},
        {"covariance": ["wage", "exper", "period"]},
        {"ols": "log(wage)", "regressors": ["exper", "period"], "residual_sd": True},
        {"probit": "work", "regressors": ["lag(work)", "period"]},
        {"logit": "work", "regressors": "exper"},
    ]
    found, paid, later = (
        table(WAGES, wages, entries)["data"],
        wages.dropna(subset="wage"),
        wages.dropna(subset="work_before"),
    )
    design = np.c_[np.ones(len(paid)), paid[["exper", "period"]]]
    coefficients, (squares,), *_ = np.linalg.lstsq(design, np.log(paid["wage"]))
    expected = {
        "shares(choice)[work] | period = 2": wages.query("period == 2")["work"].mean(),
        "transitions(choice)[home] | lag(choice) = work": (
            1 - wages.query("work_before == 1")["work"].mean()
        ),
        "mean(log(wage)) | period = 3, exper > 0 = 1": (
            np.log(paid.query("period == 3 and exper > 0")["wage"]).mean()
        ),
        "early": wages.query("period < 3")["wage"].std(),
        "variance(lead(wage))": later["wage"].var(),
        "quantiles(wage)[0.1]": wages["wage"].quantile(0.1),
        "correlation(wage, lag(wage))": wages["wage"].corr(wages["wage_before"]),
        "covariance(wage, exper, period)[exper, period]": paid["exper"].cov(paid["period"]),
        "ols(log(wage))[1]": coefficients[0],
        "ols(log(wage))[period]": coefficients[2],
        "ols(log(wage))[residual sd]": np.sqrt(squares / (len(paid) - 3)),
        "probit(work)[lag(work)]": binary_fit(
            later["work"], later[["work_before", "period"]], special.ndtr
        )[1],
        "logit(work)[exper]": binary_fit(wages["work"], wages["exper"], special.expit)[1],
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)


def test_weights_enter_both_sides(wages, table):
    entries, weights = (
        [{"mean": "exper", "where": "period == 0"}, {"mean": "work"}],
        1 + 9 * (wages["id"] % 2),
    )
    late = wages.assign(exper=wages["exper"] + 5 * (wages["id"] % 2))
    found = table(WAGES, late, entries, data__weight="1 + 9 * (id - 2 * floor(id / 2))")
    assert found.iloc[0][["data", "model"]].tolist() == pytest.approx([50 / 11] * 2)
    assert found.iloc[1]["data"] == pytest.approx(np.average(wages["work"], weights=weights))


def test_the_bootstrap_gives_the_standard_error_of_a_clustered_mean(load, table):
    data = dynest.simulate(load(WAGES)).tables["panel"]
    by_agent = (data["choice"] == "work").groupby(data["id"]).mean()
    found = table(WAGES, data, [{"mean": "work"}], {"bootstrap": 3000}).iloc[0]
    assert found["se"] == pytest.approx(by_agent.sem(), rel=0.04)
    assert found["t"] == pytest.approx((found["data"] - found["model"]) / found["se"])


@pytest.mark.parametrize("smoothing", ["none", "integrate", {"logistic": 0.1}])
def test_copies_have_the_datas_lengths_gaps_and_blanks(smoothing, load, table):
    settings = {"model__taste_shocks": "logit"}
    data = dynest.simulate(load(WAGES, **settings)).tables["panel"]
    data = data.query("not (id < 200 and period > 3) and not (id > 400 and period == 2)").copy()
    data.loc[data["id"] < 100, "choice"] = None
    data.loc[::2, "wage"] = np.nan
    entries = [
        {"mean": "period"},
        {"mean": "choice == missing"},
        {"mean": "lag(lag(exper)) == missing"},
    ]
    entries += [{"mean": "wage == missing", "where": "work"}]
    found = table(WAGES, data, entries, {"smoothing": smoothing, "replications": 10}, **settings)
    np.testing.assert_allclose(found["model"][:3], found["data"][:3], atol=1e-6)
    assert found["model"].iloc[3] == pytest.approx(found["data"].iloc[3], abs=0.03)


def test_integrating_a_dynamic_model_is_exact(load, table):
    data = dynest.simulate(load(WORK)).tables["panel"]
    chance = dynest.solve(load(WORK)).tables["solution"].set_index(["period", "exper"])["p_work"]
    entries = [
        {"mean": "lag(work) * lead(work)", "where": "period == 1"},
        {"transitions": "choice", "where": "period == 1"},
    ]
    found = table(WORK, data, entries)["model"]
    assert found.iloc[0] == pytest.approx(
        chance[0, 0] * (chance[1, 1] * chance[2, 2] + (1 - chance[1, 1]) * chance[2, 1])
    )
    assert found[
        "transitions(choice where period == 1)[work] | lag(choice) = home"
    ] == pytest.approx(chance[1, 0])


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 12))]
)
def test_every_smoothing_measures_the_same_thing_in_random_models(seed, load, table):
    spec = random_spec(seed) | {"solution": {}}
    spec["simulation"]["agents"] = 1500
    data = dynest.simulate(load(spec)).tables["panel"]
    entries = [{"shares": "choice", "by": "period"}, {"mean": "x * lag(a)"}, {"sd": "lead(x)"}]
    for smoothing in [
        "none",
        {"logistic": 0.05},
        *["integrate"] * (spec["model"]["taste_shocks"] != "none"),
    ]:
        assert (
            table(
                spec, data, entries, {"smoothing": smoothing, "bootstrap": 100, "replications": 2}
            )["t"]
            .abs()
            .max()
            < 4.5
        )


def test_a_state_that_the_data_never_show_is_simulated(load, table):
    model = {
        "kind": "dynamic",
        "horizon": 4,
        "states": {"z": {"ar1": {"rho": 0.8, "sd": 0.6, "points": 5}}},
        "outcomes": {"y": "2 * z"},
    }
    data = dynest.simulate(load({"model": model})).tables["panel"].drop(columns="z")
    found = table({"model": model}, data, [{"sd": "y"}, {"correlation": ["y", "lag(y)"]}])
    assert found["model"].tolist() == pytest.approx([2, 0.8])


ALL_KINDS = [
    {"shares": "node", "by": "fee"},
    {"mean": "student * math + log(1 + effort ^ 2)"},
    {"sd": "earnings_worker"},
    {"variance": "where(graduate, earnings_graduate, earnings_dropout)", "where": "x > 0"},
    {"correlation": ["math", "verbal", "earnings_student"]},
    {"covariance": ["math", "graduate"]},
    {"quantiles": "earnings_graduate", "at": [0.25, 0.5]},
    {
        "ols": "earnings_graduate",
        "regressors": ["market", "math", "math * fee"],
        "residual_sd": True,
    },
    {"ols": "student", "regressors": ["x", "effort"]},
    {"probit": "graduate", "regressors": ["math", "market"], "where": "student"},
    {"logit": "student", "regressors": ["effort"]},
    {"mean": "graduate * earnings_graduate"},
]


@pytest.fixture
def people(load):
    data = dynest.simulate(load(TREE, simulation__agents=4000)).tables["panel"]
    data.loc[::7, "math"] = data.loc[::3, "earnings_worker"] = np.nan
    return data


@pytest.mark.parametrize(
    "smoothing", ["none", "integrate", pytest.param({"logistic": 0.3}, marks=pytest.mark.slow)]
)
def test_a_trees_moments_equal_those_of_a_plain_simulation(smoothing, people, load, table):
    many = pd.concat([people] * 25).assign(id=np.arange(100_000))
    plain = dynest.simulate(load(TREE, many, simulation=None, seed=9)).tables["panel"]
    expected = table(TREE, plain, ALL_KINDS, {"replications": 1, "bootstrap": 2})["data"]
    found = table(
        TREE, people, ALL_KINDS, {"smoothing": smoothing, "replications": 25, "bootstrap": 50}
    )
    assert ((found["model"] - expected).abs() < 1.1 * found["se"]).all()


@pytest.mark.parametrize("smoothing", ["integrate", {"logistic": 0.3}])
def test_a_trees_moments_have_exact_derivatives(smoothing, people, load):
    settings = {
        "moments": ALL_KINDS,
        "estimator": SMM | {"smoothing": smoothing},
        "parameters__d__fixed": False,
    }
    with running(load(TREE, people[:600], **settings), None, None) as run:
        criterion = build_criterion(run.spec, run.model, run.panel(), run.journal)
        values, weights = run.model.parameters.values, criterion.agent_weights
        _, exact = criterion.simulated.jacobian(values, weights)
        numeric = central_differences(criterion.moments, values).T
        # An agent's influence is the derivative in that agent's weight.
        influences = (
            criterion.simulated.engine.influence(values, weights),
            criterion.data.influence,
        )
        bump = 1e-4 * (np.arange(600) % 3 == 0)
        moved = [criterion.simulated.engine.moments(values, weights + h) for h in (bump, -bump)]
        moved += [criterion.data.under(weights + h) for h in (bump, -bump)]
    np.testing.assert_allclose(exact, numeric, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(influences[0] @ bump * 2, moved[0] - moved[1], rtol=1e-4, atol=1e-11)
    smooth = ["quantiles" not in name for name in criterion.data.names]
    np.testing.assert_allclose(
        (influences[1] @ bump * 2)[smooth], (moved[2] - moved[3])[smooth], rtol=0.03, atol=1e-10
    )


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ([{"mean": "math"}], "1 independent moment cannot identify 17 free parameters: a_math"),
        (
            [{"mean": "earnings_worker", "where": "student"}],
            "mean(earnings_worker where student) is an empty cell",
        ),
        (
            [{"ols": "math", "regressors": ["x", "worker", "student"]}],
            "regressors 'worker', 'student' are collinear",
        ),
        (
            [{"probit": "graduate", "regressors": ["student"], "where": "student"}],
            "regressor 'student' is collinear or constant",
        ),
        ([{"probit": "x > 0", "regressors": ["x"]}], "predict it perfectly"),
        ([{"probit": "math"}], "not always 0 or 1"),
        ([{"mean": "math", "where": "studnet"}], "Did you mean 'student'?"),
        ([{"mean": "node == 'gradute'"}], "Did you mean 'graduate'?"),
        ([{"mean": "ability"}], "unknown name 'ability' in moment 1"),
        ([{"mean": "log(x)"}], "'log(x)' in moment 1 is undefined"),
        ([{"shares": "x"}], "takes 4,000 values"),
        ([{"mean": "math", "by": "x"}], "cells, more than"),
        ([{"mean": "math", "sd": "math"}], "exactly one of"),
        ([{"mean": "math", "at": [0.5]}], "goes only with quantiles"),
        ([{"meen": "math"}], "Did you mean 'mean'?"),
        ([], "needs 'moments'"),
    ],
)
def test_faulty_moments_are_named(entries, expected, people, refused):
    assert expected in refused(TREE, people, moments=entries, estimator__method="smm")


def test_constant_dependent_and_undefined_moments_are_named(people, load):
    entries = [
        {"shares": "node"},
        {"mean": "student", "where": "graduate", "name": "always"},
        {"mean": "student", "name": "again"},
        {"mean": "x", "where": "math > 1", "name": "gifted"},
    ]
    low = {"model__measurements__math__mean": "a_math * ability - 50"}
    results = dynest.estimate(load(TREE, people, moments=entries, estimator=SMM, **low))
    assert [warning.split()[-1] for warning in results.warnings if "moment" in warning] == [
        "always",
        "again",
        "gifted",
    ]
    assert results.summary["n_undefined_moments"] == 1
    assert results.summary["criterion"] > (people["math"] > 1).sum()


@pytest.mark.parametrize("smoothing", ["none", "integrate", {"logistic": 0.3}], ids=str)
def test_the_compiled_loop_agrees_with_numpy(smoothing, people, table, monkeypatch):
    plain = table(TREE, people[:700], ALL_KINDS, {"smoothing": smoothing})
    monkeypatch.setattr("dynest.moments.branching.WORTH_COMPILING", 0)
    compiled = table(TREE, people[:700], ALL_KINDS, {"smoothing": smoothing})
    np.testing.assert_allclose(compiled["model"], plain["model"], rtol=1e-10)


def test_the_compiled_jacobian_agrees_with_numpy_at_any_thread_count(people, load, monkeypatch):
    def jacobian(threads):
        spec = load(TREE, people[:700], moments=ALL_KINDS, estimator=SMM)
        with running(spec, threads, None) as run:
            criterion = build_criterion(run.spec, run.model, run.panel(), run.journal)
            return criterion.simulated.jacobian(spec.parameters.values, 1.0 + np.arange(700) % 3)[1]

    plain = jacobian(1)
    monkeypatch.setattr("dynest.moments.branching.WORTH_COMPILING", 0)
    np.testing.assert_allclose(compiled := jacobian(1), plain, rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(jacobian(2), compiled)


def test_the_compiled_pass_over_rows_agrees_with_numpy(wages, table, monkeypatch):
    entries = [
        {"transitions": "choice"},
        {"mean": "log(wage)", "by": ["period / 3", "exper > 0"]},
        {"variance": "lead(wage)", "by": "floor(3 * log(wage))", "where": "period < 3"},
        {"quantiles": "wage", "at": [0.1, 0.5], "by": "exper > 1"},
        {"correlation": ["wage", "lag(wage)"]},
        {"ols": "log(wage)", "regressors": ["exper", "period"], "residual_sd": True},
        {"probit": "work", "regressors": ["lag(work)", "period"]},
        {"mean": "mean_before(work)"},
    ]
    wages["size"] = 1.0 + wages["id"] % 3
    settings = {"estimator": {"smoothing": "none"}, "data__weight": "size"}
    plain = table(WAGES, wages, entries, **settings)
    monkeypatch.setattr("dynest.moments.compiled_rows.WORTH_COMPILING", 0)
    monkeypatch.setattr("dynest.moments.compiled_rows._CHUNK_ROWS", 1000)
    monkeypatch.setattr("dynest.moments.compiled_rows._FEW_VALUES", 2)
    compiled = table(WAGES, wages, entries, **settings)
    np.testing.assert_allclose(compiled["model"], plain["model"], rtol=1e-9)
