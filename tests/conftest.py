import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import dynest
from dynest.runtime.threads import numerical_work
from tests.specs import TREE

ROOT = Path(__file__).parents[1]


def pytest_collection_modifyitems(items):
    """The docs and published results hold long tests, which should not be left for last."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_published.py"))


def pytest_collection_finish():
    """Libraries and collected tests are never garbage, so the collector need not search them."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """One for the whole run, so that no worker compiles a kernel that another has."""
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    os.environ["DYNEST_CACHE_DIR"] = str(folder / "cache")


@pytest.fixture
def reference():
    """The folder of real data and published tables, which the project may not ship."""
    folder = Path(os.environ.get("DYNEST_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data are absent; set DYNEST_REFERENCE_DATA")
    return folder


@pytest.fixture
def numerical():
    """For tests that call numerical code directly, and not through a command."""
    with numerical_work():
        yield


@pytest.fixture
def small_studies(request, monkeypatch):
    """For tests that read neither the fit tests nor a tree's returns that come with an estimate.

    At their usual sizes those take longer than most searches. Slow tests keep the usual sizes.
    """
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("dynest.studies.fit.study._usual_copies", lambda panel: 2)
        monkeypatch.setattr("dynest.models.tree.STUDY_AGENTS", 1000)


@pytest.fixture
def no_figures(monkeypatch):
    """For tests that read no figure, since figures take most of a save's time."""
    monkeypatch.setattr("dynest.report.rendering.rendered_plots", lambda results: {})


@pytest.fixture
def write(tmp_path):
    """Write a spec, given as text or a mapping, and its data, given as text or a frame."""

    def write_files(spec, data=None, name="spec.yaml"):
        text = spec if isinstance(spec, str) else yaml.safe_dump(spec, sort_keys=False)
        if data is not None:
            csv = data if isinstance(data, str) else pd.DataFrame(data).to_csv(index=False)
            (tmp_path / "data.csv").write_text(csv, encoding="utf-8")
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write_files


@pytest.fixture
def load(write, tmp_path):
    def load_spec(spec, data=None, **settings):
        path = write(spec, data)
        settings = {key.replace("__", "."): value for key, value in settings.items()}
        return dynest.load(path, set=settings, data=None if data is None else tmp_path / "data.csv")

    return load_spec


@pytest.fixture
def loglik(load, small_studies):
    def evaluate(spec, data, **settings):
        results = dynest.estimate(load(spec, data, estimator__optimizer="none", **settings))
        assert results.status == "evaluated"
        return results.summary["loglik"]

    return evaluate


@pytest.fixture
def refused(load):
    """The message with which a command refuses a spec."""

    def message(spec, data=None, command=None, **settings):
        command = command or (dynest.check if data is None else dynest.estimate)
        with pytest.raises(dynest.InputError) as caught:
            command(load(spec, data, **settings))
        return str(caught.value)

    return message


@pytest.fixture
def tree_panel(load):
    """People of a small tree, some with blanks and some last seen at an inner node."""
    table = dynest.simulate(load(TREE, simulation__agents=30)).tables["panel"]
    table.loc[::4, "math"] = table.loc[::5, ["effort", "earnings_worker"]] = np.nan
    stopped = table.index[table["node"] == "dropout"][:2]
    table.loc[stopped, ["node", "earnings_dropout"]] = ["student", np.nan]
    return table
