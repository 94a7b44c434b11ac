model:
  kind: dynamic
  horizon: 1
  choices:
    tails: {payoff: 0}
    heads: {payoff: a}
  taste_shocks: logit
parameters: {a: 0.20067055639964437}
moments:
- {mean: heads}
estimator: {method: indirect}
simulation: {agents: 100}
data: {file: data.csv}
