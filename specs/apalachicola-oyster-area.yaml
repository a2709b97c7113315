modelspec: 1
name: apalachicola-oyster-area
title: The Apalachicola oyster fishery, with the productive area estimated
extends: apalachicola-oyster.yaml

parameters:
  area_km2: lognormal(log(5), 1)  # the inverse of the paper's survey catchability, q_s

grid:
  factors:
    recruitment: [ricker, subsidised, beverton_holt]

labels:
  area_km2: productive area (km²)
