"""Seeded random specs that between them use every part of the dynamic language."""

import numpy as np

FAMILIES = ("logit", "nested_logit", "normal", "none")


def random_spec(seed):
    random = np.random.default_rng(seed)
    family, finite = FAMILIES[seed % 4], seed // 4 % 3 != 2
    parameters = {}

    def parameter(low, high):
        name = f"θ{len(parameters)}"
        parameters[name] = round(float(random.uniform(low, high)), 3)
        return name

    def maybe(chance=0.5):
        return random.random() < chance

    # The oracle integrates normal tastes slowly, so those models stay small.
    rich = family != "normal"
    choices = (
        ["a", "b", "c"]
        if family == "nested_logit" or (maybe(0.7) and (rich or finite))
        else ["a", "b"]
    )
    model = {"kind": "dynamic", "horizon": int(random.integers(2, 5)) if finite else "infinite"}
    model["discount"] = parameter(0.6, 0.99) if finite else parameter(0.2, 0.5)
    states = {"x": {"initial": 0, "next": "where(b, 0, min(x + a, 2))"}}
    terms, shocks, events, traits = ["x", "sqrt(x)"], {}, {}, {}
    if maybe(0.7):
        by_value = "logistic({} * x + a) / (2 + value)"
        chances = {"probs": "p"} if maybe() else {"prob": by_value.format(parameter(-1, 1))}
        events["step"] = {"values": [0, 1, 2], **chances}
        states["x"] = {"values": [0, 1, 2], "initial": 0, "next": "min(x * (1 - b) + step, 2)"}
        if "probs" in events["step"]:
            parameters["p"] = {"simplex": [0.2, 0.5, 0.3]}
    if rich and maybe():
        stay = parameter(0.2, 0.8)
        rows = [[stay, f"1 - {stay}"], ["where(a, 0.3, 0)", "where(a, 0.7, 1)"]]
        start = {"values": [-1, 0.5], "probs": [0.4, 0.6]}
        states["z"] = {"values": [-1, 0.5], "initial": start, "markov": rows}
        terms += ["z", "z * x"]
    if maybe():
        odds = parameter(-1, 1) + (f" + {parameter(-1, 1)} * z" if "z" in states else "")
        traits["type"] = {"values": [0, 1], "latent": True, "logits": [0, odds]}
        terms.append("type")
        if maybe():
            model["discount"] = f"[{model['discount']}, {parameter(0.2, 0.5)}][type]"
    if rich and finite and maybe(0.3):
        traits["group"] = {"values": [1, 3], "probs": [0.5, 0.5]}
        terms.append("group")
    if finite and maybe():
        terms.append("period")

    entries = {}
    for choice in choices:
        picked = random.choice(terms, 2, replace=False)
        payoff = " + ".join([parameter(-1, 1), *(f"{parameter(-0.5, 0.5)} * {t}" for t in picked)])
        entries[choice] = {"payoff": payoff}
    if "type" in traits:
        entries["a"]["payoff"] += f" + exp({parameter(0.1, 0.8)} * type)"
    if maybe():
        entries["a"]["available"] = "x < 2"
    if maybe(0.6):
        arrival = f"logistic({parameter(-1, 1)} + 0.3 * x)"
        shocks["offer"] = {"values": [0, 1.5], "probs": [f"1 - {arrival}", arrival]}
        entries["b"]["payoff"] += f" + {parameter(0, 1)} * offer"
        if "c" in entries:
            entries["c"]["available"] = "offer > 0"
        if maybe():
            states["x"]["next"] = f"where(offer > 0 and b, 1, {states['x']['next']})"
    if family == "none" or (rich and maybe()):
        shocks["e"] = {"sd": parameter(0.3, 1)}
        shocks["d"] = {"sd": f"{parameter(0.3, 1)} * (1 + x / 4)" if maybe() else 0.5}
        model["correlations"] = [["e", "d", parameter(-0.7, 0.7)]]
        entries["a"]["payoff"] = f"exp({entries['a']['payoff']} + e) / 3"
        entries["b"]["payoff"] += " + d" if maybe() else " + log(1 + exp(d + x * e))"

    tastes = {
        "logit": lambda: {"logit": {"scale": parameter(0.7, 2)}},
        "normal": lambda: {"normal": {"sd": parameter(0.7, 2)}},
        "nested_logit": lambda: {
            "nested_logit": {"nests": {"n": {"choices": ["a", "c"], "sigma": parameter(0.4, 0.9)}}}
        },
        "none": lambda: "none",
    }
    model |= {"traits": traits, "states": states, "shocks": shocks, "events": events}
    model |= {"choices": entries, "taste_shocks": tastes[family]()}
    return {
        "seed": seed,
        "model": model,
        "parameters": parameters,
        "solution": {"quadrature": 3} if "e" in shocks else {},
        "simulation": {"agents": 12, **({} if finite else {"periods": 4})},
    }
