modelspec: 1
parameters:
  s: beta(2, 2)  # E303
values:
  s: 1.5
outputs: [s]
