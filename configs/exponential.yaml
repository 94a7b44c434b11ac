# Indirect inference at its simplest. The truth is y = exp(gamma x) + u, and the auxiliary model
# is a straight line, which is wrong but moves with both parameters.
name: An exponential seen through a line
seed: 1
model:
  kind: dynamic
  horizon: 1
  traits:
    x: {normal: {mean: 0, sd: 1}}
  shocks:
    u: {sd: sigma}
  outcomes:
    y: exp(gamma * x) + u

parameters: {gamma: 0.5, sigma: 1}

moments:
  - {ols: y, regressors: [x], residual_sd: true}

simulation: {agents: 2000}
estimator: {method: indirect, weighting: optimal, replications: 20}

montecarlo:
  replications: 500
  compare:
    wald: {estimator: {criterion: wald}}
    lr: {estimator: {criterion: lr, weighting: null}}
    score: {estimator: {criterion: score}}
