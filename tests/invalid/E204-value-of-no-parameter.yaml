modelspec: 1
parameters:
  alpha: flat()
values:
  alfa: 1  # E204
