modelspec: 1
name: pacific-oyster-fit
title: Pacific oyster growth and survival, estimated from marked individuals
extends: pacific-oyster.yaml

data:
  census:
    file: ../catalogue/pacific-oyster/census-simulated.csv
    rows: oyster

parameters:
  g0: flat()
  g_size: flat()
  g_sd: positive()
  s0: flat()
  s_size: flat()
  retention: 1e-11
  $growth_terms:
    size: {g_age: 0, g_both: 0}
    additive: {g_age: flat(), g_both: 0}
    interaction: {g_age: flat(), g_both: flat()}
  $survival_terms:
    size: {s_age: 0, s_both: 0}
    additive: {s_age: flat(), s_both: 0}
    interaction: {s_age: flat(), s_both: flat()}

# Variants 10 to 18 have the kernel that the paper rejected: a normal increment, in mm, which lets oysters shrink.
values:
  $kernel:
    normal: {g0: 30, g_sd: 10}

rates:
  $kernel:
    normal:
      increment: g0 + g_age * age + g_size * size + g_both * age * size

transitions:
  $kernel:
    normal:
      grow:
        from: n
        rate: survival
        to:
          age: age + 1
          size: size + normal(increment, g_sd)

observe:
  census.survived: bernoulli(survival[age=census.age, size=census.size_mm])
  census.size_next_mm - census.size_mm:
    as:
      $kernel:
        lognormal: lognormal(log_increment[age=census.age, size=census.size_mm], g_sd)
        normal: normal(increment[age=census.age, size=census.size_mm], g_sd)
    zeros: missing  # under both kernels, so that they are ranked on the same records

grid:
  factors:
    growth_terms: [size, additive, interaction]
    survival_terms: [size, additive, interaction]
    kernel: [lognormal, normal]

labels:
  increment: yearly growth (mm)
  census.survived: survived the year
  census.size_mm: shell length (mm)
  census.age: age
  census.size_next_mm - census.size_mm: yearly growth (mm)
  growth_terms: what growth depends on
  growth_terms=size: growth depends on length alone
  growth_terms=additive: growth depends on length and age
  growth_terms=interaction: growth depends on length, age and their interaction
  survival_terms: what survival depends on
  survival_terms=size: survival depends on length alone
  survival_terms=additive: survival depends on length and age
  survival_terms=interaction: survival depends on length, age and their interaction
  kernel: distribution of growth
  kernel=lognormal: growth is lognormal, so no oyster shrinks
  kernel=normal: growth is normal, so oysters can shrink
