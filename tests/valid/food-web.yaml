modelspec: 1
engine: mar
time: {from: 2000, to: 2002, step: year}
axes:
  species: [hare, lynx]
data:
  survey:
    file: years.csv
    wide: {count: "{species}", se: "{species}_se"}
  env: {file: years.csv, standardize: true, fill: interpolate, se: {rain: rain_se}}
priors:
  either: normal(0, 1)
parameters:
  Q[species]: covariance()
values:
  Q: [[1, 0.5], [0.5, 1]]
states:
  x[species]:
    initial: normal(1, 1)
    noise: mvnormal(predicted, Q)
mar:
  form: ricker
  growth: either
  lags: {hare: 2, else: 1}
  density: either
  interactions: {hare: {lynx: -0.1}}
  covariates: {hare: {env.rain: either}}
observe:
  log(survey.count): normal(x, survey.se)
