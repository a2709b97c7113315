modelspec: 1
engine: matrix
axes:
  stage: [young, adult]
states:
  n[stage]: {initial: 1}  # E304
