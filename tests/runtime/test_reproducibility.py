"""Caches, threads and processes change no result."""

import json
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import dynest
from tests.specs import CONFIGS, WAGES

SCRIPT = """
import hashlib, json, sys
import dynest, dynest.version
dynest.version.__version__ += sys.argv[2]
results = dynest.simulate(dynest.load(sys.argv[1], set=sys.argv[3:]))
digest = hashlib.sha256(results.tables["panel"].to_csv().encode()).hexdigest()
print(json.dumps([results.provenance["kernels_compiled"], digest]))
"""


@pytest.mark.parametrize("damage", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_cache_saves_compiling_and_never_changes_a_result(damage, write, tmp_path):
    spec, cache = write(WAGES), tmp_path / "cache"

    def start(*settings, folder=cache, upgrade="", hash_seed="0"):
        variables = os.environ | {"DYNEST_CACHE_DIR": str(folder), "PYTHONHASHSEED": hash_seed}
        variables.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-c", SCRIPT, spec, upgrade, *settings]
        return subprocess.Popen(command, env=variables, stdout=subprocess.PIPE)

    def finish(*processes):
        return [tuple(json.loads(process.communicate()[0])) for process in processes]

    (clean,) = {digest for _, digest in finish(*(start(hash_seed=seed) for seed in "123"))}
    finish(start())  # the racing writers may have left a stale index
    again, other = finish(
        start(hash_seed="4"), start("parameters.mu=0", "parameters.rho=0", "solution.draws=64")
    )
    assert again == (0, clean)
    assert other[0] == 0
    assert other[1] != clean
    if not damage:
        return
    assert finish(start(folder=spec / "not-a-folder"), start(upgrade=".post1")) == [(1, clean)] * 2
    for pattern in ("*.nbc", "*.nbi", "*.py"):
        for file in cache.rglob(pattern):
            file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
        assert finish(start())[0][1] == clean
    assert finish(start()) == [(0, clean)]


def careers(threads=2):
    spec = dynest.load(CONFIGS / "careers.yaml", set={"model.horizon": 20})
    return dynest.solve(spec, threads=threads).tables["solution"]


def test_solutions_have_the_same_bits_at_any_thread_count():
    assert careers(1).equals(careers(2))
    assert careers(1).equals(careers(5))


def test_estimates_have_the_same_bits_at_any_thread_count(load):
    settings = {"model__taste_shocks": "logit", "solution__draws": 600}
    data = dynest.simulate(load(WAGES, **settings)).tables["panel"]
    one, two = (dynest.estimate(load(WAGES, data, **settings), threads=count) for count in (1, 2))
    pd.testing.assert_frame_equal(one.parameters, two.parameters, check_exact=True)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe on Linux only")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_kernels_run_inside_forked_and_threaded_workers():
    expected = careers()
    with multiprocessing.get_context("fork").Pool(2) as pool:
        forked = pool.map_async(careers, [2, 2]).get(timeout=120)
    with ThreadPoolExecutor(3) as pool:
        threaded = list(pool.map(careers, [2, 2, 2]))
    assert all(expected.equals(table) for table in [*forked, *threaded])
