import numpy as np
import pandas as pd
import pytest

import dynest
from tests import tree_oracle
from tests.derivatives import assert_exact_gradient
from tests.specs import CONFIGS, TREE


@pytest.fixture
def people(load):
    table = dynest.simulate(load(TREE, simulation__agents=30)).tables["panel"]
    table.loc[::4, "math"] = table.loc[::5, ["effort", "earnings_worker"]] = np.nan
    stopped = table.index[table["node"] == "dropout"][:2]
    table.loc[stopped, ["node", "earnings_dropout"]] = ["student", np.nan]
    return table


def test_each_persons_likelihood_equals_brute_force(people, loglik):
    found = [loglik(TREE, people.iloc[[row]]) for row in range(len(people))]
    np.testing.assert_allclose(found, tree_oracle.loglik(people), atol=1e-5, rtol=0)


@pytest.mark.parametrize("nodes", [1, 2, 7])
def test_scores_are_exact_however_coarse_the_rule(nodes, people, load):
    years = {"model__nodes__worker__years": "span", "parameters__span": 7.5}
    assert_exact_gradient(
        load(TREE, people, solution__quadrature=nodes, parameters__d__fixed=False, **years)
    )


def random_tree(seed):
    random, parameters = np.random.default_rng(seed), {}
    factors = [f"f{n}" for n in range(seed % 4)]

    def equation(name, level):
        terms = {"1": level, **{term: round(random.normal() / 3, 2) for term in ["x", *factors]}}
        parameters.update(
            {f"{name}_mean": {"linear": terms}, f"{name}_sd": round(random.uniform(1, 2), 2)}
        )
        return {"mean": f"{name}_mean", "sd": f"{name}_sd"}

    nodes, open_ends = {"n0": {}}, ["n0"]
    for _ in range(random.integers(1, 5)):
        name = open_ends.pop(random.integers(len(open_ends)))
        exits = [
            f"n{len(nodes) + n}" for n in range(1 + (len(nodes) == 1 or random.random() < 0.8))
        ]
        nodes[name]["free"] = exits[0]
        if exits[1:]:
            nodes[name]["costly"] = {"to": exits[1], "cost": equation(f"cost_{name}", 0)}
        nodes.update(
            {
                each: {"years": int(random.integers(1, 3)), "earnings": equation(each, 1)}
                for each in exits
            }
        )
        open_ends += exits
    model = {"kind": "tree", "discount": 0.9, "covariates": {"x": {"normal": {}}}, "nodes": nodes}
    model |= {"factors": {name: {} for name in factors}, "measurements": {"m": equation("m", 0)}}
    return {"model": model, "parameters": parameters, "simulation": {"agents": 40}}


@pytest.mark.parametrize("seed", range(12))
def test_random_trees(seed, load, loglik):
    spec = random_tree(seed)
    assert_exact_gradient(load(spec, dynest.simulate(load(spec)).tables["panel"]))
    # With nothing else observed, the likelihood of a last node is its share in a simulation.
    spec["model"]["covariates"]["x"] = {"values": [0.5]}
    shares = (
        dynest.simulate(load(spec, simulation__agents=40_000))
        .tables["panel"]["node"]
        .value_counts(normalize=True)
    )
    for node, share in shares.items():
        assert np.exp(loglik(spec, {"node": [node], "x": [0.5]})) == pytest.approx(share, abs=0.011)


def test_returns_and_option_values_equal_a_brute_force_simulation(load):
    results = dynest.simulate(load(TREE, simulation__agents=400_000))
    assert list(results.tables["panel"])[:3] == ["id", "node", "earnings_worker"]
    found = results.tables["returns"].set_index(["decision", "group", "measure", "statistic"])[
        "estimate"
    ]
    people = tree_oracle.population(400_000)
    for group, members in {
        "all": slice(None),
        "costly": people["enrols"],
        "free": ~people["enrols"],
    }.items():
        for measure in [name for name in people if name.startswith(("ex_", "option"))]:
            expected = np.median(people[measure][members])
            assert found["school", group, measure, "median"] == pytest.approx(
                expected, rel=0.01, abs=0.003
            )
        for measure in ("ex_ante_net_return", "option_value"):
            assert found["school", group, measure, "mean"] == pytest.approx(
                people[measure][members].mean(), rel=0.01, abs=0.002
            )
        assert found["school", group, "regret", "share"] == pytest.approx(
            people["regret"][members].mean(), abs=0.005
        )
    expected = np.median(people["finishing_return"][people["enrols"]])
    assert found["student", "all", "ex_ante_net_return", "median"] == pytest.approx(
        expected, abs=0.004
    )
    solution = (
        dynest.solve(load(TREE, simulation__agents=100_000)).tables["solution"].set_index("node")
    )
    assert solution.loc["student", "p_costly"] == pytest.approx(
        people["finishes"][people["enrols"]].mean(), abs=0.005
    )


