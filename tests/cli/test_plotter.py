"""The process that draws figures only saves time."""

import os
import sys

import psutil
import pytest

from tests.processes import finish, start, wait_until
from tests.specs import COIN

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="it needs Linux and 2 cores"
)


def plotter_of(process):
    wait_until(psutil.Process(process.pid).children)
    return psutil.Process(process.pid).children()[0]


def test_figures_are_the_same_if_it_is_killed(write, tmp_path):
    spec, figures = write(COIN + "simulation: {agents: 20}\n"), []
    for name in ("spared", "killed"):
        plotter = plotter_of(process := start("simulate", spec, "--out", tmp_path / name))
        if name == "killed":
            plotter.kill()
        finish(process)
        figures.append([path.read_bytes() for path in (tmp_path / name).glob("*.pdf")])
    assert figures[0] and figures[0] == figures[1]


def test_it_ends_when_the_command_is_killed(write, tmp_path):
    plotter = plotter_of(process := start("solve", write(COIN), "--out", tmp_path / "out"))
    process.kill()
    finish(process, -9)

    def has_ended():
        try:
            return plotter.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)
    assert has_ended()
