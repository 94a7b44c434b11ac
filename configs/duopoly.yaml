# Two firms enter and leave a market (Pesendorfer and Schmidt-Dengler, 2008). It has five equilibria.
#
#   dynest solve duopoly.yaml        # lists them, with their stability
#   dynest montecarlo duopoly.yaml   # npl is biased in the one played here; epl is not
name: Duopoly with several equilibria
model:
  kind: game
  players: [first, second]
  horizon: infinite
  discount: 0.9
  player_states:
    incumbent: {values: [0, 1], initial: 0, next: active}
  choices:
    out: {payoff: scrap * incumbent}
    active: {payoff: monopoly + competition * rivals(active) + entry * (1 - incumbent)}
  taste_shocks: {normal: {sd: sqrt(0.5)}}

parameters:
  monopoly: 1.2
  competition: -2.4
  entry: -0.2
  scrap: {value: 0.1, fixed: true}

solution:
  equilibrium:
    starts: 100
    guess:  # the paper's equilibrium (ii), by firm, own last choice and the rival's
      active: "[[0.62, 0.31, 0.83, 0.61], [0.53, 0.30, 0.84, 0.58]][player][2 * incumbent + rivals(incumbent)]"

estimator: {method: epl}
simulation: {agents: 1000, periods: 1, burn_in: 50}

montecarlo:
  replications: 200
  compare:
    two_step: {estimator: {method: ccp_qml}}
    npl: {estimator: {method: npl}}
    epl: {estimator: {method: epl}}
