modelspec: 1
rates:
  a: !!python/name:math.pi ''  # E102
