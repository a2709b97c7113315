modelspec: 1
rates:
  a: 10^10^10  # E211
  b: log(0)  # E211
  c: 1e999  # E211
