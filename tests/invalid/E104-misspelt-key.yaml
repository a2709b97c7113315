modelspec: 1
engine: matrix
states:
  n:
    intial: 1  # E104
    next: n
