modelspec: 1
engine: mar
states:
  x: {initial: 0}
mar:
  density: 0.1
  lags: 1.5  # E307
