modelspec: 1
axes:
  age: {from: 1, to: 1e12}  # E109
