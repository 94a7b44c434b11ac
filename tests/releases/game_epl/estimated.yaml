model:
  kind: game
  players: [north, south]
  horizon: infinite
  discount: 0.9
  states:
    size:
      values: [1, 2]
      initial: 1
      markov:
      - [0.8, 0.2]
      - [0.2, 0.8]
  player_states:
    incumbent:
      values: [0, 1]
      initial: 0
      next: active
  choices:
    out: {payoff: 0}
    active: {payoff: 'base[player] + size - rivalry * rivals(active) - entry * (1 - incumbent)'}
  taste_shocks: logit
parameters:
  base:
    vector: [-0.3932438094268043, -0.7256126809139468]
  rivalry: 1.1774578597584167
  entry: 2.154993879966583
estimator: {method: epl}
simulation: {agents: 60, periods: 5}
data: {file: data.csv}
solution:
  equilibrium:
    table: |
      size,incumbent_north,incumbent_south,p_out_north,p_active_north,p_out_south,p_active_south
      1,0,0,0.573492509383,0.426507490617,0.816839817566,0.183160182434
      2,0,0,0.339267072107,0.660732927893,0.641681080667,0.358318919333
      1,0,1,0.733015507572,0.266984492428,0.287154151654,0.712845848346
      2,0,1,0.508084282646,0.491915717354,0.137828587577,0.862171412423
      1,1,0,0.122245373989,0.877754626011,0.900283639806,0.0997163601938
      2,1,0,0.049554034454,0.950445965546,0.737067206687,0.262932793313
      1,1,1,0.196542212066,0.803457787934,0.482322484308,0.517677515692
      2,1,1,0.0950131411766,0.904986858823,0.232450267488,0.767549732512
    at: {'base[0]': -0.3932438094268043, 'base[1]': -0.7256126809139468, rivalry: 1.1774578597584167,
      entry: 2.154993879966583}
