modelspec: 1
axes:
  stage: [young, adult]
parameters:
  s[stage]: {young: 0.1}  # E303
