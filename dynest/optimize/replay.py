"""Checkpoint a search by recording its evaluations.

Every optimizer here is deterministic. So a resumed search starts from the beginning, is handed the
recorded results in an instant, and goes on where the record ends. No optimizer's own state is
needed. If it asks for anything else than was recorded, the rest of the record is dropped.
"""

import hashlib
import math
import time
from collections.abc import Callable
from dataclasses import astuple
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dynest.arrays import Floats
from dynest.faults import InfeasibleError
from dynest.optimize.problem import (
    Changing,
    Criterion,
    Derivatives,
    LeastSquares,
    Local,
    Reversible,
    Squares,
    Turn,
)
from dynest.optimize.roots import root_of_matrix
from dynest.runtime.journal import Journal
from dynest.runtime.warm import Snapshot

_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_SHARE_OF_TIME_SAVING = 0.05
_WARM, _ADJOINT = "warm.", "adjoint"
_UNDEFINED = np.zeros(0)
_CHANGES = ("advance", "scatter", "centre")
_ROOTS = -2.0
"""Opens a packed derivative that holds square roots. One from version 0.1.0 opens with its size,
and holds their products."""


def recorded(criterion: Criterion, name: str, journal: Journal) -> "Recorded":
    if isinstance(criterion, Changing):
        return _RecordedTurns(criterion, name, journal)
    if isinstance(criterion, Local):
        return _RecordedLocal(criterion, name, journal)
    kind = _RecordedSquares if isinstance(criterion, LeastSquares) else Recorded
    return kind(criterion, name, journal)


class Recorded:
    """A criterion. Each result passes through a flat array, so that a replay has the same bits."""

    def __init__(self, criterion: Criterion, name: str, journal: Journal) -> None:
        self.criterion, self.name, self.journal = criterion, name, journal
        self.size, self.unit, self.precision = criterion.size, criterion.unit, criterion.precision
        self._checkpoint = journal.session.checkpoint
        saved = self._checkpoint.search(name) if self._checkpoint else {}
        # A search that was begun without the adjoint must retrace its steps without it.
        is_free = not saved or _ADJOINT in saved
        self.has_adjoint = is_free and isinstance(criterion, Reversible) and criterion.has_adjoint
        self._record: list[tuple[int, Floats]] = []
        if saved:
            results = np.split(saved["results"], saved["ends"][:-1])
            self._record = list(zip(saved["keys"].tolist(), results, strict=True))
        warm = {key.removeprefix(_WARM): x for key, x in saved.items() if key.startswith(_WARM)}
        # One assignment moves both, so that an interruption cannot part them.
        self._latest: tuple[int, Snapshot] = (len(self._record), warm)
        self._skipped: list[tuple[Callable[[Floats], Floats], Floats]] = []
        self._position, self._saved = 0, len(self._record)
        self._next_save = time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES

    @property
    def is_replaying(self) -> bool:
        return self._position < len(self._record)

    def value(self, values: Floats) -> float:
        return float(
            self._result("value", values, lambda x: np.array([self.criterion.value(x)]))[0]
        )

    def derivatives(self, values: Floats) -> Derivatives:
        return _unpacked(
            self._result("slope", values, lambda x: _packed(self.criterion.derivatives(x)))
        )

    def with_gradient(self, values: Floats) -> tuple[float, Floats]:
        criterion = self.criterion
        assert isinstance(criterion, Reversible)
        found = self._result("gradient", values, lambda x: np.append(*criterion.with_gradient(x)))
        return float(found[0]), found[1:]

    def _result(self, kind: str, values: Floats, compute: Callable[[Floats], Floats]) -> Floats:
        digest = hashlib.blake2b(kind.encode() + values.tobytes(), digest_size=7).digest()
        key, position = int.from_bytes(digest, "little"), self._position
        self._position += 1
        if position < len(self._record) and self._record[position][0] == key:
            if kind in _CHANGES and len(self._record[position][1]):
                self._skipped.append((compute, values.copy()))
            if self._position == len(self._record):
                self.journal.warm.restore(self._latest[1])
                self._skipped.clear()
            if not len(result := self._record[position][1]):
                raise InfeasibleError
            return result.copy()
        # The saved memory goes with the record's end, so short of it the changes are made again.
        while self._skipped:
            change, at = self._skipped.pop(0)
            change(at)
        started = time.monotonic()
        try:
            result = compute(values)
        except InfeasibleError:
            if position:
                self._keep(key, _UNDEFINED)
            else:  # it may be the user's own start, whose fault a resumed run must show in full
                self._position = 0
            raise
        self._keep(key, result)
        self.journal.session.check_time(time.monotonic() - started)
        return result.copy()

    def _keep(self, key: int, result: Floats) -> None:
        if self._checkpoint is not None:
            self._record[self._position - 1 :] = [(key, result)]
            self._latest = (self._position, self.journal.warm.snapshot())
            if time.monotonic() > self._next_save:
                self.save()

    def save(self) -> None:
        (count, warm), started = self._latest, time.monotonic()
        if self._checkpoint is not None and count != self._saved:
            keys, results = zip(*self._record[:count], strict=True)
            arrays = {
                "keys": np.array(keys),
                "results": np.concatenate(results),
                "ends": np.cumsum([len(each) for each in results]),
                **{_WARM + key: x for key, x in warm.items()},
                **({_ADJOINT: np.array(True)} if self.has_adjoint else {}),
            }
            self._checkpoint.save_search(self.name, arrays)
            self._saved = count
        now = time.monotonic()
        pause = max(_LEAST_SECONDS_BETWEEN_SAVES, (now - started) / _SHARE_OF_TIME_SAVING)
        self._next_save = now + pause


