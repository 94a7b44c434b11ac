import numpy as np

import dynest
from dynest.studies.fit import study
from tests.specs import WORK


def test_the_scores_correct_a_two_step_estimates_tests_as_differences_do(load, monkeypatch):
    data = dynest.simulate(load(WORK, simulation__agents=3000)).tables["panel"]
    spec = load(WORK, data, estimator__method="ccp_md", fit__by=["period", "exper"])
    with monkeypatch.context() as patch:
        patch.delattr(study, "by_differences")
        by_scores = dynest.estimate(spec).tables["fit_tests"]
    monkeypatch.setattr(study, "by_scores", lambda *_: None)
    by_differences = dynest.estimate(spec).tables["fit_tests"]
    assert by_scores["df"].tolist() == by_differences["df"].tolist()
    np.testing.assert_allclose(by_scores["p_value"], by_differences["p_value"], atol=0.05)
