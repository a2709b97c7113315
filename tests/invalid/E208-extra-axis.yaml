modelspec: 1
engine: matrix
axes:
  age: [1, 2]
states:
  n: {initial: 1, next: n * age}  # E208
