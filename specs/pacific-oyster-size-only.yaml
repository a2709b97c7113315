modelspec: 1
name: pacific-oyster-size-only
title: Pacific oysters in Yaquina Bay, structured by size alone
source: Moore, Lipcius, Puckett & Schreiber 2016, doi:10.1002/eap.1374
engine: ipm

time: {step: year}

axes:
  size: {from: 0, to: 300, bins: 300, eviction: overflow, unit: mm}

parameters:
  g0: 3.2199097
  g_size: 0.00132987
  g_sd: 0.4042015
  s0: 1.9889995
  s_size: 0.00407887
  retention: $retention

rates:
  log_increment: g0 + g_size * size
  survival: invlogit(s0 + s_size * size)
  female: 0.0310907 + 0.0043945 * size  # uncapped, as in the published results
  eggs: exp(12.56765326 + 0.05250318 * size)

states:
  n[size]:
    initial: 1

transitions:
  grow:
    from: n
    rate: survival
    to:
      size: size + lognormal(log_increment, g_sd)
  spawn:
    kind: reproduction
    from: grow  # the survivors, at their new size
    rate: female * eggs * retention
    to:
      size: normal(30.5750625, 6.38214)

grid:
  factors:
    retention: [3.74e-14, 6.68e-12]  # the paper prints the first as 3.74e-13

labels:
  n: oysters
  size: shell length
  survival: yearly survival
  log_increment: log of yearly growth (mm)
  female: share that are female
  eggs: eggs per female
  g0: growth at length 0 (log)
  g_size: effect of length on growth
  g_sd: sd of growth
  s0: survival at length 0 (logit)
  s_size: effect of length on survival
  grow: survival and growth
  spawn: spawning
  retention: larval retention
  retention=3.74e-14: lower larval retention
  retention=6.68e-12: higher larval retention
