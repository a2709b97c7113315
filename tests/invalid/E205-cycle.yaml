modelspec: 1
rates:
  a: b + 1  # E205
  b: 2 * a
  c: a + b
