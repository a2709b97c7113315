modelspec: 1
states:
  n: {initial: 1, next: n}  # E105
