"""Recover the full-size schooling tree by ML, smoothed SMM and the unsmoothed SMM.

    python -m benchmarks.schooling [SAMPLES] [POUNDERS_EVALUATIONS]

Prints the tables of docs/trees.md. Every method starts from the same perturbed values. The
unsmoothed SMM is run on the first sample only, and not at all with 0 evaluations.
"""

import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import dynest
from dynest.runtime.streams import stream

SPEC = Path(__file__).resolve().parents[1] / "configs" / "schooling.yaml"
SPREAD = 0.2
SMM = {"method": "smm", "replications": 30, "bootstrap": 200, "standard_errors": "none"}
METHODS = {"ML": {"method": "ml", "standard_errors": "none"}, "Smoothed SMM": SMM}


def unsmoothed(evaluations: int) -> dict[str, object]:
    return SMM | {
        "smoothing": "none",
        "optimizer": {"name": "pounders", "max_iterations": evaluations},
    }


def perturbed_start(seed: int) -> dict[str, float]:
    """Settings that move each parameter by about a fifth of its size."""
    return {
        ".".join(map(str, entry.keys)): (
            entry.value * np.exp(SPREAD * stream(seed, entry.name).standard_normal())
        )
        for entry in dynest.load(SPEC).parameters
    }


def simulated_sample(seed: int, folder: Path) -> Path:
    dynest.simulate(dynest.load(SPEC, seed=seed)).tables["panel"].to_csv(
        path := folder / "panel.csv", index=False
    )
    return path


def economics(values: pd.Series, with_policy: bool) -> pd.Series:
    """Median net returns, costs' sds and a tuition cut's effects, all on one large population."""
    settings = {".".join(map(str, e.keys)): values[e.name] for e in dynest.load(SPEC).parameters}
    spec = dynest.load(SPEC, set=settings | {"simulation.agents": 200_000})
    returns = dynest.simulate(spec).tables["returns"]
    net = returns.query(
        "group == 'all' and measure == 'ex_ante_net_return' and statistic == 'median'"
    )
    found = {f"Net return at {row.decision}, %": 100 * row.estimate for row in net.itertuples()}
    found |= {
        name: values[name]
        for name in values.index
        if name.startswith(("finish_", "enrol_")) and name.endswith("_sd")
    }
    if with_policy:
        effects = (
            dynest.counterfactual(spec)
            .tables["counterfactuals"]
            .set_index("statistic")["difference"]
        )
        found |= {
            f"Half tuition: {node}, points": 100 * effects[f"share[{node}]"]
            for node in ("hs_finishing", "early_enrolled", "early_graduate", "late_enrolled")
        }
    return pd.Series(found)


@dataclass(frozen=True)
class Recovery:
    economics: pd.Series
    seconds: float
    status: str
    criterion: float


def recover(seed: int, data: Path, estimator: dict[str, object]) -> Recovery:
    results = dynest.estimate(
        dynest.load(
            SPEC, seed=seed, data=data, set=perturbed_start(seed) | {"estimator": estimator}
        )
    )
    seconds = results.timing["build"] + results.timing["optimize"]
    found = economics(results.parameters["estimate"], with_policy=seed == 1)
    return Recovery(found, seconds, results.status, results.summary["criterion"])


def study(samples: int, evaluations: int = 0) -> tuple[pd.Series, dict[str, list[Recovery]]]:
    spec, runs = dynest.load(SPEC), {}
    truth = economics(
        pd.Series({entry.name: entry.value for entry in spec.parameters}), with_policy=True
    )
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(1, samples + 1):
            data, extra = simulated_sample(seed, Path(folder)), seed == 1 and evaluations
            for name, estimator in (
                METHODS | ({"Unsmoothed SMM": unsmoothed(evaluations)} if extra else {})
            ).items():
                runs.setdefault(name, []).append(recover(seed, data, estimator))
                print(time.strftime("%X"), seed, name, runs[name][-1].status, file=sys.stderr)
    return truth, runs


def root_mean_squared_error(truth: pd.Series, runs: list[Recovery], rows: str) -> float:
    errors = pd.DataFrame([run.economics - truth for run in runs]).filter(like=rows)
    return float(np.sqrt(np.mean(errors.to_numpy() ** 2)))


def main() -> None:
    samples, evaluations = [*map(int, sys.argv[1:]), *(10, 1000)[len(sys.argv) - 1 :]]
    truth, runs = study(samples, evaluations)
    first = pd.DataFrame(
        {"Truth": truth, **{name: each[0].economics for name, each in runs.items()}}
    )
    first.loc["Criterion"] = [np.nan, *(each[0].criterion for each in runs.values())]
    first.loc["Seconds"] = [np.nan, *(each[0].seconds for each in runs.values())]
    print(first.round(2).to_string(na_rep=""), end="\n\n")
    for name, each in runs.items():
        errors = [root_mean_squared_error(truth, each, rows) for rows in ("Net return", "_sd")]
        converged = sum(run.status == "converged" for run in each)
        print(
            f"{name}: RMSE of net returns {errors[0]:.2f} points, of cost sds {errors[1]:.2f};"
            f" {converged} of {len(each)} converged; median"
            f" {np.median([run.seconds for run in each]):.1f} s"
        )


if __name__ == "__main__":
    main()
