"""The 1994 careers model as a numba loop written for it alone: the speed to aim at."""

import numba
import numpy as np
from measure import answer, median_seconds

PERIODS, DRAWS = 40, 500


def moves(state):
    a, b, years, _ = state
    return (
        (a + 1, b, years, 0),
        (a, b + 1, years, 0),
        (a, b, min(years + 1, 20), years < 20),
        (a, b, years, 0),
    )


def list_states():
    layers = [[(0, 0, 10, 1)]]
    while len(layers) < PERIODS:
        layers.append(sorted({after for state in layers[-1] for after in moves(state)}))
    keys = [(t, state) for t, layer in enumerate(layers) for state in layer]
    row = {key: position for position, key in enumerate(keys)}
    following = [
        [row.get((t + 1, after), len(keys)) for after in moves(state)] for t, state in keys
    ]
    starts = np.cumsum([0, *map(len, layers)])
    return np.array([state for _, state in keys], dtype=float), np.array(following), starts


@numba.njit(parallel=True, fastmath=True)
def solve(states, following, starts, draws):
    values = np.zeros(len(states) + 1)
    for t in range(PERIODS - 1, -1, -1):
        for row in numba.prange(starts[t], starts[t + 1]):
            a, b, years, enrolled = states[row, 0], states[row, 1], states[row, 2], states[row, 3]
            skill_a = np.exp(9.21 + 0.038 * years + 0.033 * a - 0.0005 * a * a)
            skill_b = np.exp(
                8.48 + 0.07 * years + 0.067 * b - 0.001 * b * b + 0.022 * a - 0.0005 * a * a
            )
            after_a = 0.95 * values[following[row, 0]]
            after_b = 0.95 * values[following[row, 1]]
            school = (
                0.95 * values[following[row, 2]] - 4000 * (1 - enrolled) if years < 20 else -1e30
            )
            home = 0.95 * values[following[row, 3]] + 17750
            total = 0.0
            for d in range(draws.shape[1]):
                work = max(skill_a * draws[0, d] + after_a, skill_b * draws[1, d] + after_b)
                total += max(work, max(school + draws[2, d], home + draws[3, d]))
            values[row] = total / draws.shape[1]
    return values[0]


normals = np.random.default_rng(0).standard_normal((4, DRAWS // 2))
shocks = np.hstack([normals, -normals]) * np.array([[0.2], [0.25], [1500], [1500]])
shocks[:2] = np.exp(shocks[:2])
inputs = (*list_states(), shocks)
value = solve(*inputs)
answer(solve=median_seconds(lambda: solve(*inputs), 41), value=value, states=len(inputs[0]))
