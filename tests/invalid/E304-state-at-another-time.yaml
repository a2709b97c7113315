modelspec: 1
engine: matrix
time: {from: 1, to: 5}
states:
  n: {initial: 1, next: "mean(n, time)"}  # E304
