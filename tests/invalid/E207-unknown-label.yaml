modelspec: 1
axes:
  stage: [young, adult]
parameters:
  s[stage]:
    young: 0.1
    adlut: 0.9  # E207
