"""The tree of `specs.TREE`, written out by hand in NumPy. It shares no code with dynest."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import norm

D = 0.95


def annuity(years):
    return sum(D**year for year in range(years))


def means(x, market, fee, ability, grit):
    return {
        "math": (0.3 * x + 0.8 * ability, 0.5),
        "verbal": (0.7 * ability + 0.3 * grit, 0.6),
        "effort": (grit, 0.5 + 0.1 * fee),
        "earnings_worker": (3 + 0.2 * ability, 0.8),
        "earnings_student": (1 + 0.1 * ability, 0.3),
        "earnings_dropout": (3.6 + 0.3 * grit, 0.9),
        "earnings_graduate": (5 + 0.5 * market + 0.5 * ability, 1.2),
        "enrol": (-1 + fee - 0.5 * ability, 3),
        "finish": (6 - 0.8 * x - grit, 4),
    }


def expected_values(m):
    """Of each node. The expectation over the cost of finishing is a sum over a fine grid."""
    graduate, dropout = (annuity(6) * m[f"earnings_{name}"][0] for name in ("graduate", "dropout"))
    shocks, gain = np.linspace(-9, 9, 18001), graduate - m["finish"][0] - dropout
    gains = np.linspace(-60, 60, 2401)
    table = [np.maximum(each - 4 * shocks, 0) @ norm.pdf(shocks) / 1000 for each in gains]

    student = annuity(2) * m["earnings_student"][0] + D**2 * (
        dropout + CubicSpline(gains, table)(gain)
    )
    return {
        "worker": annuity(8) * m["earnings_worker"][0],
        "student": student,
        "dropout": dropout,
        "graduate": graduate,
    }


def loglik(people):
    """For each person, by a dense grid over the factors' prior."""
    axis = np.linspace(-7, 7, 141)
    first, second = (grid.ravel() for grid in np.meshgrid(axis, axis))
    columns = [people[name].to_numpy()[:, None] for name in ("x", "market", "fee")]
    m = means(*columns, first, 0.9 * second)
    v = expected_values(m)
    enrol = norm.cdf((v["student"] - m["enrol"][0] - v["worker"]) / 3)
    finish = norm.cdf((v["graduate"] - m["finish"][0] - v["dropout"]) / 4)
    paths = {
        "worker": 1 - enrol,
        "student": enrol,
        "dropout": enrol * (1 - finish),
        "graduate": enrol * finish,
    }
    density = np.array([paths[node][row] for row, node in enumerate(people["node"])])
    for name in set(m) & set(people):
        density *= np.nan_to_num(norm.pdf(people[name].to_numpy()[:, None], *m[name]), nan=1.0)
    return np.log(density @ (norm.pdf(first) * norm.pdf(second) * 0.01))


def population(count, fee_factor=1.0):
    """People with all their shocks, their choices, and their returns to enrolling."""
    random = np.random.default_rng(5)
    x, market, ability, grit = random.normal(size=(4, count))
    fee = np.where(random.random(count) < 0.4, 1, 3)
    m = means(x, market, fee * fee_factor, ability, 0.9 * grit)
    v = expected_values(m)
    drawn = {name: mean + sd * random.normal(size=count) for name, (mean, sd) in m.items()}
    enrols = v["student"] - drawn["enrol"] > v["worker"]
    finishes = v["graduate"] - drawn["finish"] > v["dropout"]
    chance = norm.cdf((v["graduate"] - m["finish"][0] - v["dropout"]) / 4)
    gross = annuity(2) * m["earnings_student"][0] + D**2 * (
        chance * v["graduate"] + (1 - chance) * v["dropout"]
    )
    later = annuity(6) * np.where(finishes, drawn["earnings_graduate"], drawn["earnings_dropout"])
    earned, fallback = (
        annuity(2) * drawn["earnings_student"] + D**2 * later,
        annuity(8) * drawn["earnings_worker"],
    )
    kept = earned - D**2 * finishes * drawn["finish"] - drawn["enrol"]
    option = v["student"] - annuity(2) * m["earnings_student"][0] - D**2 * v["dropout"]
    return {
        "enrols": enrols,
        "finishes": finishes,
        "ability": ability,
        "ex_ante_net_return": (v["student"] - drawn["enrol"]) / v["worker"] - 1,
        "ex_ante_gross_return": gross / v["worker"] - 1,
        "ex_post_net_return": kept / fallback - 1,
        "ex_post_gross_return": earned / fallback - 1,
        "option_value": option,
        "option_value_share": option / v["student"],
        "regret": enrols != (kept > fallback),
        "finishing_return": (v["graduate"] - drawn["finish"]) / v["dropout"] - 1,
    }
