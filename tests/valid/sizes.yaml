modelspec: 1
engine: ipm
time: {from: 2000, to: 2002, step: year, census: end, spin_up: 2}
axes:
  site: [a, b]
  size: {from: 0, to: 4, bins: 4, eviction: overflow, integration: cdf, unit: mm}
data:
  survey: {file: individuals.csv, tally: count, axes: {size: mm}}
  marked: {file: individuals.csv, rows: animal}
parameters:
  depth[site]: {a: 1, else: 2}
  spread: half_normal(1)
values: {spread: 0.5, "recruits.intercept": 1}
rates:
  recruits:
    link: log
    intercept: normal(0, 1)
    time: $f
    time_sd: 1
    rho: uniform(-1, 1)
    space: gradient
    along: depth
    slope: 0.1
states:
  n[site, size]: {initial: 0}
transitions:
  survive: {from: n, rate: invlogit(size), intermediate: true}
  grow:
    from: survive
    to: {size: "normal(size + 1, spread)"}
  settle: {into: n, rate: recruits, to: {size: 0.5}}
observe:
  survey.count: poisson(n + 0.1)
  marked.mm: normal(depth[site=marked.site], 1)
outputs: [recruits]
grid:
  factors: {f: [constant, ar1, yearly]}
  exclude: [{f: yearly}]
  names: {plain: {f: constant}}
