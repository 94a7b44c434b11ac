# The schooling tree of Eisenhauer, Heckman and Mosso (2015), at full size: 11 nodes, 5 decisions,
# 2 factors, 138 parameters and 441 moments.
#
#   dynest simulate schooling.yaml
#   dynest estimate schooling.yaml --data results/schooling/simulate/panel.csv
#
# The tree is theirs. The covariates, years and parameter values are NOT: they are made up, with
# intercepts tuned to their sample's share and mean earnings at each node.
name: Schooling at full size
seed: 1
model:
  kind: tree
  discount: 1 / 1.04
  covariates:
    parents: {normal: {mean: 0, sd: 1}}  # their education
    siblings: {values: 0..5, probs: [0.05, 0.2, 0.3, 0.2, 0.15, 0.1]}
    broken_home: {values: [0, 1], probs: [0.8, 0.2]}
    baby: {values: [0, 1], probs: [0.85, 0.15]}
    urban: {values: [0, 1], probs: [0.25, 0.75]}
    tuition: {normal: {mean: 1, sd: 0.3}}
    # Local wages by skill move earnings and not costs, which gives costs their scale.
    wage_low: {normal: {mean: 0, sd: 1}}
    wage_mid: {normal: {mean: 0, sd: 1}}
    wage_high: {normal: {mean: 0, sd: 1}}
  factors:
    cognitive: {sd: 1}
    social: {sd: 1}
  measurements:
    arithmetic: {mean: arithmetic_mean, sd: arithmetic_sd}
    words: {mean: words_mean, sd: words_sd}
    paragraphs: {mean: paragraphs_mean, sd: paragraphs_sd}
    control: {mean: control_mean, sd: control_sd}
    esteem: {mean: esteem_mean, sd: esteem_sd}
    conduct: {mean: conduct_mean, sd: conduct_sd}
  nodes:  # earnings are in $10,000 a year
    enrolled:
      years: 2
      earnings: {mean: enrolled_pay, sd: enrolled_sd}
      free: hs_dropout
      costly: {to: hs_finishing, cost: {mean: finish_hs_cost, sd: finish_hs_sd}}
    hs_dropout:
      years: 30
      earnings: {mean: hs_dropout_pay, sd: hs_dropout_sd}
    hs_finishing:
      years: 2
      earnings: {mean: hs_finishing_pay, sd: hs_finishing_sd}
      free: hs_graduate
      costly: {to: early_enrolled, cost: {mean: enrol_early_cost, sd: enrol_early_sd}}
    early_enrolled:
      years: 3
      earnings: {mean: early_enrolled_pay, sd: early_enrolled_sd}
      free: early_dropout
      costly: {to: early_graduate, cost: {mean: finish_early_cost, sd: finish_early_sd}}
    early_graduate:
      years: 25
      earnings: {mean: early_graduate_pay, sd: early_graduate_sd}
    early_dropout:
      years: 25
      earnings: {mean: early_dropout_pay, sd: early_dropout_sd}
    hs_graduate:
      years: 5
      earnings: {mean: hs_graduate_pay, sd: hs_graduate_sd}
      free: hs_worker
      costly: {to: late_enrolled, cost: {mean: enrol_late_cost, sd: enrol_late_sd}}
    hs_worker:
      years: 23
      earnings: {mean: hs_worker_pay, sd: hs_worker_sd}
    late_enrolled:
      years: 3
      earnings: {mean: late_enrolled_pay, sd: late_enrolled_sd}
      free: late_dropout
      costly: {to: late_graduate, cost: {mean: finish_late_cost, sd: finish_late_sd}}
    late_graduate:
      years: 20
      earnings: {mean: late_graduate_pay, sd: late_graduate_sd}
    late_dropout:
      years: 20
      earnings: {mean: late_dropout_pay, sd: late_dropout_sd}

