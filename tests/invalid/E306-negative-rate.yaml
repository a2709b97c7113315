modelspec: 1
engine: matrix
axes:
  stage: [young, adult]
states:
  n[stage]: {initial: 1}
transitions:
  live:  # E306
    from: n
    rate: {young: 0.5, adult: -0.1}
