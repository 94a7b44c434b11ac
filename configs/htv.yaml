# Three schooling decisions of 1,230 men (NLSY79; see CREDITS.md beside the data).
#
#   dynest estimate htv.yaml
#   dynest counterfactual htv.yaml --from results/htv/estimate
#
# These data cannot identify three things, so they are fixed, and the returns depend on them:
# - With one test score, its noise cannot be told from ability. Its sd is set to 0.7.
# - Nothing here moves earnings and not costs, so costs have no scale. Their sd is set to 15.
# - Earnings while in school are not recorded, and are taken as 0.
name: Schooling of young men
model:
  kind: tree
  discount: 1 / 1.04
  covariates: {parents: {}, broken_home: {}, tuition: {}, urban: {}}
  factors:
    ability: {sd: 1}
  measurements:
    score: {mean: score_mean, sd: score_sd}
  nodes:  # earnings are in $10,000 a year
    school:
      free: dropout
      costly: {to: high_school, cost: {mean: finish_cost, sd: cost_sd}}
    dropout: {years: 42, earnings: {mean: dropout_pay, sd: dropout_sd}}
    high_school:
      years: 2
      free: worker
      costly: {to: college, cost: {mean: enrol_cost, sd: cost_sd}}
    worker: {years: 40, earnings: {mean: worker_pay, sd: worker_sd}}
    college:
      years: 3
      free: some_college
      costly: {to: graduate, cost: {mean: graduate_cost, sd: cost_sd}}
    some_college: {years: 37, earnings: {mean: some_college_pay, sd: some_college_sd}}
    graduate: {years: 37, earnings: {mean: graduate_pay, sd: graduate_sd}}

parameters:
  score_mean: {linear: {1: 2, parents: 0, broken_home: 0, ability: {value: 1, lower: 0}}}
  score_sd: {value: 0.7, fixed: true}
  dropout_pay: {linear: {1: 2, urban: 0, ability: 0}}
  worker_pay: {linear: {1: 2, urban: 0, ability: 0}}
  some_college_pay: {linear: {1: 3, urban: 0, ability: 0}}
  graduate_pay: {linear: {1: 3, urban: 0, ability: 0}}
  dropout_sd: 1
  worker_sd: 1
  some_college_sd: 2
  graduate_sd: 2
  finish_cost: {linear: {1: 0, parents: 0, broken_home: 0, ability: 0}}
  enrol_cost: {linear: {1: 0, parents: 0, broken_home: 0, tuition: 0, ability: 0}}
  graduate_cost: {linear: {1: 0, parents: 0, tuition: 0, ability: 0}}
  cost_sd: {value: 15, fixed: true}

data:
  file: ../data/htv.csv
  columns:
    node: "['dropout', 'worker', 'some_college', 'graduate'][(educ >= 12) + (educ > 12) + (educ >= 16)]"
    score: abil
    parents: (motheduc + fatheduc) / 2 - 12
    broken_home: brkhme14
    tuition: tuit17
    # 2,000 hours a year
    earnings_dropout: where(educ < 12, wage / 5, missing)
    earnings_worker: where(educ == 12, wage / 5, missing)
    earnings_some_college: where(12 < educ < 16, wage / 5, missing)
    earnings_graduate: where(educ >= 16, wage / 5, missing)

estimator: {method: ml, standard_errors: sandwich}
fit: {by: [parents, broken_home]}

counterfactuals:
  half_tuition: {covariates: {tuition: tuition / 2}}
