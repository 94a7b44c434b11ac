"""Time dynest and its peers in one run, and print the ratios. See docs/performance.md."""

import statistics
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import DATA, ROOT, ROUNDS, SPECS, Bench, Row, peer, require_close


def careers(bench: Bench) -> list[Row]:
    spec = SPECS / "careers_1994.yaml" if SPECS.is_dir() else ROOT / "configs" / "careers.yaml"
    workers = {
        "ours": (sys.executable, "dynest_careers", spec),
        "loop": (sys.executable, "loop_careers"),
    }
    if python := peer("respy"):
        workers["respy"] = (python, "respy_careers")
    bench.worker(*workers["ours"])  # fills the cache
    found = bench.in_turns(workers)
    ours, loop = found["ours"], found["loop"]
    require_close("The number of states", ours["states"], loop["states"], 0)
    require_close("The value of a life", ours["value"], loop["value"], 0.02)
    rows = [
        Row(
            "Solve the careers model",
            "a dedicated numba loop",
            ours["solve"],
            loop["solve"],
            1 / 1.3,
        )
    ]
    if respy := found.get("respy"):
        rows += [
            Row("Solve the careers model", "respy", ours["solve"], respy["solve"], 50),
            Row("Its set-up, warm cache", "respy", ours["setup"], respy["setup"], 10),
            Row("Its peak memory", "respy", ours["memory"] / 1e6, respy["memory"] / 1e6, 2, "MB"),
        ]
    return rows


def locations(bench: Bench) -> list[Row]:
    ours = (sys.executable, "dynest_locations", ROOT / "configs" / "migration.yaml")
    loops = {"factored": "a dedicated numba loop", "fused": "a loop over all choices"}
    jobs = {x: (sys.executable, "loop_locations", ROOT / "data" / "places.csv", x) for x in loops}
    found, rows = bench.in_turns({"ours": (*ours, "solve"), **jobs}), []
    for loop, title in loops.items():
        for key in ("value", "slope"):
            require_close(f"The {key}", found["ours"][key], found[loop][key], 1e-10)
        for key, most in (("values", 1.5), ("scores", 2)):
            figures = (found["ours"][key], found[loop][key], 1 / most)
            rows.append(Row(f"A logit of 50 locations, {key}", title, *figures))
    own = bench.worker(*ours, "gradient")
    work = "Its gradient in 53 parameters, as the search calls it"
    return [*rows, Row(work, "one likelihood", own["gradient"], own["likelihood"], 1 / 4)]


def buses(bench: Bench) -> list[Row]:
    spec, data, rows = SPECS / "bus.yaml", DATA / "rust_bus.csv", []
    if not (spec.is_file() and data.is_file()):
        print("Skipping the buses: set DYNEST_REFERENCE_DATA.", file=sys.stderr)
        return rows
    ours = (sys.executable, "dynest_bus", spec, "ml")
    if python := peer("ruspy"):
        found = bench.in_turns({"ours": ours, "ruspy": (python, "ruspy_bus", data, 5)})
        require_close("RC", found["ours"]["estimate"], found["ruspy"]["RC"], 0.001)
        rows.append(
            Row(
                "Fit the bus model, in process",
                "ruspy",
                found["ours"]["fit"],
                found["ruspy"]["fit"],
                30,
            )
        )
        command = (sys.executable, "-m", "dynest", "estimate", spec, "--quiet")
        bench.call(*command)
        turns = [
            (
                bench.call(*command)[0],
                bench.call(*command, cache=f"empty{n}")[0],
                bench.worker(python, "ruspy_bus", data, 0)["whole"],
            )
            for n in range(ROUNDS)
        ]
        warm, cold, script = map(statistics.median, zip(*turns, strict=True))
        rows.append(Row("The whole command, warm cache", "a ruspy script", warm, script, 2))
        rows.append(Row("The whole command, empty cache", "a ruspy script", cold, script, 1 / 4))
    if python := peer("econirl"):
        found = bench.in_turns(
            {"ours": ours, "econirl": (python, "econirl_bus", data, "ml")}, rounds=1
        )
        require_close("RC", found["ours"]["estimate"], found["econirl"]["RC"], 0.05)
        rows.append(
            Row(
                "Fit the bus model, in process",
                "econirl",
                found["ours"]["fit"],
                found["econirl"]["fit"],
                None,
            )
        )
    return rows


