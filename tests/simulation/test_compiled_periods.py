"""Copies from the compiled loops, against those that NumPy simulates."""

import numpy as np
import pytest

import dynest
from dynest.api.run import running
from dynest.faults import InfeasibleError
from dynest.simulation import simulator
from dynest.solvers.grids import compiled_policy
from tests.savers import random_saver, seeds
from tests.specs import CONFIGS

pytestmark = pytest.mark.xdist_group("savings")

SMM = {"estimator": {"method": "smm"}, "moments": [{"mean": "period"}]}
EXTRA = {"model.define.income": "exp(transitory + extra)"}


def copies(spec, threads=1):
    with running(spec, threads, None) as run:
        replicates = run.model.replicates(run.panel())
        names = frozenset(replicates.data.columns)
        return replicates.replicate(spec.parameters.values, 3, names).columns


def ragged_sample(spec):
    """Agents enter late and leave early."""
    data = dynest.simulate(spec).tables["panel"]
    return data[(data["period"] >= data["id"] % 3) & (data["period"] < 12 - data["id"] % 5)]


@pytest.fixture
def compare(monkeypatch):
    def both_ways(spec):
        plain, taken, take = copies(spec), [], compiled_policy.CompiledPolicy.take_period
        monkeypatch.setattr(simulator, "WORTH_COMPILING", 0)
        monkeypatch.setattr(compiled_policy, "_AGENTS_AT_ONCE", 70)
        monkeypatch.setattr(
            compiled_policy.CompiledPolicy,
            "take_period",
            lambda *args: taken.append(take(*args)) or taken[-1],
        )
        compiled, threaded = copies(spec), copies(spec, 2)
        assert taken
        assert all(taken)
        for name, column in plain.items():
            np.testing.assert_allclose(compiled[name], column, rtol=1e-10, atol=1e-11)
            np.testing.assert_array_equal(compiled[name] == 0, column == 0)
            np.testing.assert_array_equal(threaded[name], compiled[name])

    return both_ways


@pytest.mark.parametrize("seed", seeds(8))
def test_random_savers_have_the_same_copies(seed, compare, load):
    spec = random_saver(seed)
    compare(load(spec | SMM, ragged_sample(load(spec, simulation__agents=60))))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("labour", {}),
        ("labour", {"model.measurement.consumption": {"missing": 0.2}}),
        ("retirement", {"parameters.taste_scale": 0.01, "parameters.windfall_sd": 0.001}),
        ("buffer_stock", {}),
        ("buffer_stock", {"model.horizon": "infinite", "simulation.periods": 12}),
        ("buffer_stock", {"model.traits.extra": {"normal": {"mean": 0, "sd": 0.01}}} | EXTRA),
        ("buffer_stock", {"model.shocks.extra": {"sd": 0.05}} | EXTRA),
    ],
)
def test_examples_have_the_same_copies(name, settings, compare, tmp_path):
    settings = settings | {"simulation.agents": 60}
    data = ragged_sample(dynest.load(CONFIGS / f"{name}.yaml", set=settings))
    data.to_csv(path := tmp_path / "data.csv", index=False)
    compare(dynest.load(CONFIGS / f"{name}.yaml", data=path, set=settings | SMM))


@pytest.mark.slow
def test_an_undefined_outcome_is_named(load, monkeypatch):
    spec = random_saver(0)
    data = ragged_sample(load(spec, simulation__agents=60))
    spec["model"]["outcomes"]["wage"]["value"] = "pay * sqrt(assets - 0.01)"
    monkeypatch.setattr(simulator, "WORTH_COMPILING", 0)
    with pytest.raises(InfeasibleError, match="the outcome 'wage' is undefined"):
        copies(load(spec | SMM, data))


@pytest.mark.slow
def test_an_estimate_has_the_same_bits_at_any_thread_count(tmp_path):
    path, settings = CONFIGS / "labour.yaml", {"simulation.agents": 800}
    data = dynest.simulate(dynest.load(path, set=settings)).tables["panel"]
    data.to_csv(tmp_path / "data.csv", index=False)
    spec = dynest.load(path, data=tmp_path / "data.csv")
    one, two = (dynest.estimate(spec, threads=count).parameters for count in (1, 2))
    assert one.equals(two)
