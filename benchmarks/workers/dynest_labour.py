"""Estimate the labour supply example by SMM. Arguments: the spec, and "sample" or "estimate"."""

import sys
import time

from measure import answer, timed

import dynest
import dynest.api.commands

SPEC, TASK, DATA = sys.argv[1], sys.argv[2], "labour.csv"
START = {
    "beta": {"value": 0.96, "upper": 1.05},
    "effort_part": 0.25,
    "effort_full": 0.32,
    "effort_child": 0.06,
    "taste_scale": 0.07,
    "log_wage": {"linear": {"1": -0.4, "period": 0.008}},
    "sd_skill": 0.13,
    "sd_error": 0.12,
}

if TASK == "sample":
    dynest.simulate(SPEC).tables["panel"].to_csv(DATA, index=False)
    answer()
else:
    settings = {f"parameters.{name}": value for name, value in START.items()}
    spec, before = dynest.load(SPEC, data=DATA, set=settings), time.process_time()
    seconds, results = timed(lambda: dynest.estimate(spec))
    assert results.status == "converged"
    table = results.parameters.dropna(subset="se")
    answer(
        seconds=seconds,
        processor=time.process_time() - before,
        estimate=table["estimate"].tolist(),
        se=table["se"].tolist(),
        criterion=results.summary["criterion"],
        **results.timing,
    )