parameters:
  # A lower bound on one loading fixes the sign of each factor.
  arithmetic_mean: {linear: {1: 0, parents: 0.3, broken_home: -0.2, cognitive: {value: 0.8, lower: 0}}}
  words_mean: {linear: {1: 0, parents: 0.35, broken_home: -0.2, cognitive: 0.75}}
  paragraphs_mean: {linear: {1: 0, parents: 0.3, broken_home: -0.2, cognitive: 0.7}}
  control_mean: {linear: {1: 0, parents: 0.1, broken_home: -0.2, social: {value: 0.7, lower: 0}}}
  esteem_mean: {linear: {1: 0, parents: 0.15, broken_home: -0.2, social: 0.75}}
  conduct_mean: {linear: {1: 0, parents: 0.1, broken_home: -0.2, social: 0.6}}
  arithmetic_sd: 0.5
  words_sd: 0.55
  paragraphs_sd: 0.6
  control_sd: 0.7
  esteem_sd: 0.6
  conduct_sd: 0.75
  enrolled_pay: {linear: {1: 0.23, wage_low: 0.04, urban: 0.02, cognitive: 0.02, social: 0.03}}
  hs_dropout_pay: {linear: {1: 2.16, wage_low: 0.4, urban: 0.15, cognitive: 0.2, social: 0.2}}
  hs_finishing_pay: {linear: {1: 0.74, wage_low: 0.1, urban: 0.05, cognitive: 0.05, social: 0.06}}
  early_enrolled_pay: {linear: {1: 1.06, wage_mid: 0.12, urban: 0.1, cognitive: 0.05, social: 0.1}}
  early_graduate_pay: {linear: {1: 6.26, wage_high: 0.7, urban: 0.6, cognitive: 0.7, social: 0.4}}
  early_dropout_pay: {linear: {1: 4.1, wage_mid: 0.5, urban: 0.3, cognitive: 0.35, social: 0.3}}
  hs_graduate_pay: {linear: {1: 2.36, wage_mid: 0.25, urban: 0.15, cognitive: 0.15, social: 0.15}}
  hs_worker_pay: {linear: {1: 3.96, wage_mid: 0.5, urban: 0.3, cognitive: 0.3, social: 0.25}}
  late_enrolled_pay: {linear: {1: 2.57, wage_mid: 0.25, urban: 0.2, cognitive: 0.15, social: 0.15}}
  late_graduate_pay: {linear: {1: 4.22, wage_high: 0.6, urban: 0.4, cognitive: 0.5, social: 0.3}}
  late_dropout_pay: {linear: {1: 4.57, wage_mid: 0.5, urban: 0.3, cognitive: 0.3, social: 0.25}}
  enrolled_sd: 0.12
  hs_dropout_sd: 0.8
  hs_finishing_sd: 0.3
  early_enrolled_sd: 0.4
  early_graduate_sd: 1.8
  early_dropout_sd: 1.3
  hs_graduate_sd: 0.7
  hs_worker_sd: 1.2
  late_enrolled_sd: 0.8
  late_graduate_sd: 1.3
  late_dropout_sd: 1.3
  finish_hs_cost:
    linear: {1: 7.7, parents: -2, siblings: 0.6, broken_home: 4, cognitive: -3, social: -4}
  enrol_early_cost:
    linear: {1: 4.4, parents: -3, siblings: 0.6, broken_home: 2, baby: 6, tuition: 6, cognitive: -1.5, social: -2}
  finish_early_cost:
    linear: {1: 22.9, parents: -2, siblings: 0.4, broken_home: 3, tuition: 4, cognitive: -1, social: -3}
  enrol_late_cost:
    linear: {1: 6.8, parents: -1.5, siblings: 0.3, broken_home: 1, baby: 3, tuition: 3, cognitive: -1, social: -1}
  finish_late_cost:
    linear: {1: -5.1, parents: -1.5, siblings: 0.3, broken_home: 2, baby: 3, tuition: 3, cognitive: -1, social: -2}
  finish_hs_sd: 14
  enrol_early_sd: 15
  finish_early_sd: 16
  enrol_late_sd: 9
  finish_late_sd: 12

