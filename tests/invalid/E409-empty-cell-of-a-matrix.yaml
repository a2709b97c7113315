# E409 at matrix.csv:2
modelspec: 1
engine: matrix
axes:
  stage: [young, adult]
states:
  n[stage]: {initial: 1}
transitions:
  live: {from: n, matrix: tables/matrix.csv}
