# A harvested stock with age classes. The sample data are simulated: put your own in their place.
modelspec: 1
title: An age-structured stock, with effort, catch and a survey
engine: age

time: {from: 1991, to: 2020, step: year}

axes:
  age: {from: 1, to: 10, plus_group: true, unit: year}

data:
  fishery: age-simulated.csv

parameters:                     # a number is fixed; a distribution is a prior, and is estimated
  R0: lognormal(log(1000), 1)   # recruits a year, unfished
  q: lognormal(log(0.002), 1)   # catchability
  compensation: 1 + lognormal(log(4), 0.7)  # recruits per spawner in a sparse stock, over that in the unfished one
  survival: 0.75

values:                         # used by `analyze` and `simulate`, and a fit starts here
  {R0: 1000, q: 0.003, compensation: 4}

rates:
  weight: (1 - exp(-0.35 * age))^3
  mature: invlogit(2 * (age - 3))
  vulnerable: invlogit(2 * (age - 2.5))
  unfished: R0 * survival^(age - 1) / where(age == 10, 1 - survival, 1)
  spawners: sum(N * mature * weight, age) / sum(unfished * mature * weight, age)
  recruits:
    $recruitment:               # one formula for each level of the grid's factor `recruitment`
      beverton_holt: R0 * compensation * spawners / (1 + (compensation - 1) * spawners)
      ricker: R0 * spawners * compensation^(1 - spawners)
      constant: R0
  U: 1 - exp(-q * fishery.effort)
  biomass: sum(N * vulnerable * weight, age)
  catch: U * biomass

states:
  N[age]:
    initial: unfished
    newborn: recruits           # its value at the first age
    next: N * survival * (1 - vulnerable * U)  # and one year older

observe:
  fishery.catch: lognormal(log(catch), 0.1)
  fishery.survey: lognormal(log(biomass), 0.15)

outputs: [biomass, catch, U]

harvest: {rate: U, yield: catch, stock: spawners, recruits: recruits}  # `analyze` then gives the yield curve

grid:                           # `sweep` fits and ranks every combination of levels
  factors:
    recruitment: [beverton_holt, ricker, constant]

labels:                         # plain words for the screen, the figures and the report
  N: fish
  R0: unfished recruits
  q: catchability
  U: share harvested
  biomass: vulnerable biomass
  fishery.catch: reported catch
  fishery.survey: survey biomass
  recruitment=beverton_holt: Beverton-Holt recruitment
  recruitment=ricker: Ricker recruitment
  recruitment=constant: recruitment does not depend on spawners
