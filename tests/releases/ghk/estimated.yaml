model:
  kind: dynamic
  horizon: 6
  discount: 0.9
  states:
    exper: {initial: 0, next: exper + work}
  shocks:
    e: {sd: sd}
    u: {sd: 1}
  correlations:
  - [e, u, rho]
  choices:
    home: {payoff: 1.5 + u}
    work: {payoff: wage}
  outcomes:
    wage: {value: exp(mu + 0.1 * exper + e), when: work}
parameters:
  mu: 0.127564307143968
  sd: 0.5288626778540202
  rho: {value: 0.3, fixed: true}
simulation: {agents: 40}
data: {file: data.csv}
