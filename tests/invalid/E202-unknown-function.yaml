modelspec: 1
rates:
  a: ln(2)  # E202