def test_too_coarse_a_rule_is_pointed_out(people, load):
    results = dynest.estimate(
        load(TREE, people, solution__quadrature=1, estimator__optimizer="none")
    )
    assert any("Raise solution.quadrature" in warning for warning in results.warnings)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            {"nodes": {"school": {"free": "wroker"}}},
            "unknown node 'wroker' as an exit of 'school'\nDid you mean 'worker'?",
        ),
        (
            {"nodes": {"student": {"free": "worker"}}},
            "both 'school' and 'student' lead to 'worker'",
        ),
        ({"nodes": {"spare": {}}}, "no node leads to school, spare"),
        ({"nodes": {"graduate": {"free": "school"}}}, "circle"),
        ({"nodes": {"school": {"free": None}}}, "needs 'free'"),
        ({"measurements": {"math": {"mean": "ability * grit"}}}, "not linear in the factor"),
        ({"measurements": {"math": {"mean": "ability > 0"}}}, "not linear in the factor"),
        ({"measurements": {"math": {"sd": "1 + grit"}}}, "cannot depend on the factor 'grit'"),
        ({"measurements": {"math": {"sd": "2 - fee"}}}, "is -1 but must be positive at"),
        ({"measurements": {"math": {"mean": "log(x)"}}}, "the mean of 'math' is undefined at"),
        (
            {"measurements": {"worker": {"mean": 0, "sd": 1}}},
            "'worker' is also the name of a measurement",
        ),
    ],
)
def test_faulty_trees(change, expected, refused):
    assert expected in refused(TREE, model=change)


def test_faulty_data(people, refused):
    assert "id 1, period 0: 'node' is 'gradute'" in refused(
        TREE, people.assign(node=["gradute", *people["node"][1:]])
    )
    assert "the covariate 'x' is blank" in refused(TREE, people.assign(x=people["math"]))
    assert "no column for the covariate 'fee'" in refused(TREE, people.drop(columns="fee"))
    assert "never stop there" in refused(TREE, people, estimator__method="smm")
    assert "no distribution to draw from" in refused(
        TREE, None, dynest.simulate, model__covariates={"z": {}}
    )


def test_the_full_size_example_has_the_papers_shares_and_earnings():
    spec = dynest.load(CONFIGS / "schooling.yaml", set={"simulation.agents": 100_000})
    assert len(spec.parameters.free) == 138
    earnings = dynest.simulate(spec).tables["panel"].filter(like="earnings_")
    counts = [1418, 240, 1178, 589, 471, 118, 589, 417, 172, 77, 95]
    dollars = [2474, 22878, 7747, 11781, 74646, 45490, 25061, 42919, 27192, 48408, 48866]
    assert earnings.notna().mean().tolist() == pytest.approx(np.array(counts) / 1418, abs=0.006)
    assert (earnings.mean() * 1e4).tolist() == pytest.approx(dollars, rel=0.02)


def test_the_real_data_example_is_estimated():
    results = dynest.estimate(CONFIGS / "htv.yaml")
    assert (results.status, results.warnings) == ("converged", ())
    fit = results.tables["fit"].query("by == 'all'")
    assert fit["observed"].tolist() == pytest.approx(np.array([186, 512, 366, 166]) / 1230)
    pd.testing.assert_series_equal(fit["observed"], fit["predicted"], atol=0.02, check_names=False)
    returns = results.tables["returns"].query(
        "measure == 'ex_ante_net_return' and statistic == 'median'"
    )
    assert (
        (returns["lower_95"] < returns["estimate"]) & (returns["estimate"] < returns["upper_95"])
    ).all()


def test_doubtful_inputs_are_named(load):
    data = dynest.simulate(load(TREE)).tables["panel"]
    data.loc[4, "fee"] = -9
    data["math"] = data["math"].where(data["node"] != "graduate")
    settings = {"estimator": {"method": "smm", "optimizer": "none"}, "parameters__d": 1.01}
    moments = [{"mean": "math"}, {"mean": "earnings_worker"}]
    spec = load(TREE, data, moments=moments, model__measurements__effort__sd=1, **settings)
    discount, code, fee, blanks = dynest.estimate(spec).warnings
    assert "'fee' holds -9 in 1 row" in code
    assert "The discount is 1.01" in discount
    assert "'fee' is not one of its values, 1, 3, in 1 row (id 5, period 0), where it is -9" in fee
    assert "'math' is blank in 0% of the data's rows" in blanks


def test_unobserved_names_are_explained(load, refused):
    data = dynest.simulate(load(TREE)).tables["panel"]
    smm = {"estimator__method": "smm", "moments": [{"mean": "grit"}]}
    assert "it is not observed" in refused(TREE, data, **smm)
    assert "do not act on a measurement" in refused(TREE, parameters__enrol__linear__math=1)
    message = refused(TREE, model__nodes__school__costly="student")
    assert "{to: student, cost:" in message
    assert "root" not in message


def test_smoothing_a_trees_likelihood_is_said_to_do_nothing(load):
    results = dynest.simulate(load(TREE, estimator={"smoothing": {"logistic": 0.1}}))
    assert "estimator.smoothing has no effect on a tree." in results.warnings


@pytest.mark.parametrize("key", ["draws", "search", "trait_points"])
def test_solution_settings_that_a_tree_lacks_are_named(key, load):
    results = dynest.simulate(load(TREE, solution={key: 5}))
    assert f"solution.{key} has no effect on a tree." in results.warnings
