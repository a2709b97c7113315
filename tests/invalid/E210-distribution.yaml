modelspec: 1
parameters:
  a: normal(0, -1)  # E210
  b: poisson(-3)  # E210
rates:
  c: normal(0, 1)  # E210
