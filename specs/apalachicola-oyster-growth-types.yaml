modelspec: 1
name: apalachicola-oyster-growth-types
title: Exploitation of Apalachicola oysters from their legal sizes, by 21 growth types at equilibrium
source: Pine et al. 2015, Ecology and Society 20(3):46, Appendix 2

axes:
  period: [1990-1994, 1995-1999, 2000-2004, 2005-2009, 2010-2012]
  type: {from: 1, to: 21}
  age: {from: 1, to: 36, unit: month}
  length: {from: 0, to: 110, bins: 22, unit: mm}
  legal: {from: 75, to: 110, bins: 7, unit: mm}

data:
  lengths: ../catalogue/apalachicola-oyster/legal-lengths-simulated.csv

parameters:
  U[period]: uniform(0, 1)  # monthly exploitation
  M0: 0.1
  K: 0.1
  Linf0: 90
  Linf_cv: 0.1
  measured: 2000            # legal oysters measured in a period

values:
  U: [0.06, 0.04, 0.02, 0.06, 0.05]  # Table A2.3

rates:
  deviation: 0.2 * (type - 11)  # in standard deviations, two each way
  weight: exp(-deviation^2 / 2)
  Linf: Linf0 * (1 + Linf_cv * deviation)
  L: Linf * (1 - exp(-K * age))
  S: exp(-M0 * Linf / L)
  N: weight / sum(weight, type) * survivorship(S * (1 - (L >= 75) * U), age)  # from one recruit a month

  at_length: sum(N * (L >= length - 2.5) * (L < length + 2.5), type, age)
  length_frequency: at_length / sum(at_length, length)
  at_legal_length: sum(N * (L >= legal - 2.5) * (L < legal + 2.5), type, age)

observe:
  lengths.count: multinomial(measured, at_legal_length)

outputs: [length_frequency]

labels:
  U: share of legal oysters harvested a month
  type: growth type
  legal: shell length of legal oysters
  length: shell length
  length_frequency: share of oysters at each length
  lengths.count: legal oysters measured
