modelspec: 1
rates:
  a: $from  # E110
grid:
  factors:
    form: [1, 2]
