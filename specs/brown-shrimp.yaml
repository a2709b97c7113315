modelspec: 1
name: brown-shrimp
title: Juvenile brown shrimp in Galveston Bay, six length classes
source: Piper 2017, MSc thesis, Texas A&M University
notes: >
  The survey is not public, so the bundled series is simulated. The prior on beta is ours;
  brown-shrimp-thesis-prior has that of the thesis.
engine: matrix

time: {from: 1982-03, to: 1992-12, step: month}

axes:
  stage: {from: 1, to: 6}
  jump: [2, 3, 4]  # length classes gained in a month; shrimp that outgrow class 6 emigrate

data:
  survey: ../catalogue/brown-shrimp/survey-simulated.csv

parameters:
  settlement[stage, season]:
    1..3: uniform(0, 10000)
    else: 0
  process_variance: uniform(0.001, 10)
  observation_variance: uniform(0.001, 10)
  $survival:
    shared:
      alpha: uniform(0, 1)
      beta: lognormal(-10, 2)
    by_stage:
      alpha[stage]:
        1..4: uniform(0, 1)
        else: 0
      beta[stage]:
        1..4: lognormal(-10, 2)
        else: 0
  $growth:
    shared:
      gamma[jump]: dirichlet(1, 1, 1)
    by_stage:
      gamma[stage, jump]:
        1..4: dirichlet(1, 1, 1)
        else: 0

rates:
  survival:
    $competition:
      none: alpha
      within_stage: alpha / (1 + beta * n)
      all_stages: alpha / (1 + beta * sum(n, stage))

states:
  n[stage]:
    initial: lognormal(log(500), 3)
    noise: lognormal(log(predicted), sqrt(process_variance))

transitions:
  grow:
    from: n
    rate: survival * gamma
    to:
      stage: stage + jump
  settle:
    into: n
    rate: settlement

observe:
  survey.per_ha:
    as: lognormal(log(n), sqrt(observation_variance))
    zeros: missing

grid:
  factors:
    survival: [shared, by_stage]
    competition: [none, within_stage, all_stages]
    growth: [shared, by_stage]
  names:
    "NULL": {survival: shared, competition: none, growth: shared}
    SDG: {survival: shared, competition: none, growth: by_stage}
    SDS: {survival: by_stage, competition: none, growth: shared}
    BW: {survival: shared, competition: within_stage, growth: shared}
    BWS: {survival: by_stage, competition: within_stage, growth: shared}
    BA: {survival: shared, competition: all_stages, growth: shared}
    BAS: {survival: by_stage, competition: all_stages, growth: shared}

labels:
  n: shrimp per hectare
  stage: length class
  jump: length classes gained
  survey.per_ha: shrimp per hectare in the survey
  settlement: shrimp settling per hectare
  alpha: monthly survival without competition
  beta: strength of competition
  gamma: chance of each gain in length
  process_variance: process variance
  observation_variance: observation variance
  grow: survival and growth
  settle: settlement
  survival: monthly survival
  survival=shared: all length classes survive alike
  survival=by_stage: survival differs by length class
  competition=none: survival does not depend on density
  competition=within_stage: shrimp compete within their length class
  competition=all_stages: shrimp compete with all length classes
  growth=shared: all length classes grow alike
  growth=by_stage: growth differs by length class
