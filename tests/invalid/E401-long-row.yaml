# E401 at long-row.csv:3
modelspec: 1
time: {from: 2000, to: 2002, step: year}
axes:
  site: [a, b]
data:
  d:
    file: tables/long-row.csv
observe:
  d.y: normal(0, 1)
