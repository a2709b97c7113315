modelspec: 1
parameters:
  survival: 0.5
rates:
  a: surival * fecundity  # E204 E204
  b: 2 * a
