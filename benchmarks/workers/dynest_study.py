"""Time a Monte Carlo. Arguments: the spec, its replications, and a number of workers or "parts"."""

import sys
import tempfile
from pathlib import Path

from measure import answer, timed

import dynest
from dynest.estimators.registry import method_of
from dynest.models.build import build_model
from dynest.runtime.checkpoint import Checkpoint
from dynest.runtime.journal import Journal
from dynest.runtime.threads import numerical_work
from dynest.studies.montecarlo.plan import make_plan
from dynest.studies.montecarlo.replication import Replicator
from dynest.studies.samples import read_sample


def whole(spec, workers, folder):
    execution = dynest.Execution(folder, workers=workers)
    return {"study": timed(lambda: dynest.montecarlo(spec, execution=execution, threads=1))[0]}


def parts(spec, folder):
    """A replication with its saving, in turns with its bare simulation and fits."""
    replicator, checkpoint = Replicator(make_plan(spec, None)), Checkpoint(folder)
    checkpoint.start_afresh({}, print)
    replicator.replicate(0)
    replications = bare = 0.0
    for number in range(1, spec.document.montecarlo.replications + 1):
        replications += timed(lambda n=number: checkpoint.add_task("", n, replicator.replicate(n)))[
            0
        ]
        seconds, (seed, frame) = timed(lambda n=number: replicator.sample(n))
        bare += seconds
        for variant in replicator.plan.variants.values():
            bare += fit_seconds(variant.with_seed(seed), frame)
    return {"replication": replications / number, "bare": bare / number}


def fit_seconds(spec, frame):
    model = build_model(spec, journal := Journal())
    panel = read_sample(frame, spec, model, None, journal)
    return timed(lambda: method_of(spec).run(spec, model, panel, journal))[0]


if __name__ == "__main__":
    path, count, task = sys.argv[1:]
    study = dynest.load(path, set={"montecarlo.replications": int(count)})
    with tempfile.TemporaryDirectory() as scratch, numerical_work(1):
        answer(
            **(parts(study, Path(scratch)) if task == "parts" else whole(study, int(task), scratch))
        )
