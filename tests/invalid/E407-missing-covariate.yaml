# E407 at counts.csv:3
modelspec: 1
time: {from: 2000, to: 2002, step: year}
axes:
  site: [a, b]
data:
  d:
    file: tables/counts.csv
observe:
  d.y: poisson(n)
engine: matrix
states:
  n: {initial: 1, next: n * d.rain}