moments:
  transitions:  # a linear probability model of each decision, among those who face it
    - ols: hs_finishing
      regressors: &all
        [parents, siblings, broken_home, baby, urban, tuition, wage_low, wage_mid, wage_high,
         arithmetic, words, paragraphs, control, esteem, conduct]
    - {ols: early_enrolled, where: hs_finishing, regressors: *all}
    - {ols: early_graduate, where: early_enrolled, regressors: *all}
    - {ols: late_enrolled, where: hs_graduate, regressors: *all}
    - {ols: late_graduate, where: late_enrolled, regressors: *all}
  states:
    - {shares: node}
    - {ols: early_graduate, regressors: *all}
    - {ols: early_dropout, regressors: *all}
    - {ols: hs_worker, regressors: *all}
    - {ols: late_graduate, regressors: *all}
    - {ols: late_dropout, regressors: *all}
  earnings:
    - {mean: earnings_enrolled}
    - {sd: earnings_enrolled}
    - {ols: earnings_enrolled, regressors: *all, residual_sd: true}
    - {mean: earnings_hs_dropout}
    - {sd: earnings_hs_dropout}
    - {ols: earnings_hs_dropout, regressors: *all, residual_sd: true}
    - {mean: earnings_hs_finishing}
    - {sd: earnings_hs_finishing}
    - {ols: earnings_hs_finishing, regressors: *all, residual_sd: true}
    - {mean: earnings_early_enrolled}
    - {sd: earnings_early_enrolled}
    - {ols: earnings_early_enrolled, regressors: *all, residual_sd: true}
    - {mean: earnings_early_graduate}
    - {sd: earnings_early_graduate}
    - {ols: earnings_early_graduate, regressors: *all, residual_sd: true}
    - {mean: earnings_early_dropout}
    - {sd: earnings_early_dropout}
    - {ols: earnings_early_dropout, regressors: *all, residual_sd: true}
    - {mean: earnings_hs_graduate}
    - {sd: earnings_hs_graduate}
    - {ols: earnings_hs_graduate, regressors: *all, residual_sd: true}
    - {mean: earnings_hs_worker}
    - {sd: earnings_hs_worker}
    - {ols: earnings_hs_worker, regressors: *all, residual_sd: true}
    - {mean: earnings_late_enrolled}
    - {sd: earnings_late_enrolled}
    - {ols: earnings_late_enrolled, regressors: *all, residual_sd: true}
    - {mean: earnings_late_graduate}
    - {sd: earnings_late_graduate}
    - {ols: earnings_late_graduate, regressors: *all, residual_sd: true}
    - {mean: earnings_late_dropout}
    - {sd: earnings_late_dropout}
    - {ols: earnings_late_dropout, regressors: *all, residual_sd: true}
  measurements:
    - {mean: arithmetic}
    - {sd: arithmetic}
    - ols: arithmetic
      regressors: [parents, siblings, broken_home, baby, urban, words, paragraphs]
      residual_sd: true
    - {mean: words}
    - {sd: words}
    - ols: words
      regressors: [parents, siblings, broken_home, baby, urban, arithmetic, paragraphs]
      residual_sd: true
    - {mean: paragraphs}
    - {sd: paragraphs}
    - ols: paragraphs
      regressors: [parents, siblings, broken_home, baby, urban, arithmetic, words]
      residual_sd: true
    - {mean: control}
    - {sd: control}
    - ols: control
      regressors: [parents, siblings, broken_home, baby, urban, esteem, conduct]
      residual_sd: true
    - {mean: esteem}
    - {sd: esteem}
    - ols: esteem
      regressors: [parents, siblings, broken_home, baby, urban, control, conduct]
      residual_sd: true
    - {mean: conduct}
    - {sd: conduct}
    - ols: conduct
      regressors: [parents, siblings, broken_home, baby, urban, control, esteem]
      residual_sd: true

simulation: {agents: 5000}
estimator: {method: smm, replications: 30, weighting: diagonal, bootstrap: 200}
fit: {by: [siblings, baby, parents, broken_home]}

counterfactuals:
  half_tuition: {covariates: {tuition: tuition / 2}}
