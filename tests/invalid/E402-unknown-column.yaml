modelspec: 1
time: {from: 2000, to: 2002, step: year}
axes:
  site: [a, b]
data:
  d:
    file: tables/counts.csv
observe:
  d.count: normal(0, 1)  # E402
