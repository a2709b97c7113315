# E410 at counts.csv
modelspec: 1
time: {from: 2000, to: 2002, step: year}
axes:
  site: [a, b]
data:
  d:
    file: tables/counts.csv
    standardize: true
observe:
  d.y: normal(d.area, 1)
