model:
  kind: dynamic
  horizon: 1
  choices:
    tails: {payoff: 0}
    heads: {payoff: a}
  taste_shocks: logit
parameters:
  a: 0
montecarlo: {replications: 3}
