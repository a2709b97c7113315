modelspec: 1
name: mixed-model-ipm
title: An integral projection model of an invented herb, whose vital rates are mixed models
engine: ipm

time: {from: 2005, to: 2019, step: year}

axes:
  size: {from: -1, to: 6, bins: 50, unit: log leaf area}
  plot: {from: 1, to: 12}

data:
  plants: {file: ../catalogue/mixed-model-ipm/plants-simulated.csv, rows: plant}  # one plant in one year

parameters:
  survival_intercept: flat()
  survival_slope: flat()
  survival_year_sd: positive()
  survival_year[year]: normal(0, survival_year_sd)

  growth_intercept: flat()
  growth_slope: flat()
  growth_sd: positive()
  growth_year_sd: positive()
  growth_year[year]: normal(0, growth_year_sd)
  growth_plot_sd: positive()
  growth_plot[plot]: normal(0, growth_plot_sd)

  seedling_intercept: flat()
  seedling_slope: flat()

rates:
  survival: plogis(survival_intercept + survival_slope * size + survival_year)
  mean_size: growth_intercept + growth_slope * size + growth_year  # in a typical plot
  seedlings: exp(seedling_intercept + seedling_slope * size)

states:
  n[size]:
    initial: 1

transitions:
  grow:
    from: n
    rate: survival
    to:
      size: normal(mean_size, growth_sd)
  seed:
    kind: reproduction
    from: n
    rate: seedlings
    to:
      size: normal(1, 0.4)

observe:
  plants.alive: bernoulli(survival[size=plants.size, year=plants.year])
  plants.size_next: normal(mean_size[size=plants.size, year=plants.year] + growth_plot[plot=plants.plot], growth_sd)
  plants.seedlings: poisson(seedlings[size=plants.size])

labels:
  n: plants
  survival: yearly survival
  mean_size: size next year
  seedlings: seedlings per plant
  survival_intercept: survival at size 0 (logit)
  survival_slope: effect of size on survival (logit)
  survival_year: year effect on survival
  survival_year_sd: sd of survival among years
  growth_intercept: size next year, at size 0
  growth_slope: effect of size on next year's size
  growth_sd: sd of growth among plants
  growth_year: year effect on growth
  growth_year_sd: sd of growth among years
  growth_plot: plot effect on growth
  growth_plot_sd: sd of growth among plots
  seedling_intercept: seedlings at size 0 (log)
  seedling_slope: effect of size on seedlings (log)
  grow: survival and growth
  seed: seeding
  plants.alive: survived the year
  plants.size: size (log leaf area)
  plants.size_next: size next year
  plants.seedlings: seedlings per plant
