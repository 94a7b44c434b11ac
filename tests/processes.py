"""Run dynest as its own process, to be signalled and killed."""

import subprocess
import sys
import time
from pathlib import Path


def start(*arguments, module="dynest", **options):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.Popen(command, text=True, **options)


def finish(process, code=0):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == code, errors
    assert "Traceback" not in errors, errors
    return output + errors


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def tasks_done(folder):
    log = Path(folder, "checkpoint", "tasks.log")
    return log.read_bytes().count(b"\n") if log.is_file() else 0


def tables(folder):
    found = {path.name: path.read_bytes() for path in Path(folder).glob("*.csv")}
    assert found
    return found
