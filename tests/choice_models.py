"""Small models for the CCP estimators, and their exact populations as weighted rows."""

import copy
import itertools

import numpy as np
import pandas as pd

TASTES = {
    "logit": "logit",
    "nested_logit": {
        "nested_logit": {"nests": {"change": {"choices": ["mend", "renew"], "sigma": "sigma"}}}
    },
    "normal": {"normal": {"sd": 0.8}},
}


def machine(family="logit", horizon="infinite"):
    """Wear grows at random. Mending lowers it, and is not available for a new machine."""
    parameters = {"slope": 0.5, "fee": 0.6, "cost": 1.5, "p": {"simplex": [0.3, 0.7]}}
    return {
        "model": {
            "kind": "dynamic",
            "horizon": horizon,
            "discount": "beta",
            "states": {
                "wear": {
                    "values": "0..3",
                    "initial": {"values": "0..3"},
                    "next": "min(where(renew, 0, wear - mend) + use, 3)",
                }
            },
            "events": {"use": {"values": [0, 1], "probs": "p"}},
            "choices": {
                "keep": {"payoff": "-slope * wear"},
                "mend": {"payoff": "-fee - slope * (wear - 1)", "available": "wear > 0"},
                "renew": {"payoff": "-cost"},
            },
            "taste_shocks": copy.deepcopy(TASTES[family]),
        },
        "parameters": {
            "beta": {"value": 0.8, "fixed": True},
            **parameters,
            **({"sigma": 0.6} if family == "nested_logit" else {}),
        },
    }


def rivalry(family="logit", horizon="infinite"):
    """Two firms with three choices. Entering pays less the more the rival is active."""
    return {
        "model": {
            "kind": "game",
            "players": ["north", "south"],
            "horizon": horizon,
            "discount": "beta",
            "player_states": {
                "open": {
                    "values": [0, 1],
                    "initial": {"values": [0, 1]},
                    "next": "mend + keep * open",
                }
            },
            "choices": {
                "keep": {"payoff": "open * (slope + 0.2 * player - fee * rivals(open * keep))"},
                "mend": {"payoff": "-cost + 0.5 * slope * rivals(renew)"},
                "renew": {"payoff": 0},
            },
            "taste_shocks": copy.deepcopy(TASTES[family]),
        },
        "parameters": {
            "beta": {"value": 0.8, "fixed": True},
            "slope": 0.9,
            "fee": 1.1,
            "cost": 0.7,
            **({"sigma": 0.6} if family == "nested_logit" else {}),
        },
    }


def population(spec, solution):
    """One agent for each state, choice of every player and event, weighted by its chance."""
    model, rows = spec["model"], []
    suffixes = [f"_{player}" for player in model.get("players", ())] or [""]
    states = [c for c in solution if not c.startswith(("p_", "value", "equilibrium", "steady"))]
    events = [({}, 1.0)]
    if "events" in model:
        events = [({"use": n}, p) for n, p in enumerate(spec["parameters"]["p"]["simplex"])]
    for number, cell in enumerate(solution.to_dict("records")):
        for taken in itertools.product(model["choices"], repeat=len(suffixes)):
            choices = {f"choice{s}": name for s, name in zip(suffixes, taken, strict=True)}
            chance = np.prod([cell[f"p_{c}{s}"] for s, c in zip(suffixes, taken, strict=True)])
            for event, p in events if chance > 0 else ():
                weight = 1000 * chance * p * (1 + number % 3)
                rows.append({**{c: cell[c] for c in states}, **choices, **event, "w": weight})
    return pd.DataFrame(rows).assign(id=range(len(rows)))


def typed_workers(horizon=4):
    return {
        "model": {
            "kind": "dynamic",
            "horizon": horizon,
            "discount": 0.9,
            "traits": {"type": {"values": [0, 1], "latent": True, "logits": [0, "odds"]}},
            "states": {"last": {"values": [0, 1], "initial": {"values": [0, 1]}, "next": "work"}},
            "choices": {
                "home": {"payoff": 0},
                "work": {"payoff": "base + gap * type + habit * last"},
            },
            "taste_shocks": "logit",
        },
        "parameters": {"base": -1.5, "gap": 2.5, "habit": 0.6, "odds": 0.4},
    }


def histories(spec, solution, periods=4):
    """Of `typed_workers`: every sequence of choices, weighted by its chance over both types."""
    keys = [c for c in ("period", "type", "last") if c in solution]
    works, rows = solution.set_index(keys)["p_work"], []
    priors = np.array([1, np.exp(spec["parameters"]["odds"])])
    for number, path in enumerate(itertools.product([0, 1], repeat=periods + 1)):
        chances = priors / priors.sum()
        for t, (last, now) in enumerate(itertools.pairwise(path)):
            p = np.array([works[(t, kind, last)[-len(keys) :]] for kind in (0, 1)])
            chances = chances * (p if now else 1 - p)
        rows += [
            (number, t, path[t], ["home", "work"][path[t + 1]], 5000 * chances.sum())
            for t in range(periods)
        ]
    return pd.DataFrame(rows, columns=["id", "period", "last", "choice", "w"])
