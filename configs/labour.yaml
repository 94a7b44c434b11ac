# A married woman chooses her hours and the household's consumption, from 25 to 64. She must pay for
# the care of a young child while she works. Money is in units of a husband's typical yearly income.
name: Female labour supply and saving
model:
  kind: dynamic
  horizon: 40
  discount: beta
  states:
    assets:
      grid: {from: 0, to: 25, points: 25}
      initial: {values: [0, 0.5, 1], probs: [0.5, 0.3, 0.2]}
      next: (1 + r) * (means - consumption)
    husband: {ar1: {mean: 0, rho: 0.9, sd: 0.15, points: 3}}
    skill: {ar1: {mean: 0, rho: 0.9, sd: sd_skill, points: 5}}
    child:
      values: [0, 1]
      initial: {values: [0, 1], probs: [0.7, 0.3]}
      markov: [[1 - birth, birth], [0.2, 0.8]]
  choices:
    home: {payoff: utility}
    part_time: {payoff: utility - effort_part - effort_child * child * hours, available: not retired}
    full_time: {payoff: utility - effort_full - effort_child * child * hours, available: not retired}
  controls:
    consumption: {from: 0, to: means}
  taste_shocks: {logit: {scale: taste_scale}}
  define:
    age: 25 + period
    retired: age >= 55
    birth: 0.2 * (age < 38)
    hours: 0.5 * part_time + full_time
    offer: exp(log_wage + skill)
    income: where(retired, 0.6, 1) * exp(husband) + (offer - care * child) * hours
    means: assets + income
    utility: consumption^(1 - aversion) / (1 - aversion)
  outcomes:
    wage: {value: offer, when: not home}
  measurement:
    wage: {lognormal: sd_error}

parameters:
  beta: {value: 0.97, upper: 1.05}
  effort_part: 0.22
  effort_full: 0.36
  effort_child: 0.05
  taste_scale: 0.06
  log_wage: {linear: {1: -0.45, period: 0.01}}
  sd_skill: 0.15
  sd_error: 0.1
  aversion: {value: 1.5, fixed: true}
  care: {value: 0.2, fixed: true}
  r: {value: 0.03, fixed: true}

moments:
  - {mean: hours, by: [floor(period / 10), child], where: not retired}
  - {variance: hours, by: child, where: not retired}
  - {mean: hours, by: husband > 0.1, where: not retired}
  - {correlation: [hours, lag(hours)], where: not retired}
  - {mean: log(wage), by: floor(period / 10)}
  - {variance: log(wage), by: choice}
  - {covariance: [log(wage), lag(log(wage))]}
  - {mean: consumption, by: floor(period / 10)}
  - {variance: log(consumption), by: child}
  - {quantiles: assets, at: [0.25, 0.5, 0.75], by: floor(period / 10), where: period >= 10}

simulation: {agents: 2000}
estimator: {method: smm, replications: 5}

counterfactuals:
  free_child_care: {parameters: {care: 0}}
