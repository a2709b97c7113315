# E411 at dates.csv:3
modelspec: 1
time: {from: 2000, to: 2002, step: month}
data:
  d:
    file: tables/dates.csv
observe:
  d.y: normal(0, 1)
