"""The exact likelihood of misreported data, by listing every history of a small model."""

import itertools
import math

import numpy as np

from tests.oracle import Oracle


def every_history(oracle):
    """Each history's probability, and its rows."""
    starts = {
        name: law["initial"] if isinstance(law["initial"], dict) else sure(law["initial"])
        for name, law in oracle.model["states"].items()
    }
    partial = [(1.0, {})]
    for name, entry in {**oracle.traits, **starts}.items():
        partial = [
            (chance * prob, {**names, name: value})
            for chance, names in partial
            for value, prob in oracle.chances(entry, names)
        ]
    for chance, names in partial:
        for prob, rows in continuations(oracle, 0, tuple(names[key] for key in oracle.names)):
            yield chance * prob, rows


def sure(value):
    return {"values": [value], "probs": [1]}


def continuations(oracle, period, state):
    names = oracle.context(period, state)
    for weight, offer, values in oracle.situations(period, state):
        for choice, share in oracle.tastes(values, names)[1].items():
            row = {**names, **offer, "choice": choice}
            if period == oracle.horizon - 1:
                yield weight * share, [row]
                continue
            for _, following, chance in oracle.moves(period, state, tuple(offer.items()), choice):
                for prob, rows in continuations(oracle, period + 1, following):
                    yield weight * share * chance * prob, [row, *rows]


def exact_logliks(spec, panel):
    """By agent, given the traits and first states seen. Only choices are misreported."""
    oracle = Oracle(spec)
    chances, histories = zip(*every_history(oracle), strict=True)
    names = [name for name in oracle.names if name in panel]
    truths = np.array([[[row[name] for name in names] for row in rows] for rows in histories])
    choices = np.array([[row["choice"] for row in rows] for rows in histories])
    agents = []
    for _, rows in panel.groupby("id"):
        periods, seen = rows["period"].to_numpy(), rows[names].to_numpy(float)
        agrees = (truths[:, periods] == seen) | np.isnan(seen)
        given = (periods == 0)[:, None] | np.isin(names, list(oracle.traits))
        at_start = (agrees | ~given).all(axis=(1, 2))
        weights = np.array(chances) * agrees.all(axis=(1, 2)) / np.sum(np.array(chances) * at_start)
        agents.append((weights, rows.dropna(subset="choice")))
    population = np.mean([weights / weights.sum() for weights, _ in agents], axis=0)
    accuracy = oracle.run(oracle.model["measurement"]["choice"]["misclassified"], {})
    chance_of_report = {}
    for period, choice in itertools.product(range(oracle.horizon), oracle.model["choices"]):
        is_true = choices[:, period] == choice
        chance_of_report[period, choice] = accuracy * is_true + (1 - accuracy) * (
            population @ is_true
        )
    return np.log(
        [
            np.sum(
                weights
                * math.prod(
                    map(chance_of_report.get, zip(rows["period"], rows["choice"], strict=True))
                )
            )
            for weights, rows in agents
        ]
    )