def ccp(bench: Bench) -> list[Row]:
    spec, data, rows = SPECS / "bus.yaml", DATA / "rust_bus.csv", []
    python = peer("econirl") if spec.is_file() and data.is_file() else None
    # The two smooth empty cells differently, which npl alone undoes.
    for method, tolerance in (("ccp_qml", 0.5), ("npl", 0.05)) if python else ():
        ours, theirs = (sys.executable, "dynest_bus", spec), (python, "econirl_bus", data)
        found = bench.in_turns({"ours": (*ours, method), "econirl": (*theirs, method)})
        require_close("RC", found["ours"]["estimate"], found["econirl"]["RC"], tolerance)
        figures = (found["ours"]["fit"], found["econirl"]["fit"], 20)
        rows.append(Row(f"{method} on the bus data, in process", "econirl", *figures))
    sizes = (100_000, 10_000)
    for size in sizes:
        bench.worker(sys.executable, "dynest_states", size, "sample")
    for method in ("ccp_qml", "npl"):
        found = bench.in_turns(
            {str(n): (sys.executable, "dynest_states", n, method) for n in sizes}
        )
        for key, work, unit in (("seconds", "time", "s"), ("memory", "memory", "MB")):
            large, small = (found[str(size)][key] for size in sizes)
            rows.append(
                Row(
                    f"{method} at 100,000 states, {work}",
                    "10,000 states",
                    large,
                    small,
                    1 / 15,
                    unit,
                )
            )
    return rows


def young_men(bench: Bench) -> list[Row]:
    spec = SPECS / "careers_1997.yaml"
    if not (python := peer("respy") if spec.is_file() else None):
        return []
    bench.worker(sys.executable, "dynest_young_men", spec, "fill the cache")
    jobs = {
        "ours": (sys.executable, "dynest_young_men", spec),
        "respy": (python, "respy_young_men"),
    }
    ours, respy = bench.in_turns(jobs, rounds=1).values()
    # respy smooths choices with a wide kernel, and dynest does not.
    require_close("The log likelihood", ours["loglik"], respy["loglik"], 0.02)
    # It stops the run unless the search converges.
    whole, _ = bench.call(sys.executable, "-m", "dynest", "estimate", spec, "--quiet")
    return [
        Row(
            "Estimate the 1997 careers model",
            "one respy likelihood",
            whole,
            respy["likelihood"],
            1 / 12,
        ),
        Row("Solve the 1997 careers model", "respy", ours["solve"], respy["solve"], 15),
        Row("Its set-up, warm cache", "respy", ours["setup"], respy["setup"], 10),
        Row("Its likelihood", "respy", ours["likelihood"], respy["likelihood"], None),
        Row("Its gradient", "one likelihood", ours["gradient"], ours["likelihood"], 1 / 4),
        Row("Its peak memory", "respy", ours["memory"] / 1e9, respy["memory"] / 1e9, 3, "GB"),
    ]


def savings(bench: Bench) -> list[Row]:
    ours = (sys.executable, "dynest_savings", ROOT / "configs" / "buffer_stock.yaml")
    found = bench.in_turns({str(n): (*ours, "points", n) for n in (10_000, 1000)})
    large, small = (each["solve"] for each in found.values())
    rows = [Row("Solve the savings model at 10,000 points", "1,000 points", large, small, 1 / 15)]
    if python := peer("hark"):
        bench.worker(python, "hark_savings", "reference")
        jobs = {nodes: (python, "hark_savings", 1e-3, nodes) for nodes in ("own", "hermite")}
        found = bench.in_turns({"ours": (*ours, "error", 1e-3), **jobs})
        work, (seconds, own, helped) = "Solve it to 0.1%", (x["solve"] for x in found.values())
        rows.append(Row(work, "econ-ark", seconds, own, 3))
        rows.append(Row(work, "econ-ark, handed dynest's quadrature", seconds, helped, 3))
    return rows


def histories(bench: Bench) -> list[Row]:
    sizes = {"base": (4000, 25_000), "people": (16_000, 25_000), "histories": (4000, 100_000)}
    found = bench.in_turns({k: (sys.executable, "dynest_histories", *x) for k, x in sizes.items()})
    base, rows = found.pop("base"), []
    for what, large in found.items():
        work, small = f"`sml` with 4 times the {what}", "4,000 people, 25,000 histories"
        rows.append(Row(f"{work}, time", small, large["seconds"], base["seconds"], 1 / 4.4))
        rows.append(
            Row(
                f"{work}, memory",
                "A matrix of all pairs",
                large["memory"],
                large["pairs"],
                10,
                "MB",
            )
        )
    return rows


