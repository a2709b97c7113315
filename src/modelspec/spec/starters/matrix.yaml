# A stage-structured population, counted once a year. The sample data are simulated: put your own in their place.
modelspec: 1
title: Three stages, counted each year
engine: matrix

time: {from: 2001, to: 2020, step: year}

axes:
  stage: [young, juvenile, adult]

data:
  survey: matrix-simulated.csv  # columns named like an axis (year, stage) say what each row is

parameters:                     # a number is fixed; a distribution is a prior, and is estimated
  young_survival: beta(2, 2)
  survival: beta(4, 2)
  maturation: 0.4
  fecundity: lognormal(log(3), 0.7)
  crowding: lognormal(log(0.01), 1)
  start[stage]: lognormal(log(30), 1)

values:                         # used by `analyze` and `simulate`, and a fit starts here
  young_survival: 0.4
  survival: 0.75
  fecundity: 4
  crowding: 0.02
  start: {young: 30, juvenile: 12, adult: 15}

rates:
  births:
    $density:                   # one formula for each level of the grid's factor `density`
      none: fecundity
      crowded: fecundity / (1 + crowding * n[adult])

states:
  n[stage]:
    initial: start

transitions:
  survive:
    from: n
    matrix:                     # rows are to, columns are from
      - [0,              0,                           0]
      - [young_survival, survival * (1 - maturation), 0]
      - [0,              survival * maturation,       survival]
  breed:
    kind: reproduction
    from: n
    rate: {adult: births, else: 0}
    to:
      stage: young

observe:
  survey.count: poisson(n)

grid:                           # `sweep` fits and ranks every combination of levels
  factors:
    density: [crowded, none]

labels:                         # plain words for the screen, the figures and the report
  n: individuals
  survey.count: individuals counted
  young_survival: survival of the young
  survival: survival of juveniles and adults
  density=crowded: crowding lowers fecundity
  density=none: fecundity does not depend on density
