# An integral projection model, straight from a census sheet. The sample data are simulated: put your own in their place.
modelspec: 1
title: A plant's growth rate from a long census sheet
engine: ipm

time: {from: 2011, to: 2022, step: year}

axes:
  plant: census.tag             # the labels are that column's values
  size: {from: 0, to: 40, bins: 80, unit: cm}

data:
  census: census-simulated.csv  # a row for each plant in each year, up to the year that it is found dead

parameters:                     # `flat()` and `positive()` are estimated without a prior
  s0: flat()
  s_size: flat()
  g0: flat()
  g_size: flat()
  g_sd: positive()
  year_sd: positive()
  g_year[year]: normal(0, year_sd)  # a random effect
  f0: flat()
  f_size: flat()
  establishment: positive()
  seedling_mean: flat()
  seedling_sd: positive()

values:                         # used by `analyze` and `simulate`, and a fit starts here
  {s0: -0.8, s_size: 0.2, g0: 4, g_size: 0.75, g_sd: 1.5, year_sd: 0.7, f0: -1, f_size: 0.15, establishment: 0.14,
   seedling_mean: 5, seedling_sd: 1}

rates:
  survival: plogis(s0 + s_size * size)
  next_size: g0 + g_size * size + $years * g_year
  fruits: exp(f0 + f_size * size)
  is_new: is_missing(lag(census.size)) and not is_missing(census.size)

states:
  n[size]:
    initial: 1

transitions:
  grow:
    from: n
    rate: survival
    to:
      size: normal(next_size, g_sd)
  seed:
    kind: reproduction
    from: n
    rate: fruits * establishment
    to:
      size: normal(seedling_mean, seedling_sd)

observe:                        # `lead` is the same plant a year later, and `lag` a year earlier
  lead(census.alive): bernoulli(survival[size=census.size])
  lead(census.size): normal(next_size[size=census.size], g_sd)
  census.fruits: poisson(fruits[size=census.size])
  census.size:
    as: normal(seedling_mean, seedling_sd)
    when: is_new and t > 0      # in the first year, every plant is new
  sum(is_new, plant): poisson(establishment * lag(sum(census.fruits, plant)))

grid:                           # `sweep` fits and ranks every combination of levels
  factors:
    years: [1, 0]               # 0 switches the random years off

labels:                         # plain words for the screen, the figures and the report
  n: plants
  next_size: size next year (cm)
  s_size: effect of size on survival (logit)
  g_size: effect of size on next year's size
  f_size: effect of size on fruits (log)
  year_sd: sd of growth between years (cm)
  establishment: seedlings per fruit
  years=1: growth differs between years
  years=0: growth is the same in all years
