"""A slow, plain reading of a dynamic spec that shares no code with dynest.

Formulas are run as Python. States are dictionaries, sums are loops, and an infinite horizon is
solved by value iteration.
"""

import itertools
import math
from functools import cache

import numpy as np
from scipy import integrate, special

FUNCTIONS = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "logistic": special.expit,
    "normcdf": special.ndtr,
    "where": lambda condition, a, b: a if condition else b,
}


@cache
def compiled(formula):
    return compile(str(formula), "formula", "eval")


def density(x):
    return math.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def normal_integral(integrand):
    return integrate.quad(lambda z: integrand(z) * density(z), -9, 9, epsabs=1e-13, epsrel=1e-12)[0]


class Oracle:
    def __init__(self, spec):
        self.model = spec["model"]
        self.nodes = spec.get("solution", {}).get("quadrature", 1)
        self.parameters = {
            name: entry.get("simplex", entry.get("vector", entry.get("value")))
            if isinstance(entry, dict)
            else entry
            for name, entry in spec["parameters"].items()
        }
        self.horizon = None if self.model["horizon"] == "infinite" else self.model["horizon"]
        self.traits = self.model.get("traits", {})
        self.names = [*self.traits, *self.model["states"]]
        self.stationary = {}
        self.value = cache(self.value)
        self.moves = cache(self.moves)

    def run(self, formula, names):
        return eval(compiled(formula), {**FUNCTIONS, **self.parameters, **names})

    def chances(self, entry, names):
        values = entry["values"]
        if "logits" in entry:
            probs = special.softmax([self.run(each, names) for each in entry["logits"]])
        elif "prob" in entry:
            probs = [self.run(entry["prob"], {**names, "value": x}) for x in values[:-1]]
            probs.append(1 - sum(probs))
        elif isinstance(entry["probs"], str):
            probs = self.run(entry["probs"], names)
        else:
            probs = [self.run(each, names) for each in entry["probs"]]
        return [(value, prob) for value, prob in zip(values, probs, strict=True) if prob != 0]

    def joint(self, entries, names):
        options = [self.chances(entry, names) for entry in entries.values()]
        for combination in itertools.product(*options):
            drawn = {name: value for name, (value, _) in zip(entries, combination, strict=True)}
            yield drawn, math.prod(prob for _, prob in combination)

    def context(self, period, state):
        return {"period": period, **dict(zip(self.names, state, strict=True))}

    def offers(self, names):
        shocks = self.model.get("shocks", {})
        return self.joint({k: entry for k, entry in shocks.items() if "values" in entry}, names)

    def normals(self, names):
        """Gauss-Hermite points of the correlated shocks, taken in alphabetical order."""
        shocks = {k: e for k, e in sorted(self.model.get("shocks", {}).items()) if "sd" in e}
        correlation = np.eye(len(shocks))
        for first, second, formula in self.model.get("correlations", []):
            i, j = list(shocks).index(first), list(shocks).index(second)
            correlation[i, j] = correlation[j, i] = self.run(formula, names)
        sds = np.array([self.run(entry["sd"], names) for entry in shocks.values()])
        factor = np.linalg.cholesky(correlation)
        points, weights = np.polynomial.hermite.hermgauss(self.nodes)
        for cell in itertools.product(range(self.nodes), repeat=len(shocks)):
            draw = sds * (factor @ (math.sqrt(2) * points[list(cell)]))
            weight = math.prod(weights[n] / math.sqrt(math.pi) for n in cell)
            yield dict(zip(shocks, draw, strict=True)), weight

    def with_choice(self, names, choice):
        return {**names, "choice": choice, **{c: c == choice for c in self.model["choices"]}}

    def moves(self, period, state, offer, choice):
        """Each event with a next state, and their probability."""
        names = self.with_choice({**self.context(period, state), **dict(offer)}, choice)
        found = []
        for events, chance in self.joint(self.model.get("events", {}), names):
            options = [[(names[trait], 1.0)] for trait in self.traits]
            for name, law in self.model["states"].items():
                if "next" in law:
                    options.append([(self.run(law["next"], {**names, **events}), 1.0)])
                else:
                    row = law["markov"][law["values"].index(names[name])]
                    options.append(self.chances({"values": law["values"], "probs": row}, names))
            for combination in itertools.product(*options):
                following = tuple(value for value, _ in combination)
                found.append((events, following, chance * math.prod(p for _, p in combination)))
        return found

    def situations(self, period, state):
        """Each offer and draw: its weight, the offer, and the available choices' values."""
        names = self.context(period, state)
        for offer, chance in self.offers(names):
            later = {
                choice: self.run(self.model["discount"], names)
                * self.expected(period, state, tuple(offer.items()), choice)
                for choice, entry in self.model["choices"].items()
                if self.run(entry.get("available", 1), {**names, **offer})
            }
            for shocks, weight in self.normals(names):
                seen = {**names, **offer, **shocks}
                values = {
                    c: self.run(self.model["choices"][c]["payoff"], self.with_choice(seen, c))
                    + rest
                    for c, rest in later.items()
                }
                yield chance * weight, offer, values

    def expected(self, period, state, offer, choice):
        if self.horizon is None:
            moves = self.moves(0, state, offer, choice)
            return sum(p * self.stationary.setdefault(s, 0.0) for _, s, p in moves)
        if period == self.horizon - 1:
            return 0.0
        moves = self.moves(period, state, offer, choice)
        return sum(p * self.value(period + 1, s) for _, s, p in moves)

    def value(self, period, state):
        names = self.context(period, state)
        return sum(w * self.tastes(v, names)[0] for w, _, v in self.situations(period, state))

    def iterate(self, states):
        """Value iteration over everything reachable from these states."""
        self.stationary = dict.fromkeys(states, 0.0)
        while True:
            before = dict(self.stationary)
            self.value.cache_clear()
            for state in before:
                self.stationary[state] = self.value(0, state)
            if all(abs(x - before.get(s, math.inf)) < 1e-12 for s, x in self.stationary.items()):
                return

    def probabilities(self, period, state):
        shares, names = dict.fromkeys(self.model["choices"], 0.0), self.context(period, state)
        for weight, _, values in self.situations(period, state):
            for choice, share in self.tastes(values, names)[1].items():
                shares[choice] += weight * share
        return shares

    def tastes(self, values, names):
        """The expected maximum and the choice probabilities."""
        family = self.model.get("taste_shocks", "none")
        if family == "none":
            return max(values.values()), {max(values, key=values.get): 1.0}
        family = {"logit": {"scale": 1}} if family == "logit" else family
        if "normal" in family:
            return self.probit(values, self.run(family["normal"]["sd"], names))
        scale = self.run(family["logit"]["scale"], names) if "logit" in family else 1.0
        nests = family.get("nested_logit", {}).get("nests", {}).values()
        groups = [(nest["choices"], self.run(nest["sigma"], names)) for nest in nests]
        groups += [([c], 1.0) for c in values if not any(c in nest["choices"] for nest in nests)]
        generator, shares = 0.0, {}
        for members, sigma in groups:
            terms = {c: math.exp(values[c] / scale / sigma) for c in members if c in values}
            generator += sum(terms.values()) ** sigma
            shares |= {c: y * sum(terms.values()) ** (sigma - 1) for c, y in terms.items()}
        emax = scale * (math.log(generator) + np.euler_gamma)
        return emax, {choice: share / generator for choice, share in shares.items()}

    @staticmethod
    def probit(values, sd):
        emax, shares = 0.0, {}
        for choice, own in values.items():
            leads = [(own - value) / sd for other, value in values.items() if other != choice]

            def wins(z, leads=leads):
                return math.prod(0.5 * math.erfc(-(z + lead) / math.sqrt(2)) for lead in leads)

            shares[choice] = normal_integral(wins)
            emax += own * shares[choice] + sd * normal_integral(lambda z: z * wins(z))
        return emax, shares

    def loglik(self, panel):
        latent = {name: entry for name, entry in self.traits.items() if entry.get("latent")}
        total = 0.0
        for _, frame in panel.groupby("id"):
            rows = frame.to_dict("records")
            mixture = 0.0
            for types, prior in self.joint(latent, rows[0]):
                typed = [{**row, **types} for row in rows]
                steps = zip(typed, [*typed[1:], None], strict=True)
                mixture += prior * math.prod(self.row_likelihood(*step) for step in steps)
            total += math.log(mixture)
        return total

    def row_likelihood(self, row, following):
        state, period = tuple(row[name] for name in self.names), row["period"]
        target = following and tuple(following[name] for name in self.names)
        total = 0.0
        for weight, offer, values in self.situations(period, state):
            if row["choice"] in values:
                share = self.tastes(values, self.context(period, state))[1][row["choice"]]
                total += (
                    weight
                    * share
                    * sum(
                        chance
                        for events, reached, chance in self.moves(
                            period, state, tuple(offer.items()), row["choice"]
                        )
                        if target in (None, reached)
                        and all(row.get(k, x) == x for k, x in events.items())
                    )
                )
        return total
