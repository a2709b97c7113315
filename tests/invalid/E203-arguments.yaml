modelspec: 1
parameters:
  a: normal(0)  # E203
  b: dnorm(0, 1)  # E203
