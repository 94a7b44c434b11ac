"""Moments of a sample of branches, in one pass over blocks of people, with exact derivatives.

    products = sum_i w_i mean over copies of sum over branches of Pr(branch) x x'

x holds 1 and a row's variables. Each person stands in every branch, with a weight in place of a
drawn choice, so moments are smooth in theta.

Variants with the same weight share one matrix of cross-products. A variable that is the same in
all of a person's copies meets only sums over those copies. Nothing the size of the whole sample
is stored, except for quantiles, probits and logits.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dynest.arrays import Floats, Ints
from dynest.formula.calculus import Jacobian
from dynest.formula.evaluate import Program
from dynest.formula.expr import ONE, Expr, variables_of
from dynest.formula.operations import Numbers
from dynest.formula.split import hoist
from dynest.moments.blocks import Block
from dynest.moments.chunks import Chunk, Expanded, Terms, add_derivatives
from dynest.moments.compiled import CompiledProducts
from dynest.moments.iterative import Iterative
from dynest.moments.product_derivatives import ProductDerivatives
from dynest.moments.statistics import Bilinear, Expansion, Linear
from dynest.moments.variants import Group, Variant, substitute_strictly, variants_of
from dynest.runtime.journal import Journal
from dynest.runtime.threads import blocks, run_each
from dynest.simulation.samples import BranchSample

WORTH_COMPILING = 5e6
"""Products in one evaluation above which a compiled loop repays its few seconds."""
_CHUNK_ROWS = 16_000
_LANES = 4
"""Chunks are summed in this many fixed runs, whatever the number of threads."""


class BranchingMoments:
    def __init__(
        self, sample: BranchSample, moments: list[Block], smooth: bool, journal: Journal
    ) -> None:
        self.sample, self.blocks, self.smooth, self.journal = sample, moments, smooth, journal
        self._drawn = drawn = frozenset(
            [
                *sample.draws,
                *(k for k, e in sample.inner.items() if not e.variables.isdisjoint(sample.draws)),
            ]
        )
        by_weight: dict[Expr, list[Variant]] = {}
        for variant in variants_of(moments, sample):
            by_weight.setdefault(variant.weight, []).append(variant)
        self.groups = [
            Group(w, v, lambda e: not drawn.isdisjoint(e.variables)) for w, v in by_weight.items()
        ]
        self.outer = list(
            dict.fromkeys(e for group in self.groups for e in (group.weight, *group.columns))
        )
        # What is the same in all of a person's copies is computed once, for everyone.
        whole = [substitute_strictly(expr, sample.inner) for expr in self.outer]
        self._personal, light = hoist(whole, frozenset(sample.draws))
        self._personal_program, self._program = Program(self._personal.values()), Program(light)
        copies, people = sample.shape
        self._chunks = blocks(people, min(_CHUNK_ROWS // copies, -(-people // _LANES)))
        pairs = copies * people * sum(len(group.drawn) ** 2 for group in self.groups)
        self._compiled, self._latest = None, (b"", list[Floats]())
        if pairs > WORTH_COMPILING:
            self._compiled = CompiledProducts(
                self.groups, dict(zip(self.outer, light, strict=True)), sample, journal
            )
        self._ends = np.cumsum([0, *(len(block.entry.parts) for block in moments)])
        alike: dict[tuple[Linear, int], list[int]] = {}
        self._iterative = []
        for position, entry in enumerate(block.entry for block in moments):
            if isinstance(entry.statistic, Iterative):
                self._iterative.append(position)
            else:
                alike.setdefault((entry.statistic, len(entry.columns)), []).append(position)
        self._alike = [(statistic, members) for (statistic, _), members in alike.items()]
        """Blocks of one statistic and size, which are finished in one call."""

    def _everyone(self, values: Floats) -> dict[str, Numbers]:
        bindings = {**self.sample.point(values), **self.sample.people}
        return {
            **bindings,
            **dict(zip(self._personal, self._personal_program(bindings), strict=True)),
        }

    def _each_span(
        self, everyone: dict[str, Numbers], work: Callable[[int, slice, dict[str, Numbers]], None]
    ) -> None:
        """Call `work` with a lane, some people and their bindings. A lane's spans come in order."""

        def run_lane(lane: int) -> None:
            for people in self._chunks[lane::_LANES]:
                own = {key: x[people] if x.ndim else x for key, x in everyone.items()}
                work(lane, people, own | {k: x[:, people] for k, x in self.sample.draws.items()})

        run_each(run_lane, range(_LANES))

    def _each_chunk(
        self,
        values: Floats,
        weights: Floats,
        work: Callable[[int, Chunk, dict[str, Numbers]], None],
    ) -> None:
        def with_values(lane: int, people: slice, bindings: dict[str, Numbers]) -> None:
            found = dict(zip(self.outer, self._program(bindings), strict=True))
            work(lane, Chunk(people, self.sample.shape[0], found, weights), bindings)

        self._each_span(self._everyone(values), with_values)

    def _variants(self) -> Iterator[tuple[int, Variant, Ints]]:
        for number, group in enumerate(self.groups):
            for variant, positions in zip(group.variants, group.positions, strict=True):
                yield number, variant, positions

    def _fit(
        self, values: Floats, weights: Floats, expanded: bool
    ) -> tuple[Floats, list[Expansion | None]]:
        sums = [np.zeros((_LANES, len(group.columns), len(group.columns))) for group in self.groups]
        whole = [each for each in self._variants() if each[1].block in self._iterative]
        kept: list[list[list[tuple[Floats, Floats]]]] = [
            [[] for _ in range(_LANES)] for _ in self.blocks
        ]

        def work(lane: int, chunk: Chunk, _: object) -> None:
            for total, group in zip(sums, () if self._compiled else self.groups, strict=False):
                total[lane] += chunk.products(group)
            for number, variant, _ in whole:
                own = chunk.weights(self.groups[number]).ravel()
                rows = chunk.stack([ONE, *variant.columns]).reshape(-1, len(own))
                kept[variant.block][lane].append(
                    (rows, own) if own.all() else (rows[:, own != 0], own[own != 0])
                )

        if whole or self._compiled is None:
            self._each_chunk(values, weights, work)
        totals = (
            self._products(self._compiled, values, weights, expanded)
            if self._compiled
            else [total.sum(axis=0) for total in sums]
        )
        products = [np.zeros((len(block.entry.columns) + 1,) * 2) for block in self.blocks]
        for number, variant, positions in self._variants():
            products[variant.block] += totals[number][positions[:, None], positions]
        moments, expansions = (
            np.empty(self._ends[-1]),
            list[Expansion | None]([None] * len(self.blocks)),
        )

        for statistic, members in self._alike:
            found = statistic.from_products(
                np.array([products[n] for n in members]), np.float64(np.inf)
            )
            for position, own in zip(members, found, strict=True):
                moments[self._ends[position] : self._ends[position + 1]] = own
                if expanded and np.isfinite(own).all():
                    expansions[position] = statistic.expand(products[position])

        def finish(position: int) -> None:
            block, span = self.blocks[position], slice(*self._ends[position : position + 2])
            statistic, bandwidth = block.entry.statistic, block.bandwidth * self.smooth
            assert isinstance(statistic, Iterative)
            parts = [part for lane in kept[position] for part in lane]
            rows = np.hstack([np.zeros((len(products[position]), 0)), *(part[0] for part in parts)])
            own = np.concatenate([np.zeros(0), *(part[1] for part in parts)])
            moments[span] = statistic.from_rows(rows, own, bandwidth, block.guess)
            if expanded and np.isfinite(moments[span]).all():
                expansions[position] = statistic.expand(rows, own, moments[span], bandwidth)

        run_each(finish, self._iterative)
        return moments, expansions

    def _products(
        self, loop: CompiledProducts, values: Floats, weights: Floats, expanded: bool
    ) -> list[Floats]:
        """A search asks for the Jacobian where it has just had the moments."""
        key = values.tobytes() + weights.tobytes()
        if not expanded or key != self._latest[0]:
            self._latest = key, loop(self._everyone(values), weights)
        return self._latest[1]

    def moments(self, values: Floats, weights: Floats) -> Floats:
        return self._fit(values, weights, expanded=False)[0]

    def _expanded(self, group: Group, expansions: list[Expansion | None]) -> list[Expanded]:
        """A group's expansions. The bilinear ones become one, over all of the group's columns."""
        found, merging, columns = [], [], np.eye(len(group.columns))
        for variant, positions in zip(group.variants, group.positions, strict=True):
            expansion, span = (
                expansions[variant.block],
                np.arange(*self._ends[variant.block : variant.block + 2]),
            )
            if isinstance(expansion, Bilinear):
                bread = np.zeros((self._ends[-1], expansion.bread.shape[1]))
                bread[span] = expansion.bread
                merging.append(
                    (
                        expansion.left @ columns[positions],
                        expansion.right @ columns[positions],
                        bread.T,
                    )
                )
            elif expansion is not None:
                found.append(Expanded(expansion, span, positions))
        if merging:
            left, right, bread = (np.vstack(parts) for parts in zip(*merging, strict=True))
            span = np.flatnonzero(bread.any(axis=0))
            found.append(Expanded(Bilinear(left, right, bread.T[span]), span, slice(None)))
        return found

    def influence(self, values: Floats, weights: Floats) -> Floats:
        moments, expansions = self._fit(values, weights, expanded=True)
        result = np.zeros((len(moments), len(weights)))
        expanded = [self._expanded(group, expansions) for group in self.groups]

        def work(lane: int, chunk: Chunk, _: object) -> None:
            for group, parts in zip(self.groups, expanded, strict=True):
                rows, own = chunk.rows(group), chunk.weights(group)
                for part in parts:
                    scores = part.expansion.scores(rows[part.columns]).reshape(-1, *chunk.shape)
                    result[part.moments, chunk.people] += part.expansion.bread @ np.einsum(
                        "srn,rn->sn", scores, own
                    )

        self._each_chunk(values, weights, work)
        return np.nan_to_num(result, posinf=0.0, neginf=0.0)

    @cached_property
    def _derivatives(self) -> tuple[list[str], Program, Jacobian, Jacobian]:
        keys = [key for key in self.sample.inner if key in variables_of(self.outer)]
        inner = [self.sample.inner[key] for key in keys]
        return keys, Program(inner), Jacobian(self.outer, keys), Jacobian(inner, self.sample.free)

    def _tangents(self, bindings: dict[str, Numbers], shape: tuple[int, int]) -> dict[Expr, Terms]:
        keys, inner, outer_derivatives, inner_derivatives = self._derivatives
        derivatives: list[dict[int, Numbers]] = [{} for _ in keys]
        for row, parameter, derivative in inner_derivatives(bindings):
            derivatives[row][parameter] = derivative
        # Derivatives that are the same in every copy are stored once.
        through = [
            [
                (np.array([np.broadcast_to(own[n], size) for n in positions]), positions)
                for drawn, size in ((False, (1, shape[1])), (True, shape))
                if (positions := [n for n, x in own.items() if (x.ndim == 2) == drawn])
            ]
            for own in derivatives
        ]
        terms: dict[Expr, Terms] = {expr: [] for expr in self.outer}
        for row, key, derivative in outer_derivatives(
            {**bindings, **dict(zip(keys, inner(bindings), strict=True))}
        ):
            terms[self.outer[row]] += [(derivative, *part) for part in through[key]]
        return terms

    @cached_property
    def _of_products(self) -> ProductDerivatives:
        journal = self.journal if self._compiled else None
        return ProductDerivatives(self.groups, self.sample, self._drawn, journal)

    def jacobian(self, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The moments, and G on (moment, free parameter)."""
        moments, expansions = self._fit(values, weights, expanded=True)
        expanded = [self._expanded(group, expansions) for group in self.groups]
        found = np.zeros((len(moments), len(self.sample.free)))
        by_group = self._product_derivatives(values, weights)
        for derivatives, parts in zip(by_group, expanded, strict=True):
            for part in parts:
                if isinstance(own := part.expansion, Bilinear):
                    found[part.moments] += own.through_products(derivatives)
        of_rows = [[p for p in own if not isinstance(p.expansion, Bilinear)] for own in expanded]
        if any(of_rows):
            found += self._through_rows(values, weights, of_rows)
        return moments, np.nan_to_num(found, posinf=0.0, neginf=0.0)

    def _product_derivatives(self, values: Floats, weights: Floats) -> list[Floats]:
        of_products = self._of_products
        lanes = [of_products.zeros() for _ in range(_LANES)]

        def work(lane: int, people: slice, bindings: dict[str, Numbers]) -> None:
            of_products.add(lanes[lane], bindings, weights[people] / self.sample.shape[0])

        self._each_span({**self.sample.point(values), **self.sample.people}, work)
        return of_products.by_group([np.sum(each, axis=0) for each in zip(*lanes, strict=True)])

    def _through_rows(
        self, values: Floats, weights: Floats, expanded: list[list[Expanded]]
    ) -> Floats:
        """For statistics that are no functions of products."""
        lanes = np.zeros((_LANES, self._ends[-1], len(self.sample.free)))

        def work(lane: int, chunk: Chunk, bindings: dict[str, Numbers]) -> None:
            terms = self._tangents(bindings, chunk.shape)
            for group, parts in zip(self.groups, expanded, strict=True):
                if parts:
                    add_derivatives(lanes[lane], chunk, group, terms, parts)

        self._each_chunk(values, weights, work)
        return lanes.sum(axis=0)
