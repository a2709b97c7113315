modelspec: 1
name: english-sole
title: Juvenile English sole in San Francisco Bay, six length classes
source: CDFW Bay Study, as compiled by Bashevkin et al. (LTMRdata)
engine: matrix

time: {from: 1980-01, to: 2022-12, step: month}

axes:
  length: [20_39mm, 40_59mm, 60_79mm, 80_99mm, 100_119mm, 120_139mm]
  jump: [0, 1, 2]  # length classes gained in a month; fish that outgrow the last leave the bay

data:
  survey:
    file: english-sole.csv  # not bundled: year, month, per_ha_20_39mm, per_ha_40_59mm, ...
    wide:
      per_ha: "per_ha_{length}"

parameters:
  survival: uniform(0, 1)
  growth[jump]: dirichlet(1, 1, 1)
  settlement[length, season]:
    20_39mm: lognormal(0, 2)
    40_59mm: lognormal(0, 2)
    else: 0
  process_sd: half_normal(1)
  observation_sd: half_normal(1)

states:
  n[length]:
    initial: lognormal(0, 2)
    noise: lognormal(log(predicted), process_sd)

transitions:
  grow:
    from: n
    rate: survival * growth
    to:
      length: length + jump
  settle:
    into: n
    rate: settlement

observe:
  survey.per_ha:
    as: lognormal(log(n), observation_sd)
    zeros: missing
