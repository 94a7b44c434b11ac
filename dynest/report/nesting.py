"""Likelihood-ratio tests between saved runs, with the checks that can be made from their files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from scipy import special

from dynest.faults import Place, listing, refusal
from dynest.report.comparison import SavedRun, sample_of
from dynest.spec.load import load_spec
from dynest.spec.spec import Spec

_ROUNDING = 2e-3
"""How far short of its maximum a converged search may leave a log likelihood."""


@dataclass(frozen=True)
class _Model:
    run: SavedRun

    @cached_property
    def spec(self) -> Spec:
        return load_spec(self.run.folder / "estimated.yaml")

    @cached_property
    def free(self) -> set[str]:
        return {name for name, entry in self.run.record["parameters"].items() if not entry["fixed"]}

    @cached_property
    def size(self) -> int:
        """A simplex has one degree of freedom less than its free entries."""
        entries = self.spec.parameters
        return len(self.free) - len({e.group for e in entries if e.in_simplex and not e.fixed})

    def part(self, key: str) -> dict[str, object]:
        node = self.spec.tree.child(key)
        return {} if node is None else {k: v for k, v in node.plain().items() if k != "file"}


def likelihood_ratios(runs: Sequence[SavedRun]) -> tuple[pd.DataFrame, list[str]]:
    """Each later run against the first. The one with fewer free parameters is the null."""
    if len(runs) < 2:
        raise refusal("a likelihood-ratio test needs two runs", Place("--lr"))
    first, *others = models = [_Model(run) for run in runs]
    for model in models:
        _check_alone(model)
    rows, warnings = [], list[str]()
    for other in others:
        small, large = sorted((first, other), key=lambda model: model.size)
        statistic = 2 * (large.run.record["loglik"] - small.run.record["loglik"])
        _check_pair(small, large, statistic)
        pair = f"'{small.run.label}' against '{large.run.label}'"
        warnings += [f"The test of {pair} is in doubt: {why}." for why in _doubts(small, large)]
        statistic, df = max(statistic, 0.0), large.size - small.size
        rows.append(
            [small.run.label, large.run.label, statistic, df, special.chdtrc(df, statistic)]
        )
    columns = ["restricted", "unrestricted", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, columns=columns), warnings


def _check_alone(model: _Model) -> None:
    record, place = model.run.record, Place(str(model.run.folder))
    if record.get("method") not in ("ml", "sml"):
        message = f"a likelihood-ratio test needs method ml or sml, not {record.get('method')}"
        raise refusal(message, place)
    if record.get("status") != "converged" and model.free:
        raise refusal("a likelihood-ratio test needs a run that converged", place)


def _check_pair(small: _Model, large: _Model, statistic: float) -> None:
    problem, hint = "", ""
    if small.run.record["method"] != large.run.record["method"]:
        problem = "their methods differ"
    elif sample_of(small.run) != sample_of(large.run):
        problem = "their data differ"
    elif small.size == large.size:
        problem = "they have as many free parameters, so neither restricts the other"
    elif statistic < -2 * _ROUNDING:
        problem = f"'{large.run.label}' has more free parameters but the lower likelihood"
        hint = "Either they are not nested, or its search found a local maximum: try --from."
    if problem:
        pair = f"'{small.run.label}' cannot be tested against '{large.run.label}'"
        raise refusal(f"{pair}: {problem}", Place("--lr"), hint)


def _doubts(small: _Model, large: _Model) -> Iterator[str]:
    records = small.run.record, large.run.record
    if extra := sorted(small.free - large.free):
        yield f"only the smaller model estimates {listing(extra, 5)}, so they may not be nested"
    elif small.part("model") != large.part("model"):
        yield (
            "their 'model' sections differ. It holds only if one is a special case of the other, "
            "with the same outcomes, and not for the number of latent types"
        )
    if small.part("data") != large.part("data"):
        yield "their 'data' sections differ, so they may score other things"
    held = {name: records[0]["parameters"].get(name, {}).get("estimate") for name in large.free}
    edges = [
        entry.name
        for entry in large.spec.parameters
        if entry.name in large.free - small.free
        and held[entry.name] in (entry.lower, entry.upper, *[0.0] * entry.in_simplex)
    ]
    edges += [name for each in records for name in each.get("convergence", {}).get("on_bound", ())]
    if edges:
        yield f"{listing(dict.fromkeys(edges), 5)} lies on a bound, where it is not chi-square"
    if small.part("data").get("weight") or "sandwich" in [
        r.get("standard_errors") for r in records
    ]:
        yield "unlike sandwich errors, it needs an exact likelihood, with no survey weights"
    if records[0]["method"] == "sml" or any("smoothing" in record for record in records):
        yield "both likelihoods are simulated, and the statistic carries their noise"
