import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dynest
from dynest.report.page import report_html
from tests.specs import COIN, TREE, WORK


def fit_tests(load, spec, data, **settings):
    results = dynest.estimate(load(spec, data, estimator__optimizer="none", **settings))
    return results.tables["fit_tests"].set_index(["test", "by", "state"]), results


def test_independent_choices_give_pearsons_statistic(load):
    data = {"choice": ["heads"] * 450 + ["tails"] * 350 + ["edge"] * 400}
    table, results = fit_tests(
        load, COIN, data, model__choices__edge={"payoff": 0}, fit__replications=2000
    )
    expected = stats.chisquare([450, 350, 400]).statistic
    assert table.loc[("frequencies", "", ""), ["statistic", "df"]].tolist() == pytest.approx(
        [expected, 2], rel=0.06
    )
    assert results.summary["tests"]["frequencies"]["parameters"] == "taken as known"


def test_only_the_sequences_show_dependence_that_the_model_lacks(load):
    data = {
        "id": np.arange(600) // 3,
        "period": np.arange(600) % 3,
        "choice": ["heads"] * 300 + ["tails"] * 300,
    }
    table, _ = fit_tests(load, COIN, data, model={"horizon": 3, "discount": 0})
    assert table.loc[("frequencies", "", ""), "p_value"] > 0.5
    assert table.loc[("sequences", "", ""), "df"] == 7
    assert table.loc[("sequences", "", ""), "p_value"] < 1e-10


def test_a_covariate_that_the_model_ignores_shows_in_its_own_test(load):
    data = dynest.simulate(load(TREE, parameters__enrol__linear={"1": 1, "fee": 0, "x": 1})).tables[
        "panel"
    ]
    table, _ = fit_tests(
        load, TREE, data, parameters__enrol__linear={"1": 1, "fee": 0}, fit__by=["x", "fee"]
    )
    assert table.loc[("frequencies", "x", "student"), ["df", "p_value"]].tolist() == pytest.approx(
        [4, 0], abs=1e-10
    )
    assert table.loc[("frequencies", "fee", "student"), "p_value"] > 0.001


@pytest.mark.parametrize("method", ["ml", "smm", "npl"])
def test_an_estimated_share_costs_its_degree_of_freedom(method, load):
    """Pearson's test of independence, and no test of a share that is fitted by construction."""
    counts = np.array([[330, 270], [280, 320], [290, 310]])
    rows = np.repeat(np.arange(6), counts.ravel())
    data = {"x": rows // 2, "choice": np.where(rows % 2, "heads", "tails")}
    settings = {"model__traits__x__values": [0, 1, 2], "moments": [{"mean": "heads"}]}
    fit = {"by": ["x"], "replications": 400}
    results = dynest.estimate(load(COIN, data, estimator__method=method, fit=fit, **settings))
    expected, tests = stats.chi2_contingency(counts), results.summary["tests"]
    assert list(tests) == ["frequencies by x"]
    assert (tests["frequencies by x"]["df"], tests["frequencies by x"]["parameters"]) == (
        2,
        "estimated",
    )
    assert tests["frequencies by x"]["statistic"] == pytest.approx(expected.statistic, rel=0.1)
    overall = results.tables["fit_tests"].iloc[0]
    assert (overall["df"], np.isnan(overall["p_value"])) == (0, True)


def test_a_rejected_fit_is_not_shown_in_green(load):
    def verdict(heads):
        data = {"x": [0] * 200 + [1] * 200, "choice": np.where(heads, "heads", "tails")}
        spec = load(COIN, data, model__traits__x__values=[0, 1], fit__by=["x"])
        return report_html(dynest.estimate(spec), dict).partition('<p class="verdict ')[2][:9]

    assert verdict(np.arange(400) % 2) == "converged"
    assert verdict(np.arange(400) > 150) == 'rejected"'


def test_tests_that_cannot_be_corrected_are_left_out(load):
    """Twelve people settle the share among 6,000, far too roughly for a linear correction."""
    data = {"x": np.arange(6000) < 12, "choice": np.where(np.arange(6000) % 4, "heads", "tails")}
    settings = {"model__traits__x__values": [0, 1], "moments": [{"mean": "heads", "where": "x"}]}
    results = dynest.estimate(load(COIN, data, estimator__method="smm", **settings))
    assert results.status == "converged"
    assert "tests" not in results.summary
    assert "too imprecise to correct" in " ".join(results.warnings)


def test_an_unknown_covariate_is_refused_before_the_search(load, refused):
    data = dynest.simulate(load(TREE)).tables["panel"]
    assert "Did you mean 'fee'?" in refused(TREE, data, fit__by=["fees"])


@pytest.mark.slow
def test_p_values_are_uniform_at_the_true_values(load):
    samples = 400

    def p_values(seed):
        data = dynest.simulate(load(WORK, seed=seed, simulation__agents=300)).tables["panel"]
        return fit_tests(load, WORK, data, seed=seed, fit__by=["period", "exper"])[0].xs(
            "", level="state"
        )["p_value"]

    for _, column in pd.DataFrame([p_values(seed) for seed in range(samples)]).items():
        assert stats.kstest(column, "uniform").pvalue > 0.002
