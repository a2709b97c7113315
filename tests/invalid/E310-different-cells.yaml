modelspec: 1
time: {from: 2000, to: 2002, step: year}
axes:
  site: [a, b]
data:
  d:
    file: tables/counts.csv
observe:
  $scale:
    plain:
      d.y: normal(0, 1)
    logged:
      log(d.y + 1): normal(0, 1)  # E310
grid:
  factors:
    scale: [plain, logged]
