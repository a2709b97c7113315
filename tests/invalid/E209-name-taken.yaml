modelspec: 1
parameters:
  a: 1
rates:
  a: 2  # E209
