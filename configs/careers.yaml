# School, home and two occupations over 40 years: Keane and Wolpin (1994), first parameter set.
#
#   dynest simulate careers.yaml
#
# To start from your own people, with the columns id, period and the four states:
#
#   dynest simulate careers.yaml --data people.csv --set simulation=null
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
