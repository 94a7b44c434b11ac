"""Dense, sparse and Krylov solves agree."""

import numpy as np
import pandas as pd
import pytest

from dynest.numerics import discounted_sums
from dynest.runtime.journal import Journal
from tests.commands import solution
from tests.specs import CONFIGS


@pytest.mark.parametrize("krylov", [10**9, 0])
def test_sparse_solvers_agree_with_the_dense_one(krylov, monkeypatch):
    dense = solution(CONFIGS / "bus.yaml")
    monkeypatch.setattr(discounted_sums, "_DENSE_STATES", 0)
    monkeypatch.setattr(discounted_sums, "_KRYLOV_STATES", krylov)
    pd.testing.assert_frame_equal(solution(CONFIGS / "bus.yaml"), dense, rtol=1e-9)


@pytest.mark.parametrize("krylov", [10**9, 0])
@pytest.mark.parametrize("seed", range(3))
def test_reordered_systems_equal_a_plain_solution(seed, krylov, monkeypatch):
    monkeypatch.setattr(discounted_sums, "_DENSE_STATES", 0)
    monkeypatch.setattr(discounted_sums, "_KRYLOV_STATES", krylov)
    random, size = np.random.default_rng(seed), 300
    price, wear = codes = np.array(np.divmod(np.arange(size), 20))
    prices = np.clip(price[:, None] + np.arange(-1, 2), 0, 14)
    wears = np.array([np.minimum(wear + 1, 19), 0 * wear])
    successor = (20 * prices + wears[..., None])[:, :, None]
    discount, flows = random.uniform(0.8, 0.999, size), random.random(successor.shape)
    flows *= (discount / flows.sum(axis=(0, 2, 3)))[:, None, None]
    matrix, right = np.eye(size), random.normal(size=(size, 4 + seed))
    right *= [1, 0, 1e-9, *np.ones(1 + seed)]
    np.add.at(matrix, (np.arange(size)[:, None, None], successor), -flows)

    system = discounted_sums.DiscountedSystem(successor, codes, Journal())
    factored, inverse = system.factored(flows, 1 - discount), np.linalg.inv(matrix)
    np.testing.assert_allclose(np.add(*factored.solve(right)), inverse @ right, atol=1e-10)
    np.testing.assert_allclose(np.add(*factored.solve(right))[:, 2], inverse @ right[:, 2], 1e-7)
    expected = (inverse - inverse[0]).T @ right
    np.testing.assert_allclose(factored.solve_transposed(right), expected, atol=1e-10)
    assert factored.try_krylov == (krylov == 0)
    assert (np.diff(wear[factored.order]) >= 0).all()


def test_a_system_that_the_iterative_method_fails_on_is_factored(monkeypatch):
    """A long random walk with a discount near 1 mixes too slowly."""
    monkeypatch.setattr(discounted_sums, "_KRYLOV_STATES", 0)
    states = np.arange(3000)
    successor = np.clip(states[:, None] + [-1, 1], 0, 2999)[None, :, None]
    flows, impatience = np.full(successor.shape, (1 - 1e-8) / 2), np.full(3000, 1e-8)
    system = discounted_sums.DiscountedSystem(successor, states[None], Journal())
    factored, right = system.factored(flows, impatience), np.cos(states / 500)[:, None]
    gaps, level = factored.solve(right)
    ahead = (flows * gaps[successor, 0]).sum(axis=(0, 2, 3))
    np.testing.assert_allclose(gaps[:, 0] - ahead + impatience * level, right[:, 0], atol=1e-6)
    system.choose_method(flows, impatience)
    assert not (factored.try_krylov or system.try_krylov)
