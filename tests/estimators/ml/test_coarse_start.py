"""A long search that starts far off begins on fewer draws, and ends where it would without."""

import pytest

import dynest
from dynest.faults import TimeLimitError
from dynest.models import dynamic
from dynest.runtime.session import Session
from tests.specs import WAGES

pytestmark = pytest.mark.usefixtures("small_studies")

COARSE = "auto, on 64 draws"


@pytest.fixture
def spec(load):
    panel = dynest.simulate(load(WAGES, simulation__agents=150)).tables["panel"]
    return lambda mu=0.8, **more: load(WAGES, panel, parameters__mu=mu, **more)


@pytest.fixture
def as_if_large(monkeypatch):
    return lambda: monkeypatch.setattr(dynamic, "_WORK_WORTH_COARSENING", 0)


def optimizers(results):
    return [run["optimizer"] for run in results.summary["convergence"]["runs"]]


def stopped(spec, folder, evaluations, monkeypatch):
    left = iter(range(evaluations))

    def check_time(self, needed=0.0):
        if next(left, None) is None:
            raise TimeLimitError("stopped")

    with monkeypatch.context() as patch, pytest.raises(TimeLimitError):
        patch.setattr(Session, "check_time", check_time)
        dynest.estimate(spec, execution=dynest.Execution(folder))


def test_the_estimates_are_those_of_all_the_draws(spec, as_if_large):
    plain = dynest.estimate(spec())
    as_if_large()
    found = dynest.estimate(spec())
    assert (optimizers(plain), optimizers(found)) == (["auto"], [COARSE, "auto"])
    assert found.status == "converged"
    gaps = (found.parameters["estimate"] - plain.parameters["estimate"]) / plain.parameters["se"]
    assert gaps.abs().max() < 0.02
    assert found.summary["loglik"] == pytest.approx(plain.summary["loglik"], abs=1e-3)
    limited = dynest.estimate(spec(estimator__optimizer={"max_iterations": 1}))
    assert optimizers(limited) == ["auto"]


def test_it_resumes_to_the_same_bits(spec, as_if_large, tmp_path, monkeypatch):
    as_if_large()
    whole = dynest.estimate(spec())
    stopped(spec(), tmp_path / "run", 4, monkeypatch)
    assert (tmp_path / "run/checkpoint/coarse.npz").exists()
    resumed = dynest.estimate(spec(), execution=dynest.Execution(tmp_path / "run", resume=True))
    assert resumed.parameters.equals(whole.parameters)


def test_a_search_begun_without_it_goes_on_without(spec, as_if_large, tmp_path, monkeypatch):
    stopped(spec(), tmp_path / "run", 4, monkeypatch)
    as_if_large()
    resumed = dynest.estimate(spec(), execution=dynest.Execution(tmp_path / "run", resume=True))
    assert (resumed.status, optimizers(resumed)) == ("converged", ["auto"])
