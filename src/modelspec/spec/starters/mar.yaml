# Two interacting populations, on the log scale. The sample data are simulated: put your own in their place.
modelspec: 1
title: A predator and its prey, with one covariate
engine: mar

time: {from: 1981, to: 2020, step: year, census: end}  # a year's count follows that year's covariate

axes:
  species: [prey, predator]

data:
  survey:
    file: mar-simulated.csv
    wide:
      abundance: "{species}"    # one column for each species

parameters:                     # a number is fixed; a distribution is a prior, and is estimated
  process_sd: lognormal(log(0.2), 0.5)
  observation_sd: 0.1

values:                         # used by `analyze` and `simulate`, and a fit starts here
  growth: {prey: 3.2, predator: -0.4}
  density: -0.4
  interactions: {prey: {predator: -0.4}, predator: {prey: 0.32}}
  covariates: {prey: {survey.temperature: 0.2}}

states:
  x[species]:                   # log abundance
    initial: normal(4, 2)
    noise: normal(predicted, process_sd)

mar:                            # x(t) = x(t-1) + growth + density x(t-1) + interactions + covariates
  growth: normal(0, 5)
  density: normal(0, 1)
  $food_web:                    # only in variants where the grid's factor `food_web` is `with`
    with:
      interactions:             # by response, then source
        prey:
          predator: normal(0, 1)
        predator:
          prey: normal(0, 1)
  $climate:
    with:
      covariates:
        prey:
          survey.temperature: normal(0, 1)

observe:
  log(survey.abundance): normal(x, observation_sd)

grid:                           # `sweep` fits and ranks every combination of levels
  factors:
    food_web: [with, without]
    climate: [with, without]

labels:                         # plain words for the screen, the figures and the report
  x: log abundance
  survey.temperature: temperature
  food_web=with: predator and prey affect each other
  food_web=without: predator and prey do not interact
  climate=with: temperature affects the prey
  climate=without: temperature has no effect
