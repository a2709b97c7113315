modelspec: 1
name: apalachicola-oyster-lengths
title: The Apalachicola oyster fishery, with its predicted length frequencies (Figure A2.5)
extends: apalachicola-oyster.yaml

axes:
  length: {from: 15, to: 105, bins: 18, unit: mm}

parameters:
  length_cv: 0.13  # lengths at each age are normal, and fishing does not distort them

rates:
  in_bin: normal_cdf(length + 2.5, L, length_cv * L) - normal_cdf(length - 2.5, L, length_cv * L)
  at_length: sum(N * in_bin, age)
  length_frequency: at_length / sum(at_length, length)

outputs: [U, catch, biomass, recruits, counted, length_frequency]

labels:
  length: shell length
  length_frequency: share of oysters at each length
