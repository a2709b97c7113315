# E405 at repeated.csv:3
modelspec: 1
time: {from: 2000, to: 2002, step: year}
axes:
  site: [a, b]
data:
  d:
    file: tables/repeated.csv
observe:
  d.y: normal(0, 1)
