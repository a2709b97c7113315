modelspec: 1
time:
  step: years  # E105
rates:
  a: year + t
