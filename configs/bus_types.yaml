# Bus engines with two types of bus (Arcidiacono and Miller, 2011). It has 1.2 million states.
#
#   dynest montecarlo bus_types.yaml --workers 2   # their Table I
#
# Samples are simulated for 30 periods, and each estimator sees the last 20.
name: Bus engines of two types
model:
  kind: dynamic
  horizon: 30
  discount: beta
  traits:
    route: {values: {from: 0.25, to: 1.25, step: 0.01}}
    type: {values: [0, 1]}
  states:
    mileage:
      values: &miles {from: 0, to: 25, step: 0.125}
      initial: 0
      next: min(mileage * keep + usage, 25)
  events:
    usage:
      values: *miles
      prob: exp(-route * value) - exp(-route * (value + 0.125))
  choices:
    replace: {payoff: 0}
    keep: {payoff: theta0 + theta1 * mileage + theta2 * type}
  taste_shocks: logit

parameters:
  theta0: 2
  theta1: -0.15
  theta2: 1
  beta: 0.9

estimator: &ccp
  method: ccp_qml
  representation: replace  # a renewal, so one period ahead is all that matters
  first_stage:
    logit:  # a quadratic in mileage and route, by type, with a quadratic in time
      [mileage, route, mileage * route, mileage^2, route^2,
       type, type * mileage, type * route, type * mileage * route, type * mileage^2, type * route^2,
       period, period * mileage, period * route, period * mileage * route,
       period * mileage^2, period * route^2,
       period * type, period * type * mileage, period * type * route,
       period * type * mileage * route, period * type * mileage^2, period * type * route^2,
       period^2, period^2 * mileage, period^2 * route, period^2 * mileage * route,
       period^2 * mileage^2, period^2 * route^2,
       period^2 * type, period^2 * type * mileage, period^2 * type * route,
       period^2 * type * mileage * route, period^2 * type * mileage^2, period^2 * type * route^2]

simulation: {agents: 1000}

montecarlo:
  replications: 50
  compare:
    ml:
      data: &late {where: period >= 10}
      estimator: {method: ml}
    ccp:
      data: *late
    ml_latent:
      data: *late
      model: &hidden  # by period 10, mileage says something of the type
        traits:
          type: {latent: true, logits: [0, type_odds]}
      parameters: &odds
        type_odds: {linear: {1: 0, mileage: 0, route: 0}}
      estimator: {method: ml}
    ccp_latent:
      data: *late
      model: *hidden
      parameters: *odds
      estimator: {<<: *ccp, method: ccp_em}
