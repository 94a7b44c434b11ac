"""The full-size tree's simulated moments as a careful user would write them in NumPy."""

import numpy as np
from scipy.special import ndtr

COVARIATES = [
    "parents",
    "siblings",
    "broken_home",
    "baby",
    "urban",
    "tuition",
    "wage_low",
    "wage_mid",
    "wage_high",
]
MEASURES = ["arithmetic", "words", "paragraphs", "control", "esteem", "conduct"]
CROSS_SECTION = ["early_graduate", "early_dropout", "hs_worker", "late_graduate", "late_dropout"]


class PlainTree:
    def __init__(self, model, data, replications, smooth):
        self.nodes, self.smooth, random = model.nodes, smooth, np.random.default_rng(0)
        self.people = {
            name: np.tile(data[name].to_numpy(float), replications) for name in COVARIATES
        }
        count = replications * len(data)
        self.people |= {
            "1": np.ones(count),
            **{name: random.normal(size=count) for name in model.factors},
        }
        names = [*MEASURES, *self.nodes, *(f"{name} cost" for name in self.nodes)]
        self.noise = {name: random.normal(size=count) for name in names}

    def moments(self, values):
        def mean(group):
            terms = [
                (name[len(group) + 1 : -1], x)
                for name, x in values.items()
                if name.startswith(f"{group}[")
            ]
            return sum(x * self.people[term] for term, x in terms)

        expected, costly, pay = {}, {}, {}
        for name, node in reversed(self.nodes.items()):
            level, wait = mean(node.earnings.mean), 1.04 ** -int(node.years)
            pay[name] = level + values[node.earnings.sd] * self.noise[name]
            expected[name] = level * (1 - wait) / (1 - 1 / 1.04)
            if node.costly:
                sd = values[node.costly.cost.sd]
                z = (
                    expected[node.costly.to] - mean(node.costly.cost.mean) - expected[node.free]
                ) / sd
                chance = ndtr(z)
                expected[name] += wait * (
                    expected[node.free]
                    + sd * (z * chance + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
                )
                costly[name] = chance if self.smooth else z > self.noise[f"{name} cost"]
        reach = {"enrolled": self.people["1"]}
        for name, node in self.nodes.items():
            if node.costly:
                reach[node.costly.to] = reach[name] * costly[name]
                reach[node.free] = reach[name] - reach[node.costly.to]
        scores = {
            name: mean(f"{name}_mean") + values[f"{name}_sd"] * self.noise[name]
            for name in MEASURES
        }
        design = np.column_stack(
            [*(self.people[name] for name in ("1", *COVARIATES)), *scores.values()]
        )

        found = [
            self.ols(costly[name], design, reach[name])[:-1]
            for name in self.nodes
            if name in costly
        ]
        found.append([reach[name].mean() for name in sorted(self.nodes) if name not in costly])
        found += [self.ols(reach[name], design)[:-1] for name in CROSS_SECTION]
        for name in self.nodes:
            found += [
                self.ols(pay[name], design[:, :1], reach[name]),
                self.ols(pay[name], design, reach[name]),
            ]
        for n, name in enumerate(MEASURES):
            others = [10 + m for m in range(n // 3 * 3, n // 3 * 3 + 3) if m != n]
            found += [
                self.ols(scores[name], design[:, :1]),
                self.ols(scores[name], design[:, [*range(6), *others]]),
            ]
        return np.concatenate(found)

    def ols(self, y, x, weights=None):
        """Coefficients and the residual sd, by the normal equations."""
        if weights is not None and not self.smooth:
            y, x, weights = y[weights > 0], x[weights > 0], None
        weighted = x if weights is None else x * weights[:, None]
        coefficients = np.linalg.solve(weighted.T @ x, weighted.T @ y)
        return np.append(
            coefficients, np.sqrt(np.average((y - x @ coefficients) ** 2, weights=weights))
        )
