"""The logit Emax where states that differ in one coordinate share most choices' values.

Where one lived last matters only to staying and to moving back, however many places there are.
So the sum of exp(v_j) is taken once for each group of such states, and each state then exchanges
the few terms in which it differs. If that would cancel many digits, the state sums its own terms.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dynest.arrays import Array, Floats, Ints
from dynest.formula.emit import PRELUDE, indented
from dynest.numerics.grouping import group_rows
from dynest.runtime.journal import Journal
from dynest.runtime.kernels import load_kernel, source_of
from dynest.runtime.threads import blocks, run_each

_FEWEST_CHOICES, _SMALLEST_GROUP = 8, 4
_MOST_DIFFERENT = 0.25
"""The share of the choices in which two states of a group may differ."""
_SAMPLED_PAIRS = 1000
_STATES_AT_ONCE = 16_000
_MOST_CANCELLED = 64.0
_INDEX, _VECTOR, _MATRIX = "uint32[:, ::1]", "float64[::1]", "float64[:, ::1]"
_ARGUMENTS = {
    **dict.fromkeys(["first", "last"], "int64"),
    **dict.fromkeys(["ends", "states", "starts"], "uint32[::1]"),
    **dict.fromkeys(["cell", "row", "own"], _INDEX),
    **dict.fromkeys(["payoffs", "means"], _VECTOR),
    **dict.fromkeys(["of_payoffs", "of_means"], _MATRIX),
    **dict.fromkeys(["discount", "sigma", "level"], "float64"),
    **dict.fromkeys(["emax", "odds"], _VECTOR),
    "derivatives": _MATRIX,
    "sums": _MATRIX,
}


@dataclass(frozen=True)
class SharedTerms:
    """A term is a choice's positions among the payoffs and the means, as in `logit_kernel`."""

    ends: Array
    """Of each group among the `states`, after a first 0."""
    states: Array
    starts: Array
    """Of each of those states' `own` terms."""
    cell: Array
    row: Array
    """(group, choice): the shared terms."""
    own: Array
    """(term, 3): the choice, the cell and the row."""

    def emax(
        self,
        factors: tuple[Floats, Floats, float],
        slopes: list[Floats],
        discount: float,
        sigma: float,
        run: Callable[..., None],
    ) -> tuple[Floats, Floats]:
        """From the exponentials of the payoffs and the means, and the level taken off them. With
        the derivatives, in as many parameters as the `slopes` of those two have, for which
        `run` is the `shared_kernel`."""
        (groups, choices), size, width = self.cell.shape, len(self.states), slopes[0].shape[1]
        values, derivatives = np.empty(size), np.empty((size, width))
        terms = (self.ends, self.states, self.starts, self.cell, self.row, self.own)
        inputs = (*terms, *factors[:2], *slopes, discount, sigma, factors[2])

        def work(own: slice) -> None:
            odds, sums = np.empty(choices), np.empty((2, width))
            run(own.start, own.stop, *inputs, values, odds, derivatives, sums)

        run_each(work, blocks(groups, _STATES_AT_ONCE * groups // size))
        return values, derivatives

    def spread(
        self, factors: tuple[Floats, Floats, float], mass: Floats, run: Callable[..., None]
    ) -> tuple[Floats, Floats]:
        """For each payoff and each mean: the sum over its cells of their share times their state's
        mass. `run` is the `spread_kernel`."""
        found = np.zeros(len(factors[0])), np.zeros(len(factors[1]))
        terms = (self.ends, self.states, self.starts, self.cell, self.row, self.own)
        run(*terms, *factors[:2], mass, _MOST_CANCELLED, *found, np.empty((3, self.cell.shape[1])))
        return found


def shared_terms(cell: Array, row: Array, codes: Floats) -> SharedTerms | None:
    """`cell` and `row` are (choice, state). None if no coordinate leaves most terms alone."""
    if len(cell) < _FEWEST_CHOICES or not len(codes):
        return None
    others = ([*codes[:n], *codes[n + 1 :]] for n in range(len(codes)))
    groupings = [group_rows(columns, codes.shape[1])[1] for columns in others]
    differences = [_share_different(cell, row, group) for group in groupings]
    if min(differences) > _MOST_DIFFERENT:
        return None
    group = groupings[int(np.argmin(differences))]
    states, ends = np.argsort(group, kind="stable"), np.append(0, np.cumsum(np.bincount(group)))
    shared = _usual_terms(cell, row, states, ends)
    differs = (cell != shared[0].take(group, axis=1)) | (row != shared[1].take(group, axis=1))
    position, choice = np.nonzero(differs.T[states])
    own = np.column_stack([choice, *(x[choice, states[position]] for x in (cell, row))])
    starts = np.searchsorted(position, np.arange(len(states) + 1))
    arrays = (ends, states, starts, shared[0].T, shared[1].T, own)
    return SharedTerms(*(np.ascontiguousarray(x, dtype=np.uint32) for x in arrays))


def _share_different(cell: Array, row: Array, group: Ints) -> float:
    if len(group) < _SMALLEST_GROUP * (group.max() + 1):
        return 1.0
    states = np.argsort(group, kind="stable")
    pairs = np.flatnonzero(np.diff(group[states]) == 0)
    pairs = pairs[np.linspace(0, len(pairs) - 1, _SAMPLED_PAIRS).astype(np.int64)]
    one, other = states[pairs], states[pairs + 1]
    return float(np.mean((cell[:, one] != cell[:, other]) | (row[:, one] != row[:, other])))


def _usual_terms(cell: Array, row: Array, states: Ints, ends: Ints) -> list[Array]:
    """Those on which two of a group's first, middle and last states agree. Where none do, that of
    an unavailable choice, which adds nothing."""
    first, middle, last = states[[ends[:-1], (ends[:-1] + ends[1:]) // 2, ends[1:] - 1]]

    def agree(one: Ints, other: Ints) -> Array:
        return (cell[:, one] == cell[:, other]) & (row[:, one] == row[:, other])

    by_first, by_last = agree(first, middle) | agree(first, last), agree(middle, last)
    return [np.where(by_first, x[:, first], x[:, last] * by_last) for x in (cell, row)]


def shared_kernel(width: int, journal: Journal) -> Callable[..., None]:
    return load_kernel(_source(width), f"void({', '.join(_ARGUMENTS.values())})", journal)


def spread_kernel(journal: Journal) -> Callable[..., None]:
    types = [
        *["uint32[::1]"] * 3,
        *[_INDEX] * 3,
        *[_VECTOR] * 3,
        "float64",
        *[_VECTOR] * 2,
        _MATRIX,
    ]
    return load_kernel(source_of(_spread), f"void({', '.join(types)})", journal)


def _spread(
    ends: Array,
    states: Array,
    starts: Array,
    cell: Array,
    row: Array,
    own: Array,
    payoffs: Floats,
    means: Floats,
    mass: Floats,
    most_cancelled: float,
    on_payoffs: Floats,
    on_means: Floats,
    room: Floats,
) -> None:
    """A shared term gets each state's mass over its sum, for the whole group less those that lack
    it. A state whose sum would lose digits that way adds to the terms that it keeps."""
    odds, corrections, has, choices = room[0], room[1], room[2], cell.shape[1]
    for g in range(len(ends) - 1):
        common, of_all = 0.0, 0.0
        for j in range(choices):
            odds[j], corrections[j] = payoffs[cell[g, j]] * means[row[g, j]], 0.0
            common += odds[j]
        for position in range(ends[g], ends[g + 1]):
            first, last, kept, added = starts[position], starts[position + 1], common, 0.0
            for term in range(first, last):
                kept -= odds[own[term, 0]]
                added += payoffs[own[term, 1]] * means[own[term, 2]]
            if most_cancelled * (kept + added) > common:
                weight = mass[states[position]] / (kept + added)
                of_all += weight
                for term in range(first, last):
                    corrections[own[term, 0]] -= weight
            else:
                has[:], kept = 1.0, 0.0
                for term in range(first, last):
                    has[own[term, 0]] = 0.0
                for j in range(choices):
                    kept += has[j] * odds[j]
                weight = mass[states[position]] / (kept + added)
                for j in range(choices):
                    corrections[j] += weight * has[j]
            for term in range(first, last):
                share = weight * payoffs[own[term, 1]] * means[own[term, 2]]
                on_payoffs[own[term, 1]] += share
                on_means[own[term, 2]] += share
        for j in range(choices):
            share = (of_all + corrections[j]) * odds[j]
            on_payoffs[cell[g, j]] += share
            on_means[row[g, j]] += share


def _source(width: int) -> str:
    """For so many parameters. Row 0 of `sums` is the group's, and row 1 the state's."""

    def add(to: int, cell: str, row: str, odd: str) -> list[str]:
        now = f"(of_payoffs, np.uint64({cell}), {odd})"
        ahead = f"(of_means, np.uint64({row}), {odd} * discount)"
        return [f"add_rows({width}, (sums, {to}), {now}, {ahead})"] if width else []

    def each_parameter(line: str) -> list[str]:
        return [f"for n in range({width}):", f"    {line}"]

    each_own = "for term in range(starts[position], starts[position + 1]):"
    shared = [
        "odds[j] = odd = payoffs[cell[g, j]] * means[row[g, j]]",
        "common += odd",
        *add(0, "cell[g, j]", "row[g, j]", "odd"),
    ]
    taken_off = [
        "j = own[term, 0]",
        "total -= odds[j]",
        *add(1, "cell[g, j]", "row[g, j]", "-odds[j]"),
    ]
    put_in = [
        "odd = payoffs[own[term, 1]] * means[own[term, 2]]",
        "added += odd",
        *add(1, "own[term, 1]", "own[term, 2]", "odd"),
    ]
    kept_alone = [
        "term, total, added = starts[position], 0.0, 0.0",
        *each_parameter("sums[1, n] = 0.0"),
        "for j in range(len(odds)):",
        "    if term < starts[position + 1] and own[term, 0] == j:",
        *indented(indented([*put_in, "term += np.uint32(1)"])),
        "    else:",
        *indented(indented(["total += odds[j]", *add(1, "cell[g, j]", "row[g, j]", "odds[j]")])),
    ]
    each_state = [
        "total, added, state = common, 0.0, states[position]",
        *each_parameter("sums[1, n] = sums[0, n]"),
        *[each_own, *indented([*taken_off, *put_in])],
        *[f"if {_MOST_CANCELLED} * (total + added) <= common:", *indented(kept_alone)],
        "total += added",
        "emax[state], share = level + sigma * math.log(total), 1.0 / total",
        *each_parameter("derivatives[state, n] = sums[1, n] * share"),
    ]
    each_group = [
        "common = 0.0",
        *each_parameter("sums[0, n] = 0.0"),
        *["for j in range(len(odds)):", *indented(shared)],
        *["for position in range(ends[g], ends[g + 1]):", *indented(each_state)],
    ]
    body = ["for g in range(np.uint64(first), np.uint64(last)):", *indented(each_group)]
    imports = [PRELUDE, "from dynest.runtime.vectors import add_rows", ""]
    return "\n".join([*imports, f"def kernel({', '.join(_ARGUMENTS)}):", *indented(body), ""])
