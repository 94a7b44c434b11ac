"""Random streams that depend on the seed and a name, and on nothing else."""

import hashlib
from typing import Literal

import numpy as np

from dynest.arrays import Floats

Distribution = Literal["uniform", "normal", "gumbel"]


def stream(seed: int, *name: str | int) -> np.random.Generator:
    digest = hashlib.sha256(repr((seed, *name)).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest[:16], "little")))


class Draws:
    """One draw for each of `count` agents under each name. With `keep`, each is made once.

    `purpose` keeps an estimator's draws apart from those that may have made its data.
    """

    def __init__(self, seed: int, purpose: str, count: int, keep: bool = False) -> None:
        self.seed = seed
        self.purpose = purpose
        self.count = count
        self._kept: dict[tuple[str | int, ...], Floats] | None = {} if keep else None

    def __call__(self, distribution: Distribution, *name: str | int) -> Floats:
        if self._kept is not None and name in self._kept:
            return self._kept[name]
        random = stream(self.seed, self.purpose, *name)
        draws = getattr(random, distribution)(size=self.count)
        if self._kept is not None:
            self._kept[name] = draws
        return draws
