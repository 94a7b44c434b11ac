# Five firms enter and leave markets of changing size (Aguirregabiria and Mira, 2007, experiment 2).
# Their other experiments set entry and rivalry to (1, 0), (1, 2), (0, 1), (2, 1) and (4, 1).
#
#   dynest solve five_firms.yaml
#   dynest simulate five_firms.yaml
#   dynest estimate five_firms.yaml --data results/five_firms/simulate/panel.csv
#   dynest counterfactual five_firms.yaml --from results/five_firms/estimate --set simulation.agents=20000
name: Entry and exit of five firms
model:
  kind: game
  players: [a, b, c, d, e]
  horizon: infinite
  discount: 0.95
  states:
    size:
      values: 1..5
      initial: {values: 1..5}
      markov:
        - [0.8, 0.2, 0, 0, 0]
        - [0.2, 0.6, 0.2, 0, 0]
        - [0, 0.2, 0.6, 0.2, 0]
        - [0, 0, 0.2, 0.6, 0.2]
        - [0, 0, 0, 0.2, 0.8]
  player_states:
    incumbent: {values: [0, 1], initial: 0, next: active}
  choices:
    out: {payoff: 0}
    active:
      payoff: base[player] + demand * size - rivalry * log(1 + rivals(active)) - entry * (1 - incumbent)
  taste_shocks: logit

parameters:
  base: {vector: [-1.9, -1.8, -1.7, -1.6, -1.5]}
  demand: 1
  rivalry: 1
  entry: 1

estimator:
  method: npl
  first_stage: {logit: [size, incumbent, rivals(incumbent)]}

# One period of 400 markets in the steady state.
simulation: {agents: 400, periods: 1, burn_in: 100}

counterfactuals:
  free_entry: {parameters: {entry: 0}}
