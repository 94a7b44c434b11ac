model:
  kind: tree
  discount: 0.96
  covariates:
    fee:
      values: [1, 2]
  nodes:
    school:
      free: worker
      costly:
        to: graduate
        cost: {mean: cost, sd: 2}
    worker: {}
    graduate: {}
parameters:
  cost:
    linear:
      '1': -1.5571343703003713
      fee: 1.150045920352468
moments:
- {mean: graduate, by: fee}
estimator: {method: smm}
simulation: {agents: 200}
data: {file: data.csv}
