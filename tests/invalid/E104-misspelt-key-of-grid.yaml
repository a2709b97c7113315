modelspec: 1
grid:
  factor:  # E104
    a: [1, 2]
