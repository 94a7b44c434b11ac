"""Random streams that depend on the seed and a name, and on nothing else."""

import hashlib

import numpy as np


def stream(seed: int, *name: str | int) -> np.random.Generator:
    digest = hashlib.sha256(repr((seed, *name)).encode()).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest[:16], "little")))