def hidden_data(bench: Bench) -> list[Row]:
    jobs = {
        "full": (5000, 40, "nothing"),
        "blank": (5000, 40, "blanks"),
        "base": (1000, 40, "misreports"),
        "agents": (4000, 40, "misreports"),
        "periods": (1000, 160, "misreports"),
    }
    found = bench.in_turns({k: (sys.executable, "dynest_filter", *x) for k, x in jobs.items()}, 1)
    time = {key: each["seconds"] for key, each in found.items()}
    rows = [
        Row(
            "`ml` with a third of the rows blank",
            "the full panel",
            time["blank"],
            time["full"],
            1 / 5,
        )
    ]
    for what in ("agents", "periods"):
        work, base = f"The filter with 4 times the {what}", "1,000 agents, 40 periods"
        rows.append(Row(work, base, time[what], time["base"], 1 / 4.4))
    return rows


def long_panels(bench: Bench) -> list[Row]:
    job, sizes = (sys.executable, "dynest_rows", ROOT / "configs" / "bus.yaml"), (10**7, 10**6)
    for size in sizes:
        bench.worker(*job, size, "sample")
    large, small = bench.in_turns({str(n): (*job, n, "estimate") for n in sizes}).values()
    measures = [
        ("whole", "time", "s"),
        ("peak", "memory", "MB"),
        ("seconds", "time less start-up", "s"),
        ("memory", "memory less start-up", "MB"),
    ]
    return [
        Row(f"10 million rows, {work}", "1 million", large[key], small[key], 1 / 12, unit)
        for key, work, unit in measures
    ]


def trees(bench: Bench) -> list[Row]:
    def worker(task: str, *arguments: object) -> dict[str, float]:
        return bench.worker(
            sys.executable, "dynest_tree", ROOT / "configs" / "schooling.yaml", task, *arguments
        )

    worker("sample")
    rows = []
    for smoothing in ("integrate", "none"):
        found = worker("criterion", smoothing)
        rows.append(
            Row(
                f"One SMM criterion, smoothing: {smoothing}",
                "plain NumPy",
                found["ours"],
                found["plain"],
                10,
            )
        )
    found = worker("gradient")
    rows.append(
        Row("An ML gradient", "one likelihood", found["gradient"], found["likelihood"], 1 / 4)
    )
    few, many = (worker("memory", count)["working"] / 1e6 for count in (30, 300))
    rows.append(
        Row("Memory besides draws, 300 replications", "30 replications", many, few, 0.9, "MB")
    )
    return rows


def searches(bench: Bench) -> list[Row]:
    spec = ROOT / "configs" / "schooling.yaml"
    bench.worker(sys.executable, "dynest_tree", spec, "sample")
    found = bench.worker(sys.executable, "dynest_tree", spec, "search")
    return [
        Row(
            "Smoothed SMM to its optimum",
            "POUNDerS, to as good a fit",
            found["smooth"],
            found["rough"],
            50,
        )
    ]


def studies(bench: Bench) -> list[Row]:
    bus, tree = ROOT / "configs" / "bus.yaml", SPECS / "college_tree.yaml"
    found = bench.in_turns({n: (sys.executable, "dynest_study", bus, 300, n) for n in "12"})
    one, two = (found[n]["study"] for n in "12")
    rows = [Row("300 bus replications on two workers", "one, with one thread", two, one, 1.7)]
    for name, spec, count in (("bus", bus, 40), ("tree", tree, 8)):
        if spec.is_file():
            found = bench.worker(sys.executable, "dynest_study", spec, count, "parts")
            figures = (found["replication"], found["bare"], 1 / 1.2)
            rows.append(Row(f"One {name} replication", "its simulation and fits", *figures))
    return rows


def sweeps(bench: Bench) -> list[Row]:
    """The bus example's demand curve, of 20 prices, for a fleet of 200 over 10 years."""
    dynest, spec = (sys.executable, "-m", "dynest"), ROOT / "configs" / "bus.yaml"
    bench.call(*dynest, "simulate", spec, "--quiet")
    estimate = (*dynest, "estimate", spec, "--data", "results/bus/simulate/panel.csv", "--quiet")
    sweep = (*dynest, "counterfactual", spec, "--from", "results/bus/estimate", "--quiet")
    commands = (estimate, (*sweep, "--set", "counterfactuals.myopic=null"))
    turns = [[bench.call(*command)[0] for command in commands] for _ in range(ROUNDS + 1)]
    theirs, ours = map(statistics.median, zip(*turns[1:], strict=True))
    return [Row("A sweep of 20 values, with intervals", "`dynest estimate`", ours, theirs, 1 / 3)]


