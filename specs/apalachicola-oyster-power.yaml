modelspec: 1
name: apalachicola-oyster-power
title: The Apalachicola oyster fishery, with settlement a power of the spawning stock (equation 10a)
extends: apalachicola-oyster.yaml

parameters:
  settlement_power: uniform(0, 1)  # the paper's beta: at 1 this is `ricker`, and at 0 `subsidised`

rates:
  recruits: potential * spawners^settlement_power * compensation^(-cover / cover0)

grid:
  factors:
    area: [2, 5, 10]

labels:
  settlement_power: power of the spawning stock in settlement
