modelspec: 1
name: state-space-assessment
title: A state-space assessment of an invented fish stock
engine: age

time: {from: 1990, to: 2019, step: year}

axes:
  age: {from: 1, to: 6, plus_group: true, unit: year}

data:
  fish: ../catalogue/state-space-assessment/fish-simulated.csv  # by year and age: thousands caught, and a survey index

parameters:
  typical_recruits: positive()  # the median, in thousands
  age_selected: positive()   # half are selected at this age
  q: positive()              # the survey's catchability
  recruit_sd: positive()
  survival_sd: positive()
  F_sd: positive()
  catch_sd: positive()
  survey_sd: positive()
  M: 0.25

values: {typical_recruits: 500, age_selected: 2, q: 0.02, recruit_sd: 0.3, survival_sd: 0.2, F_sd: 0.2, catch_sd: 0.2, survey_sd: 0.2}

rates:
  weight: 5 * (1 - exp(-0.3 * age))^3  # kg
  mature: invlogit(2 * (age - 3))
  selected: invlogit(2 * (age - age_selected))
  F: exp(log_F)
  Z: M + F * selected
  caught: N * F * selected / Z * (1 - exp(-Z))  # Baranov's equation
  catch: sum(caught * weight, age)
  spawners: sum(N * mature * weight, age)

states:
  log_F:
    initial: flat()
    next: log_F
    noise: normal(predicted, F_sd)
  N[age]:
    initial: positive()
    newborn: typical_recruits
    next: N * exp(-Z)
    noise: lognormal(log(predicted), where(age == 1, recruit_sd, survival_sd))

observe:
  fish.caught: lognormal(log(caught), catch_sd)
  fish.index: lognormal(log(q * N), survey_sd)

outputs: [F, catch, spawners]

scenarios:
  light:
    title: A fishing mortality of 0.15
    set: {F: 0.15}

labels:
  N: fish (thousands)
  log_F: log fishing mortality
  F: fishing mortality
  M: natural mortality
  selected: selectivity
  Z: total mortality
  weight: weight (kg)
  mature: share that are mature
  catch: catch (tonnes)
  spawners: spawning biomass (tonnes)
  typical_recruits: median recruitment (thousands)
  age_selected: age at which half are selected
  q: catchability in the survey
  recruit_sd: sd of log recruitment
  survival_sd: sd of log survival
  F_sd: sd of yearly changes in log fishing mortality
  catch_sd: sd of errors in log catch
  survey_sd: sd of errors in the log survey index
  fish.caught: fish caught (thousands)
  fish.index: survey index
