modelspec: 1
rates:
  a: 2 x  # E201
  b: exp(1  # E201
  c: 0,5  # E201
  d: a + b + c
