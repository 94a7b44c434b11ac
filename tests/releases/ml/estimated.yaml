model:
  kind: dynamic
  horizon: infinite
  discount: 0.95
  states:
    wear: {values: 0..7, initial: 0, next: 'min(where(renew, 0, wear) + use, 7)'}
  events:
    use:
      values: [0, 1]
      probs: p
  choices:
    keep: {payoff: -slope * wear}
    renew: {payoff: -cost}
  taste_shocks: logit
parameters:
  cost: 3.153553155390546
  slope: 0.47437648941884936
  p:
    simplex: [0.3957280632574823, 0.6042719367425178]
simulation: {agents: 12, periods: 20}
data: {file: data.csv}
