modelspec: 1
name: apalachicola-oyster-spawning
title: The Apalachicola oyster fishery, under the paper's four seasonal patterns of settlement (equation 11)
extends: apalachicola-oyster.yaml

# The paper describes the patterns and prints no numbers for them, so the months and strengths are ours.
parameters:
  predation_peak: 3  # in the worst month, predators leave exp(-3) of the spat
  predation_month:
    $settlement: {bimodal: 7, spring: 8.5, autumn: 5.5, summer: 7}

rates:
  spawning: exp(spawning_peak * cos(2 * pi * (month - 7) / 12))
  escaping: exp(-predation_peak * ((1 + cos(2 * pi * (month - predation_month) / 12)) / 2)^4)
  pulse:
    $settlement:
      summer: spawning
      else: spawning * escaping

outputs: [U, catch, biomass, recruits, counted, pulse]

grid:
  factors:
    settlement: [summer, bimodal, spring, autumn]
    recruitment: [ricker, subsidised, beverton_holt]
    area: [2, 5, 10]

labels:
  pulse: relative settlement
  settlement: season of settlement
  settlement=summer: spat settle in summer
  settlement=bimodal: spat settle in spring and autumn
  settlement=spring: spat settle mostly in spring
  settlement=autumn: spat settle mostly in autumn
