# The full-size tree with a probit for each decision, and with correlations.
extends: schooling.yaml
name: Schooling, richer moments
moments:
  probits:
    - probit: hs_finishing
      regressors: &all
        [parents, siblings, broken_home, baby, tuition, wage_low, wage_mid, wage_high,
         arithmetic + words + paragraphs, control + esteem + conduct]
    - {probit: early_enrolled, where: hs_finishing, regressors: *all}
    - {probit: early_graduate, where: early_enrolled, regressors: *all}
    - {probit: late_enrolled, where: hs_graduate, regressors: *all}
    - {probit: late_graduate, where: late_enrolled, regressors: *all}
  correlations:
    - {correlation: [arithmetic, words, paragraphs, control, esteem, conduct]}
    - {correlation: [earnings_hs_finishing, earnings_early_enrolled, earnings_early_graduate]}
    - {correlation: [earnings_hs_finishing, earnings_hs_graduate, earnings_hs_worker]}
