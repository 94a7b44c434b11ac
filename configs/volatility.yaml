# Stochastic volatility, simulated by a Python function. Run it with --allow-python.
name: Stochastic volatility
model:
  kind: python
  simulate: volatility.py:simulate
  define:
    size: log(gain^2 + 0.01)

parameters:
  mean: -0.5
  persistence: {value: 0.95, lower: 0, upper: 0.999}
  sd: {value: 0.25, lower: 0.01}

moments:
  - {mean: size}
  - {variance: size}
  - ols: size
    regressors: ["mean_over(size, -5, -1)", "mean_over(size, -20, -6)"]

simulation: {periods: 5000}
estimator: {method: indirect, replications: 10}
