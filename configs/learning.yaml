# Guvenen and Smith (Econometrica 2014), at the benchmark estimates of their Table I. Log income is
#   trend(t) + alpha + beta t + z + eps,   z' = rho z + eta.
# A household knows alpha and part of beta, and learns the rest by a Kalman filter. So its states are
# its beliefs, and the one event is next year's surprise. The trend and mortality are stand-ins.
name: Income profiles, learning and consumption
model:
  kind: dynamic
  horizon: 56
  discount: delta * survival
  traits:                                  # all standard normal
    level: {normal: {}, latent: true}
    hint: {normal: {}, latent: true}       # what is known of beta at entry
    debut: {normal: {}, latent: true}      # the first year's surprise
    reporting: {normal: {}, latent: true}  # a lasting error in measured consumption
  events:
    news: {sd: 1}
  states:
    cash:
      grid: {from: -limit, to: 400, points: 150, curvature: 3.5}
      initial: floor_income + exp(first_y - theta * first_surprise)
      next: (cash - consumption) / q + next_income
    slope:                                 # the belief about beta
      grid: {from: -0.09, to: 0.09, points: 7}
      initial: known_slope + doubt / first_variance * first_surprise
      next: slope + learns * gain_slope * surprise
    luck:                                  # the belief about z; from the last working year, z + eps
      grid: {from: -1.8, to: 1.8, points: 8}
      initial: sd_eta^2 / first_variance * first_surprise
      next: where(learns, rho * luck + gain_luck * surprise, luck)
    y: {initial: first_y, next: next_y}
  controls:
    consumption: {from: 0, to: cash + limit}
  payoff: consumption^(1 - phi) / (1 - phi)

  sequences:
    # The covariance of (beta, z) around the beliefs.
    p_bb: {initial: doubt - doubt^2 / first_variance, next: p_bb - h_b^2 / variance}
    p_bz: {initial: -doubt * sd_eta^2 / first_variance, next: rho * p_bz - h_b * h_z / variance}
    p_zz: {initial: sd_eta^2 - sd_eta^4 / first_variance, next: prior_zz - h_z^2 / variance}
    limit: {final: 0, previous: "where(t <= 42, psi, 1) * q * (floor_income + limit)"}
    # Sums over the working years ahead, and constants taken from them.
    last_ahead: {final: 0, previous: "where(t == 41, mean_y, last_ahead)"}
    mean_ahead: {final: 0, previous: mean_ahead + working * mean_y}
    cov_ahead: {final: 0, previous: cov_ahead + working * cov_y}
    spread_ahead: {final: 0, previous: spread_ahead + (t == 41) * cov_y}
    mean_last: {initial: last_ahead, next: mean_last}
    average: {initial: (mean_y + mean_ahead) / 41, next: average}
    pension_slope: {initial: (cov_y + cov_ahead) / 41 / spread_ahead, next: pension_slope}

  define:
    t: period + 1
    age: period + 25
    working: t <= 41
    learns: t < 41
    survival: exp(-0.0008 * exp(0.08 * period))
    trend: 0.05 * t - 0.001 * t^2
    next_trend: 0.05 * (t + 1) - 0.001 * (t + 1)^2
    alpha: sd_alpha * level
    sd_beta: sd_beta_100 / 100
    doubt: (lambda * sd_beta)^2
    known_slope: sd_beta * (corr * level + sqrt(1 - lambda^2 - corr^2) * hint)

    first_variance: doubt + sd_eta^2 + sd_eps^2
    first_surprise: sqrt(first_variance) * debut
    first_y: 0.049 + alpha + known_slope + first_surprise
    prior_zz: rho^2 * p_zz + sd_eta^2
    h_b: (t + 1) * p_bb + rho * p_bz
    h_z: (t + 1) * rho * p_bz + prior_zz
    variance: (t + 1) * h_b + h_z + sd_eps^2
    surprise: sqrt(variance) * news
    gain_slope: h_b / variance
    gain_luck: where(t == 40, 1 - 41 * gain_slope, h_z / variance)
    next_y: next_trend + alpha + slope * (t + 1) + rho * luck + surprise
    next_income: where(learns, floor_income + exp(next_y - theta * surprise), pension)
    floor_income: 0.05 * average

    # The pension follows the regression of average on last income, from lognormal moments.
    cov_ab: corr * sd_alpha * sd_beta
    var_z: sd_eta^2 * (1 - rho^(2 * t)) / (1 - rho^2)
    var_y: sd_alpha^2 + 2 * t * cov_ab + (t * sd_beta)^2 + var_z + sd_eps^2
    mean_y: exp(trend + var_y / 2)
    with_last: >-
      sd_alpha^2 + (t + 41) * cov_ab + 41 * t * sd_beta^2 + rho^(41 - t) * var_z
      + (t == 41) * sd_eps^2
    cov_y: mean_y * (exp(with_last) - 1)   # with last income, over the mean of that
    x: 1 + pension_slope * (exp(0.369 + alpha + 41 * slope + luck) - mean_last) / average
    pension: average * min(0.9 * x, 0.27 + 0.32 * (x - 0.3), 0.81 + 0.15 * (x - 2), 1.13)

  outcomes:
    log_income: y
    log_consumption: log(consumption) + mu_c + sd_c0 * reporting
    wealth_ratio: (cash - consumption) / exp(y)
  measurement:
    log_income: {normal: sd_y}
    log_consumption: {normal: sd_c}

parameters:
  sd_alpha: {value: 0.288, lower: 0.01}
  sd_beta_100: {value: 1.764, lower: 0.1, upper: 2.5}
  corr: {value: -0.127, lower: -0.55, upper: 0.55}
  rho: {value: 0.756, lower: 0.2, upper: 0.98}
  sd_eta: {value: 0.227, lower: 0.01}
  sd_eps: {value: 0.1, lower: 0.01}
  lambda: {value: 0.438, lower: 0.01, upper: 0.83}
  theta: {value: 0.451, lower: 0, upper: 1}
  psi: {value: 0.582, lower: 0, upper: 1}
  delta: {value: 0.953, lower: 0.8, upper: 1}
  sd_y: 0.165
  sd_c: 0.355
  sd_c0: {value: 0.43, lower: 0}
  mu_c: 0
  phi: {value: 2, fixed: true}
  q: {value: 0.95, fixed: true}

# A regressor that falls outside ages 25 to 55 is filled in from the other side, in data and copies.
moments:
  - system:
      log_income: &income
        - fill(lag(log_income), lead(log_income))
        - fill(lag(log_income, 2), lead(log_income, 2))
        - fill(lead(log_income), lag(log_income))
        - fill(lead(log_income, 2), lag(log_income, 2))
        - fill(mean_before(log_income, 3), mean_after(log_income, 3))
        - fill(mean_after(log_income, 3), mean_before(log_income, 3))
        - fill(mean_before(log_income - lag(log_income), 3), 0)
        - fill(mean_after(log_income - lag(log_income), 3), 0)
      log_consumption:
        - *income
        - fill(lag(log_consumption), lead(log_consumption))
        - fill(lag(log_consumption, 2), lead(log_consumption, 2))
        - fill(lead(log_consumption), lag(log_consumption))
        - fill(lead(log_consumption, 2), lag(log_consumption, 2))
    by: age >= 39
  - {quantiles: wealth_ratio, at: 0.5, penalty: 1000}

solution: {quadrature: 5, trait_points: 5}
simulation: {agents: 2235, periods: 31}
estimator: {method: indirect, criterion: lr, replications: 4}
