modelspec: 1
axes:
  age: {from: 1, to: $oldest}  # E110
grid:
  factors:
    oldest: [5, 10]
