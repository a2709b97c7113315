modelspec: 1
engine: matrix
states:
  n: {initial: 1, next: n}
observe:
  n: poisson(1)  # E309
