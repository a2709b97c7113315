modelspec: 1
axes:
  age: {from: 1, to: 5}
parameters:
  s[age]:
    1..3: 0.1
    3..5: 0.2  # E103
