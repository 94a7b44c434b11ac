"""Random life-cycle models of work and saving, which the endogenous grid method takes."""

import numpy as np
import pytest


def random_saver(seed, horizon=10):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    spent = one_of("c", "means - c")
    left = "means - c" if spent == "c" else "c"
    utility = one_of(
        "log(spent)", "spent^(1 - aversion) / (1 - aversion)", "-1 / (spent + 0.3)", "2 * spent^0.5"
    )
    bequest = one_of("0", "0.5 * (period == 9) * log(1 + saved)")
    growth = one_of("1.03", "1.02 + 0.01 * work", "exp(0.03 + luck)")
    model = {
        "kind": "dynamic",
        "horizon": horizon,
        "discount": "beta",
        "states": {
            "assets": {
                "grid": {"from": 0, "to": one_of(12, "10 + period / 2"), "points": 12},
                "initial": {"values": [0, 0.5, 2]},
                "next": f"({growth}) * ({left}) + {one_of('0', '0.1 * work')}",
            },
            "skill": {"ar1": {"mean": 0, "rho": "rho", "sd": 0.2, "points": 3}},
            "years": {"initial": 0, "next": "min(years + work, 3)"},
        },
        "events": {"luck": {"sd": 0.1}},
        "shocks": {"offer": one_of({"sd": 0.2}, {"values": [-0.3, 0.2], "probs": [0.3, 0.7]})},
        "controls": {"c": {"from": 0, "to": "means"}},
        "choices": {
            "home": {"payoff": f"{utility} + {bequest}"},
            "work": {"payoff": f"{utility} + {bequest} - effort", "available": "period < 7"},
        },
        "taste_shocks": one_of({"logit": {"scale": 0.1}}, {"logit": {"scale": "0.2 + years / 9"}}),
        "define": {
            "pay": "exp(skill + 0.05 * years + offer)",
            "means": "assets + 0.4 + pay * work",
            "spent": spent,
            "saved": left,
        },
        "outcomes": {"wage": {"value": "pay", "when": "work"}},
        "measurement": {"wage": {"lognormal": 0.1}},
    }
    parameters = {"beta": 0.95, "effort": 0.6, "rho": 0.7}
    parameters |= {"aversion": 2.5} if "aversion" in utility else {}
    return {"model": model, "parameters": parameters, "solution": {"quadrature": 3}}


def seeds(count):
    """All but the first are slow."""
    return [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, count))]
