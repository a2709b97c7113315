# E406 at ambiguous.csv:2
modelspec: 1
time: {from: 2000, to: 2002, step: year}
axes:
  site: [a, b]
data:
  d:
    file: tables/ambiguous.csv
observe:
  d.y: normal(0, 1)
