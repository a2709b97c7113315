# An integrated population model. The sample data are simulated: put your own in their place.
modelspec: 1
title: Counts, capture histories and broods of one bird population
engine: matrix

time: {from: 2006, to: 2020, step: year}  # the occasions of the histories

axes:
  age: [juvenile, adult]

data:
  counts: integrated-counts-simulated.csv
  broods: integrated-broods-simulated.csv
  ringed:
    file: integrated-ringed-simulated.csv
    histories: bird             # each row is a history, `ch`; `freq` birds had it

parameters:                     # a number is fixed; a distribution is a prior, and is estimated
  survival[age]: beta(1, 1)
  p: beta(1, 1)
  brood_size: lognormal(1, 1)
  immigrants: lognormal(2.5, 1)

values:                         # used by `analyze` and `simulate`, and a fit starts here
  {survival: {juvenile: 0.15, adult: 0.5}, p: 0.6, brood_size: 3, immigrants: 20}

states:
  females:                      # counted just before they breed
    initial: discrete_uniform(20, 120)
    noise: demographic
  alive[bird, age]:             # one ringed bird for each history
    marked: ringed.seen
    initial: age == ringed.age_ringed

transitions:                    # the population and the ringed birds share `survival`
  live:
    from: females
    rate: survival[adult]
  breed:
    kind: reproduction
    from: females
    rate: brood_size / 2 * survival[juvenile]
  arrive:                       # no `from`, so it is an input
    into: females
    rate: $immigration * immigrants
  live_ringed:
    from: alive
    rate: survival
    to: {age: adult}

observe:
  counts.females: poisson(females)
  broods.fledglings: poisson(broods.nests * brood_size)
  ringed.seen: recapture(alive, p)

grid:                           # `sweep` fits and ranks every combination of levels
  factors:
    immigration: [1, 0]         # 0 switches the input off

labels:                         # plain words for the screen, the figures and the report
  females: breeding females
  survival: yearly apparent survival
  p: chance of recapture
  brood_size: fledglings per nest
  immigrants: immigrant females per year
  counts.females: females counted
  immigration=1: females immigrate
  immigration=0: the population is closed
