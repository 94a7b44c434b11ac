# women.yaml as a survey sees it: from age 18 to 20 only, with errors in every answer, and with
# marriage and co-residence asked every other year.
#
#   dynest simulate women_survey.yaml
#   dynest estimate women_survey.yaml --data results/women_survey/simulate/panel.csv
extends: women.yaml
name: Women's life cycle decisions, from a survey
model:
  measurement:
    hours: &yearly {misclassified: accuracy, missing: period < 2}
    school: *yearly
    pregnant: *yearly
    welfare: *yearly
    married: &alternate {misclassified: accuracy, missing: period < 2 or odd}
    at_home: *alternate
    wage: {lognormal: error_wage, missing: period < 2}
    husband_income: {lognormal: 0.4, shift: -0.2, missing: period < 2 or odd}
    parents_income: {normal: 12, missing: period < 2 or odd}
    schooling: &unseen {missing: 1}
    experience: *unseen
    worked: *unseen
    children: *unseen
    husband: *unseen
    had_welfare: *unseen
    was_home: *unseen
    b0: *unseen
    b1: *unseen
    b2: *unseen
    b3: *unseen
    b4: *unseen
  define:
    odd: period - 2 * floor(period / 2)

parameters:
  accuracy: 0.6                  # about five answers in six are right
  error_wage: 0.3

simulation: {agents: 2500, periods: 5}
estimator: {method: sml, histories: 200000}
