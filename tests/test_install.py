"""The package works where only it and its requirements are installed."""

import os
import subprocess
import sys

import pytest

from tests.specs import CONFIGS

ROOT = CONFIGS.parent
# More interpreters may be given, parted as in PATH.
PYTHONS = [
    sys.executable,
    *filter(None, os.environ.get("DYNEST_TEST_PYTHONS", "").split(os.pathsep)),
]


@pytest.mark.slow
@pytest.mark.parametrize("python", PYTHONS)
def test_a_wheel_runs_the_readmes_example_without_a_home(python, tmp_path):
    clean = {
        k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "DYNEST", "XDG", "MPL"))
    }

    def run(*command, **more):
        done = subprocess.run(
            command, cwd=tmp_path, env=clean | more, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    run(python, "-m", "venv", "env")
    pip = tmp_path / "env" / "bin" / "pip"
    run(pip, "wheel", "--no-deps", "--wheel-dir", "wheels", ROOT)
    run(pip, "install", "--no-compile", *(tmp_path / "wheels").glob("*.whl"))
    # Nothing can be made under a file, even by root.
    (tmp_path / "home").touch()
    dynest = tmp_path / "env" / "bin" / "dynest"
    run(dynest, "init", "union", "--out", "mine", HOME=str(tmp_path / "home"))
    done = run(dynest, "estimate", "mine/union.yaml", "--quiet", HOME=str(tmp_path / "home"))
    assert "converged" in done.stdout
    assert done.stderr == ""
    assert (tmp_path / "results" / "union" / "estimate" / "report.html").is_file()
