modelspec: 1
name: catch-at-age
title: A statistical catch-at-age assessment of an invented fish stock
engine: age

time: {from: 2000, to: 2019, step: year}

axes:
  age: {from: 1, to: 8, plus_group: true, unit: year}

data:
  fishery: ../catalogue/catch-at-age/fishery-simulated.csv  # catch in tonnes, and a survey index
  ages: ../catalogue/catch-at-age/ages-simulated.csv        # 200 fish aged from each year's catch

parameters:
  R0: lognormal(log(1000), 1)           # unfished recruits, in thousands
  F[year]: lognormal(log(0.2), 0.7)     # fishing mortality of fully selected ages
  recruit_anomaly[year]: lognormal(0, 0.4)
  age_selected: lognormal(log(3), 0.3)  # half are selected at this age
  q: lognormal(log(0.001), 1)           # the survey's catchability
  M: 0.25
  steepness: 0.7

rates:
  weight: 5 * (1 - exp(-0.3 * age))^3   # kg
  mature: invlogit(2 * (age - 3))
  selected: invlogit(2 * (age - age_selected))

  # The oldest class holds every later age too: a geometric series.
  unfished: R0 * exp(-M * (age - 1)) / where(age == 8, 1 - exp(-M), 1)
  spawners0: sum(unfished * mature * weight, age)

  Z: M + F * selected
  caught: N * F * selected / Z * (1 - exp(-Z))  # Baranov's equation
  catch: sum(caught * weight, age)
  spawners: sum(N * mature * weight, age)
  depletion: spawners / spawners0
  recruits: R0 * recruit_anomaly * 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)

states:
  N[age]:
    initial: unfished
    newborn: recruits
    next: N * exp(-Z)

observe:
  fishery.catch: lognormal(log(catch), 0.05)
  fishery.index: lognormal(log(q * sum(N * weight, age)), 0.2)
  ages.count: multinomial(200, caught)

outputs: [F, catch, spawners, depletion]

harvest: {rate: F, yield: catch, stock: spawners, most: 3}

scaling: [spawners0]

scenarios:
  closed:
    title: No fishing
    set: {F: 0}
  light:
    title: A fishing mortality of 0.15
    set: {F: 0.15}
  larger_mesh:
    title: Fish are selected a year later
    set: {age_selected: age_selected + 1}

labels:
  N: fish (thousands)
  R0: unfished recruits (thousands)
  F: fishing mortality
  recruit_anomaly: recruitment anomaly
  age_selected: age at which half are selected
  q: catchability in the survey
  M: natural mortality
  steepness: steepness of recruitment
  selected: selectivity
  Z: total mortality
  weight: weight (kg)
  mature: share that are mature
  unfished: fish in an unfished stock (thousands)
  catch: catch (tonnes)
  spawners: spawning biomass (tonnes)
  depletion: spawning biomass, as a share of the unfished
  recruits: recruits (thousands)
  fishery.catch: reported catch (tonnes)
  fishery.index: survey index
  ages.count: fish aged from the catch
