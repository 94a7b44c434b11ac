# School, home and two occupations over 40 years: Keane and Wolpin (1994), first parameter set.
#
#   dynest simulate careers.yaml --set simulation.agents=2000
#   dynest estimate careers.yaml --data results/careers/simulate/panel.csv
#   dynest counterfactual careers.yaml --from results/careers/estimate
name: Careers
model:
  kind: dynamic
  horizon: 40
  discount: 0.95
  states:
    schooling: {initial: 10, next: schooling + school}
    enrolled: {initial: 1, next: school}
    exp_a: {initial: 0, next: exp_a + a}
    exp_b: {initial: 0, next: exp_b + b}
  shocks:
    e_a: {sd: sd_a}
    e_b: {sd: sd_b}
    e_school: {sd: sd_school}
    e_home: {sd: sd_home}
  choices:
    a: {payoff: wage}
    b: {payoff: wage}
    school: {payoff: school_value + e_school, available: schooling < 20}
    home: {payoff: home_value + e_home}
  outcomes:
    wage:
      value: exp(where(a, log_wage_a + e_a, log_wage_b + e_b))
      when: a or b

parameters:
  log_wage_a:
    linear: {1: 9.21, schooling: 0.038, exp_a: 0.033, exp_a^2: -0.0005}
  log_wage_b:
    linear: {1: 8.48, schooling: 0.07, exp_a: 0.022, exp_a^2: -0.0005, exp_b: 0.067, exp_b^2: -0.001}
  school_value:
    linear: {1: 0, schooling >= 12: 0, not enrolled: -4000}
  home_value: 17750
  sd_a: 0.2
  sd_b: 0.25
  sd_school: 1500
  sd_home: 1500

solution: {draws: 500}
simulation: {agents: 10000}

moments:
  - {shares: choice, by: period, where: period < 10}
  - {shares: choice, by: floor(period / 5), where: period >= 10}
  - {transitions: choice}
  - {mean: log(wage), by: [choice, floor(period / 5)]}
  - ols: log(wage)
    regressors: [schooling, exp_a, exp_a^2, exp_b, exp_b^2]
    by: choice
    residual_sd: true
  - {ols: school, regressors: [enrolled, schooling >= 12, schooling, period], where: period < 15}
  - {ols: home, regressors: [schooling, exp_a, exp_b]}
  - {ols: a, regressors: [schooling, exp_a, exp_b], where: a or b}

estimator: {method: smm, replications: 5}

counterfactuals:
  subsidy:  # $500 a year of college
    parameters: {"school_value[schooling >= 12]": "school_value[schooling >= 12] + 500"}
