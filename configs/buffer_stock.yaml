# Saving under permanent and transitory income risk, with no borrowing. Everything is a ratio to
# permanent income, so its growth enters both the law of cash and the discount.
name: Buffer-stock saving
model:
  kind: dynamic
  horizon: 40
  discount: beta * growth^(1 - aversion)
  states:
    cash:
      grid: {from: 0, to: 20, points: 100}
      initial: 1
      next: (1 + r) / growth * (cash - consumption) + income
  controls:
    consumption: {from: 0, to: cash}
  events:
    permanent: {sd: sd_permanent}
    transitory: {sd: sd_transitory}
    jobless: {values: [0, 1], probs: [0.95, 0.05]}
  define:
    growth: 1.01 * exp(permanent - sd_permanent^2 / 2)
    income: where(jobless, 0.3, (1 - 0.05 * 0.3) / 0.95 * exp(transitory - sd_transitory^2 / 2))
  payoff: consumption^(1 - aversion) / (1 - aversion)

parameters:
  beta: {value: 0.96, lower: 0.5, upper: 1.1}
  aversion: {value: 2, lower: 1.05, upper: 10}
  r: {value: 0.03, fixed: true}
  sd_permanent: {value: 0.1, fixed: true}
  sd_transitory: {value: 0.1, fixed: true}

moments:
  - {mean: cash - consumption, by: floor(period / 5)}
  - {sd: consumption, by: floor(period / 20)}

simulation: {agents: 1000}
estimator: {method: smm, replications: 5}
