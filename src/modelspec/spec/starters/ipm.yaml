# An integral projection model, for marked individuals. The sample data are simulated: put your own in their place.
modelspec: 1
title: Growth, survival and reproduction by size
engine: ipm

time: {from: 2021, to: 2040, step: year}  # the years that `simulate` projects

axes:
  size: {from: 0, to: 100, bins: 100, unit: mm}

data:
  census:
    file: ipm-simulated.csv
    rows: individual            # each row is one individual, followed for one year

parameters:                     # a number is fixed; a distribution is a prior, and is estimated
  s0: normal(0, 3)
  s_size: normal(0, 0.1)
  g0: normal(10, 10)
  g_size: normal(1, 0.5)
  g_sd: half_normal(10)
  f0: normal(0, 3)
  f_size: normal(0, 0.1)
  recruit_mean: 15
  recruit_sd: 4

values:                         # used by `analyze` and `simulate`, and a fit starts here
  {s0: -1, s_size: 0.04, g0: 14, g_size: 0.78, g_sd: 4, f0: -2.2, f_size: 0.04}

rates:
  next_size: g0 + g_size * size
  survival:
    $survival_by:               # one formula for each level of the grid's factor `survival_by`
      size: invlogit(s0 + s_size * size)
      nothing: invlogit(s0)
  offspring:
    $offspring_by:
      size: exp(f0 + f_size * size)
      nothing: exp(f0)

states:
  n[size]:
    initial: 1

transitions:
  grow:
    from: n
    rate: survival
    to:
      size: normal(next_size, g_sd)
  reproduce:
    kind: reproduction
    from: n
    rate: offspring
    to:
      size: normal(recruit_mean, recruit_sd)

observe:                        # three regressions; `rate[size=...]` is that rate at each individual's size
  census.survived: bernoulli(survival[size=census.size_mm])
  census.next_size_mm: normal(next_size[size=census.size_mm], g_sd)
  census.offspring: poisson(offspring[size=census.size_mm])

grid:                           # `sweep` fits and ranks every combination of levels
  factors:
    survival_by: [size, nothing]
    offspring_by: [size, nothing]

labels:                         # plain words for the screen, the figures and the report
  n: individuals
  next_size: size next year (mm)
  s_size: effect of size on survival (logit)
  g_size: effect of size on next year's size
  f_size: effect of size on offspring (log)
  census.survived: survived the year
  census.next_size_mm: size next year (mm)
  census.offspring: offspring
  survival_by=size: survival depends on size
  survival_by=nothing: survival is the same at all sizes
  offspring_by=size: reproduction depends on size
  offspring_by=nothing: reproduction is the same at all sizes
