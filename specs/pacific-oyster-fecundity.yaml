modelspec: 1
name: pacific-oyster-fecundity
title: Pacific oyster fecundity, sex ratio and size at recruitment, estimated as in the paper's Figure 3
extends: pacific-oyster.yaml

data:
  fecundity:
    file: ../catalogue/pacific-oyster/fecundity-simulated.csv
    rows: spawner
  sex_ratio:
    file: ../catalogue/pacific-oyster/sex-ratio-simulated.csv
    rows: sample
  census:
    file: ../catalogue/pacific-oyster/census-simulated.csv
    rows: oyster

parameters:
  eggs0: flat()
  eggs_size: flat()
  eggs_sd: positive()
  female0: flat()
  female_size: flat()
  female_sd: positive()
  recruit_mean: flat()
  recruit_sd: positive()

values: {eggs0: 12, eggs_size: 0.05, female0: 0.05, female_size: 0.004, female_sd: 0.2, recruit_mean: 30, recruit_sd: 6}

rates:
  log_eggs: eggs0 + eggs_size * size
  eggs: exp(log_eggs)
  female_line: female0 + female_size * size
  female: max(female_line, 0)  # the intercept's interval spans zero

transitions:
  spawn:
    kind: reproduction
    from: grow
    rate: female * eggs * retention
    to:
      age: 1
      size: normal(recruit_mean, recruit_sd)

observe:
  log(fecundity.eggs): normal(log_eggs[size=fecundity.size_mm], eggs_sd)
  sex_ratio.share_female: normal(female_line[size=sex_ratio.size_mm], female_sd)
  census.size_mm:
    as: normal(recruit_mean, recruit_sd)
    when: census.age == 1

grid:
  factors:
    retention: [1e-11]

labels:
  eggs0: log eggs at length 0
  eggs_size: effect of length on log eggs
  eggs_sd: sd of log eggs
  female0: share female at length 0
  female_size: effect of length on the share female
  female_sd: sd of the share female
  recruit_mean: mean length of recruits (mm)
  recruit_sd: sd of the length of recruits (mm)
  log_eggs: log eggs per female
  female_line: share that are female, as fitted
  log(fecundity.eggs): log eggs per female
  fecundity.size_mm: shell length (mm)
  sex_ratio.share_female: share that are female
  sex_ratio.size_mm: shell length (mm)
  census.size_mm: length of recruits (mm)
