"""The migration model over 20 periods, as two numba loops written for it alone.

`fused` sums over all 50 choices in each state. `factored` uses that the last place matters to only
two of them. Both give the values and, if asked, their derivatives.
"""

import sys

import numba
import numpy as np
from measure import answer, median_seconds

PERIODS, PLACES, DISCOUNT, COUNT = 20, 50, 0.9, 6
HOME, BACK = 1, 4
THETA = np.array([1.0, 0.3, 5.5, 0.5, -1.5, -0.5])
compiled = numba.njit(parallel=True, fastmath=True)

_, east, north, wage, size = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1).T
moves, distance = 1 - np.eye(PLACES), np.hypot(east - east[:, None], north - north[:, None])
terms = [wage + 0 * moves, 0 * moves, -moves, -distance, 0 * moves, -moves * size]
REGRESSORS = np.stack(terms, axis=1)  # (place, parameter, destination)


@numba.njit(fastmath=True)
def moving(regressors, home, place, values, slopes, with_slopes, own, changes):
    """Fills in each destination's value and its derivatives, as if it were neither the last place
    nor this one. Gives the payoff of staying."""
    for j in range(PLACES):
        own[j] = THETA[HOME] * (j == home)
    for n in range(COUNT):
        for j in range(PLACES):
            own[j] += THETA[n] * regressors[place, n, j]
    stay = own[place]
    for j in range(PLACES):
        own[j] += DISCOUNT * values[home, j, place]
        for n in range(COUNT if with_slopes else 0):
            changes[n, j] = regressors[place, n, j] + DISCOUNT * slopes[home, j, place, n]
    changes[HOME, home] += 1.0
    return stay


@numba.njit(fastmath=True)
def staying(regressors, home, place, last, slopes, n):
    direct = regressors[place, n, place] + (n == HOME and place == home)
    return direct + DISCOUNT * slopes[home, place, last, n]


@compiled
def fused(regressors, values, slopes, new_values, new_slopes, with_slopes):
    for home in numba.prange(PLACES):
        own, odds, changes = np.empty(PLACES), np.empty(PLACES), np.zeros((COUNT, PLACES))
        for place in range(PLACES):
            stay = moving(regressors, home, place, values, slopes, with_slopes, own, changes)
            for last in range(PLACES):
                for j in range(PLACES):
                    odds[j] = own[j]
                odds[last] -= THETA[BACK]
                odds[place] = stay + DISCOUNT * values[home, place, last]
                best, total = odds[place], 0.0
                for j in range(PLACES):
                    odds[j] = np.exp(odds[j] - best)
                    total += odds[j]
                new_values[home, place, last] = best + np.log(total) + np.euler_gamma
                for n in range(COUNT if with_slopes else 0):
                    changes[n, place] = staying(regressors, home, place, last, slopes, n)
                    mean = -odds[last] if n == BACK and last != place else 0.0
                    for j in range(PLACES):
                        mean += odds[j] * changes[n, j]
                    new_slopes[home, place, last, n] = mean / total


@compiled
def factored(regressors, values, slopes, new_values, new_slopes, with_slopes):
    gain = np.exp(-THETA[BACK])
    for home in numba.prange(PLACES):
        means = np.empty(COUNT)
        own, odds, changes = np.empty(PLACES), np.empty(PLACES), np.zeros((COUNT, PLACES))
        for place in range(PLACES):
            stay = moving(regressors, home, place, values, slopes, with_slopes, own, changes)
            best, common = own[place], 0.0
            for j in range(PLACES):
                odds[j] = np.exp(own[j] - best) * (j != place)
                common += odds[j]
            for n in range(COUNT if with_slopes else 0):
                means[n] = 0.0
                for j in range(PLACES):
                    means[n] += odds[j] * changes[n, j]
            for last in range(PLACES):
                stays = np.exp(stay + DISCOUNT * values[home, place, last] - best)
                total = common + (gain - 1) * odds[last] + stays
                new_values[home, place, last] = best + np.log(total) + np.euler_gamma
                for n in range(COUNT if with_slopes else 0):
                    mean = means[n] + odds[last] * (
                        (gain - 1) * changes[n, last] - gain * (n == BACK)
                    )
                    mean += stays * staying(regressors, home, place, last, slopes, n)
                    new_slopes[home, place, last, n] = mean / total


def solve(step, with_slopes):
    values, slopes = np.zeros((2, *[PLACES] * 3)), np.zeros((2, *[PLACES] * 3, COUNT))
    for t in range(PERIODS):
        step(
            REGRESSORS,
            values[t % 2],
            slopes[t % 2],
            values[1 - t % 2],
            slopes[1 - t % 2],
            with_slopes,
        )
    return values[PERIODS % 2, 0, 0, 0], slopes[PERIODS % 2, 0, 0, 0].sum()


step = {"fused": fused, "factored": factored}[sys.argv[2]]
value, slope = solve(step, True)
answer(
    values=median_seconds(lambda: solve(step, False), 5),
    scores=median_seconds(lambda: solve(step, True), 5),
    value=value,
    slope=slope,
)
