modelspec: 1
name: flour-beetle
title: The larva-pupa-adult model of flour beetles, in four cultures
source: Dennis et al. 1995; data of Desharnais 1979
notes: Culture C repeats its counts of week 4 at week 6, so that row is left out.
engine: matrix

time: {from: 0, to: 36, step: week, every: 2}

axes:
  replicate: [A, B, C, D]

data:
  census: flour-beetle.csv  # not bundled: replicate, week, larvae, pupae, adults

parameters:
  fecundity: lognormal(2, 1)
  larval_mortality: uniform(0, 1)
  adult_mortality: uniform(0, 1)
  eggs_eaten_by_larvae: half_normal(0.05)
  eggs_eaten_by_adults: half_normal(0.05)
  pupae_eaten_by_adults: half_normal(0.05)
  larva_sd: half_normal(1)
  pupa_sd: half_normal(1)
  adult_sd: half_normal(1)
  counting_sd: 0.02

states:
  L[replicate]:
    initial: 70
    next: fecundity * A * exp(-eggs_eaten_by_larvae * L - eggs_eaten_by_adults * A)
    noise: lognormal(log(predicted), larva_sd)
  P[replicate]:
    initial: 35
    next: (1 - larval_mortality) * L
    noise: lognormal(log(predicted), pupa_sd)
  A[replicate]:
    initial: 64
    next: P * exp(-pupae_eaten_by_adults * A) + (1 - adult_mortality) * A
    noise: lognormal(log(predicted), adult_sd)

observe:
  census.larvae:
    as: lognormal(log(L), counting_sd)
    when: not (replicate == C and census.week == 6)
  census.pupae:
    as: lognormal(log(P), counting_sd)
    when: not (replicate == C and census.week == 6)
  census.adults:
    as: lognormal(log(A), counting_sd)
    when: not (replicate == C and census.week == 6)
