modelspec: 1
axes:
  age: {from: 5, to: 1}  # E301
  site: [a, A]  # E301
