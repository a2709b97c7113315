modelspec: 1
name: brown-shrimp-thesis-prior
title: Brown shrimp, with the thesis's own prior on density dependence
extends: brown-shrimp.yaml
notes: >
  Nearly all of this prior lies where nothing survives, so the posterior can have separate modes:
  a stage's beta is either near 1e-4 or in the millions.

parameters:
  $survival:
    shared:
      beta: uniform(0, 1e7)
    by_stage:
      beta[stage]:
        1..4: uniform(0, 1e7)
        else: 0

labels:
  beta: strength of competition, under the thesis's prior
