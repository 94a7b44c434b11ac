# Union membership of 545 young men, 1981-87 (NLSY79; see CREDITS.md beside the data).
# Do men stay in a union because changing jobs is costly, or because they differ in taste?
name: Union membership
model:
  kind: dynamic
  horizon: infinite
  discount: beta
  traits:
    black: {values: [0, 1], probs: [0.88, 0.12]}
    hisp: {values: [0, 1], probs: [0.84 + 0.16 * black, 0.16 - 0.16 * black]}
    college: {values: [0, 1], probs: [0.74, 0.26]}
    # Membership in 1980 says something about a man's type, so it enters the type's odds.
    type: {values: [0, 1], latent: true, logits: [0, type_odds]}
  states:
    member: {values: [0, 1], initial: {values: [0, 1], probs: [0.75, 0.25]}, next: union}
  choices:
    nonunion: {payoff: -switching_cost * member}
    union: {payoff: taste - switching_cost * (1 - member)}
  taste_shocks: logit

parameters:
  beta: {value: 0.95, fixed: true}
  switching_cost: 1
  taste:
    linear: {1: -1, type: 1, black: 0, hisp: 0, college: 0}
  type_odds:
    linear: {1: -1, member: 1}

data:
  file: ../data/wagepan.csv
  id: nr
  period: year - 1981
  where: year > 1980
  columns:
    choice: where(union, 'union', 'nonunion')
    member: lag(union)
    college: educ > 12

estimator:
  method: ml
  standard_errors: sandwich
