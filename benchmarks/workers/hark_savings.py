"""Solve configs/buffer_stock.yaml with econ-ark.

Arguments: "reference", which stores a very fine solution; or an error to reach, and the shocks'
nodes: "own", econ-ark's equally likely ones, or "hermite", which are dynest's.
"""

import itertools
import json
import sys

import numpy as np
from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
from HARK.distributions import DiscreteDistributionLabeled
from measure import answer, median_seconds
from savings_accuracy import CASH, GRIDS, PERIODS, REFERENCE, error

SD, JOBLESS, BENEFIT = 0.1, 0.05, 0.3


def hermite_shocks(count):
    scores, weights = np.polynomial.hermite_e.hermegauss(count)
    factors, weights = np.exp(SD * scores - SD**2 / 2), weights / weights.sum()
    incomes = np.append(factors * (1 - JOBLESS * BENEFIT) / (1 - JOBLESS), BENEFIT)
    chances = np.append(weights * (1 - JOBLESS), JOBLESS)
    return DiscreteDistributionLabeled(
        np.outer(weights, chances).ravel(),
        np.array([np.repeat(factors, len(incomes)), np.tile(incomes, count)]),
        var_names=["PermShk", "TranShk"],
    )


def consumer(points, nodes, kind, cubic):
    agent = IndShockConsumerType(
        cycles=39,
        CRRA=2.0,
        DiscFac=0.96,
        Rfree=[1.03],
        LivPrb=[1.0],
        PermGroFac=[1.01],
        PermShkStd=[SD],
        TranShkStd=[SD],
        PermShkCount=nodes,
        TranShkCount=nodes,
        UnempPrb=JOBLESS,
        IncUnemp=BENEFIT,
        BoroCnstArt=0.0,
        aXtraMin=1e-6,
        aXtraMax=20,
        aXtraCount=points,
        CubicBool=cubic,
        verbose=0,
    )
    if kind == "hermite":
        agent.IncShkDstn = [hermite_shocks(nodes)]
    agent.solve()
    return agent


def policy(agent):
    return np.array([agent.solution[period].cFunc(CASH) for period in PERIODS])


def fastest(target, kind):
    """Of all settings that are accurate enough."""
    counts = (3, 4, 5, 7) if kind == "hermite" else (7, 11, 15, 23, 31, 47)
    found = []
    for nodes, cubic in itertools.product(counts, (False, True)):
        for points in GRIDS:
            if (reached := error(policy(agent := consumer(points, nodes, kind, cubic)))) <= target:
                found.append((median_seconds(agent.solve, 7), reached, points, nodes))
                break
    return dict(zip(("solve", "error", "points", "nodes"), min(found), strict=True))


if sys.argv[1] == "reference":
    REFERENCE.write_text(json.dumps(policy(consumer(2000, 25, "hermite", False)).tolist()))
    answer()
else:
    answer(**fastest(float(sys.argv[1]), sys.argv[2]))
