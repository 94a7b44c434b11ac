# The log wages of 545 young men, 1980-87 (NLSY79; see CREDITS.md beside the data). How much of
# their spread lasts a single year, and how fast does the rest fade?
name: A wage process
model:
  kind: dynamic
  horizon: 8
  discount: 0
  traits:
    first: {normal: {mean: 0, sd: sd_first}, latent: true}
  states:
    persistent: {initial: first, next: rho * persistent + innovation}
  shocks:
    noise: {sd: sd_noise}
  events:
    innovation: {sd: sd_innovation}
  outcomes:
    lwage: trend + persistent + noise

parameters:
  trend: {linear: {1: 1.4, period: 0.05}}
  rho: {value: 0.5, lower: -0.95, upper: 1.05}
  sd_first: 0.2
  sd_innovation: 0.2
  sd_noise: 0.2

data:
  file: ../data/wages.csv
  id: nr
  period: year - 1980

moments:
  - {ols: lwage, regressors: [period]}
  - {variance: lwage, by: floor(period / 2)}
  - ols: lwage
    regressors: [lag(lwage), "lag(lwage, 2)", "mean_before(lwage, 3)"]
    residual_sd: true

estimator: {method: indirect, weighting: optimal, replications: 50}
