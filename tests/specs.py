"""Small specs that many tests change a little."""

from pathlib import Path

CONFIGS = Path(__file__).parents[1] / "configs"

WORK = """\
model:
  kind: dynamic
  horizon: 4
  discount: 0.9
  states:
    exper: {values: 0..3, initial: 0, next: exper + work}
  choices:
    home: {payoff: 0}
    work: {payoff: base + gain * exper}
  taste_shocks: logit
parameters:
  base: -0.5
  gain: 0.3
"""

COIN = """\
model:
  kind: dynamic
  horizon: 1
  choices:
    tails: {payoff: 0}
    heads: {payoff: a}
  taste_shocks: logit
parameters:
  a: 0
"""

FLIPS = {"choice": ["heads"] * 30 + ["tails"] * 10}

WAGES = """\
model:
  kind: dynamic
  horizon: 6
  discount: 0.9
  states:
    exper: {initial: 0, next: exper + work}
  shocks:
    e: {sd: sd}
    u: {sd: 1}
  correlations: [[e, u, rho]]
  choices:
    home: {payoff: 1.5 + u}
    work: {payoff: wage}
  outcomes:
    wage: {value: exp(mu + 0.1 * exper + e), when: work}
parameters: {mu: 0.2, sd: 0.5, rho: 0.3}
simulation: {agents: 500}
"""
