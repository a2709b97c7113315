modelspec: 1
rates:
  a: 1
  a: 2  # E103
