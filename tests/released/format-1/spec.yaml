modelspec: 1
name: ponds
title: Two ponds, on simulated counts
engine: mar
time: {from: 2001, to: 2012, step: year}
axes:
  pond: [north, south]
data:
  survey: counts-simulated.csv
parameters:
  process_sd: lognormal(-1, 0.5)
states:
  x[pond]:
    initial: normal(3, 1)
    noise: normal(predicted, process_sd)
mar:
  growth: normal(1, 1)
  density:
    $regulation:
      weak: normal(-0.1, 0.1)
      strong: normal(-0.5, 0.1)
observe:
  log(survey.count): normal(x, 0.2)
grid:
  factors:
    regulation: [weak, strong]