def baseline(bench: Bench) -> list[Row]:
    """Against dynest itself at commit d9df2f0."""
    if not (python := peer("baseline")):
        return []
    bus, rows = bench.scratch / "bus.yaml", []
    # That commit has no sweeps.
    bus.write_text((ROOT / "configs" / "bus.yaml").read_text().split("\ncounterfactuals:")[0])
    bench.worker(sys.executable, "dynest_states", 100_000, "sample")
    bench.worker(sys.executable, "dynest_rows", bus, 10**7, "sample")
    bench.worker(sys.executable, "dynest_states", 100_000, "ccp_qml")  # fills the cache
    jobs = {
        ("dynest_states", 100_000, "ccp_qml"): [("`ccp_qml` at 100,000 states", "seconds", 5, "s")],
        ("dynest_rows", bus, 10**7, "estimate"): [
            ("10 million rows, time", "whole", 3, "s"),
            ("10 million rows, memory", "peak", 3, "MB"),
        ],
    }
    if (SPECS / "bus.yaml").is_file():
        jobs["dynest_bus", SPECS / "bus.yaml", "ml"] = [("Fit the bus model", "fit", 6, "s")]
    for job, measures in jobs.items():
        sides = {"ours": (sys.executable, *job), "theirs": (python, *job)}
        ours, theirs = bench.in_turns(sides, rounds=1).values()
        require_close("The estimate", ours["estimate"], theirs["estimate"], 1e-4)
        rows += [Row(x, "commit d9df2f0", ours[k], theirs[k], *more) for x, k, *more in measures]
    sizes = (bench.worker(each, "install_size")["megabytes"] for each in (sys.executable, python))
    return [*rows, Row("A plain install", "commit d9df2f0", *sizes, 1 / 0.6, "MB")]


def labour(bench: Bench) -> list[Row]:
    if not (python := peer("baseline")):
        return []
    job = ("dynest_labour", ROOT / "configs" / "labour.yaml")
    bench.worker(sys.executable, *job, "sample")
    bench.worker(sys.executable, *job, "estimate")  # fills the cache
    ours, theirs = (bench.worker(each, *job, "estimate") for each in (sys.executable, python))
    for one, other, se in zip(ours["estimate"], theirs["estimate"], ours["se"], strict=True):
        require_close("An estimate", one, other, 0.25 * se / abs(one))
    work = "An SMM estimate of the labour supply model"
    return [Row(work, "commit d9df2f0", ours["seconds"], theirs["seconds"], 10)]


def logits(bench: Bench) -> list[Row]:
    if not (python := peer("xlogit")):
        return []
    rows = []
    for name, work, tolerance in (
        ("conditional", "A conditional logit, a million rows by 20 regressors", 1e-8),
        ("mixed", "A mixed logit, 12,000 rows by 6 random coefficients", 2e-3),
    ):
        bench.worker(sys.executable, "choice_data", name)
        workers = {
            "ours": (sys.executable, "dynest_logit", name),
            "xlogit": (python, "xlogit_logit", name),
        }
        ours, theirs = bench.in_turns(workers, rounds=1).values()
        require_close("The log likelihood", ours["loglik"], theirs["loglik"], tolerance)
        rows.append(Row(work, "xlogit", ours["seconds"], theirs["seconds"], 1))
        rows.append(Row("Its peak memory", "xlogit", ours["memory"], theirs["memory"], None, "MB"))
    return rows


SUITES = {
    suite.__name__: suite
    for suite in (
        careers,
        young_men,
        locations,
        savings,
        histories,
        hidden_data,
        logits,
        buses,
        ccp,
        long_panels,
        trees,
        searches,
        studies,
        sweeps,
        baseline,
        labour,
    )
}


def main() -> None:
    print("| Work | Peer | dynest | Peer's | Ratio, peer to dynest | Least ratio wanted |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or SUITES:
            for row in SUITES[name](Bench(Path(scratch))):
                print(row, flush=True)


if __name__ == "__main__":
    main()
