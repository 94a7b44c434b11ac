"""Timing for the workers, which run under several interpreters, back to Python 3.9."""

import json
import resource
import statistics
import sys
import time


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work, repeats):
    return statistics.median(timed(work)[0] for _ in range(repeats))


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def answer(**figures):
    print(json.dumps(figures))
