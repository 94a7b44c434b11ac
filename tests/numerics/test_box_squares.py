import numpy as np
import pytest
from scipy.optimize import lsq_linear

from dynest.numerics.box_squares import squares_in_box


@pytest.mark.parametrize("decades", [0, 6])
def test_random_problems_have_scipys_solution(decades):
    random = np.random.default_rng(decades)
    for size in random.integers(1, 20, 100):
        axes = np.linalg.qr(random.normal(size=(size, size)))[0]
        matrix = (axes * 10 ** -random.uniform(0, decades + 1, size)).T
        target = random.normal(size=size)
        lower = -random.choice([0, 0.1, 1, np.inf], size)
        upper = random.choice([0.1, 1, np.inf], size)
        x, held = squares_in_box(matrix, target, lower, upper)
        other = lsq_linear(matrix, target, (lower, upper), "bvls", tol=1e-14, max_iter=1000)
        assert np.all((lower <= x) & (x <= upper))
        assert np.all((x == lower) | (x == upper) | ~held)
        assert np.sum((matrix @ x - target) ** 2) <= 2 * other.cost + 1e-8
        if not decades:
            np.testing.assert_allclose(x, other.x, atol=1e-9)
