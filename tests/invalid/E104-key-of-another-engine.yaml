modelspec: 1
engine: matrix
states:
  n: {initial: 1, next: n, newborn: 1}  # E104