class _RecordedSquares(Recorded):
    def residuals(self, values: Floats) -> Floats:
        assert isinstance(self.criterion, LeastSquares)
        return self._result("residuals", values, self.criterion.residuals)


class _RecordedTurns(Recorded):
    def advance(self, values: Floats) -> Turn:
        criterion = self.criterion
        assert isinstance(criterion, Changing)
        found = self._result("advance", values, lambda x: np.array([float(criterion.advance(x))]))
        return Turn(int(found[0]))

    def scatter(self, number: int) -> None:
        def scattered(key: Floats) -> Floats:
            assert isinstance(self.criterion, Changing)
            self.criterion.scatter(number)
            return key

        self._result("scatter", np.array([float(number)]), scattered)


class _RecordedLocal(Recorded):
    def centre_at(self, values: Floats | None) -> None:
        def centred(key: Floats) -> Floats:
            assert isinstance(self.criterion, Local)
            self.criterion.centre_at(values)
            return np.zeros(1)

        self._result("centre", np.zeros(0) if values is None else values, centred)

    def closeness(self, values: Floats) -> float:
        criterion = self.criterion
        assert isinstance(criterion, Local)
        return float(
            self._result("closeness", values, lambda x: np.array([criterion.closeness(x)]))[0]
        )


def _packed(derivatives: Derivatives) -> Floats:
    squares = astuple(derivatives.squares) if derivatives.squares else ()
    sizes = [
        len(derivatives.gradient),
        *((len(squares[0]), len(squares[3])) if squares else (-1, -1)),
    ]
    parts: tuple[Any, ...] = (
        _ROOTS,
        sizes,
        derivatives.value,
        derivatives.gradient,
        derivatives.root,
        *squares,
    )
    return np.concatenate([np.ravel(part) for part in parts])


def _unpacked(flat: Floats) -> Derivatives:
    has_roots = flat[0] == _ROOTS
    flat = flat[1:] if has_roots else flat
    size, residuals, moments = flat[:3].astype(int)
    shapes = [(size,), (size, size)]
    if residuals >= 0:
        shapes += [(residuals,), (residuals, size), (size, size), (moments, size)]
    spans = pairwise(accumulate(map(math.prod, shapes), initial=4))
    gradient, root, *squares = (
        flat[a:b].reshape(s) for (a, b), s in zip(spans, shapes, strict=True)
    )
    if not has_roots:
        root = root_of_matrix(root)
        squares[2:3] = map(root_of_matrix, squares[2:3])
    return Derivatives(float(flat[3]), gradient, root, Squares(*squares) if squares else None)
