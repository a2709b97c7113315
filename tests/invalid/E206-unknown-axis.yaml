modelspec: 1
engine: matrix
axes:
  stage: [young, adult]
states:
  n[stages]: {initial: 1}  # E206
transitions:
  live: {from: n, rate: 0.5}
