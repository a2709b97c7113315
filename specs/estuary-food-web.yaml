modelspec: 1
name: estuary-food-web
title: Pelagic fishes and their prey in the upper San Francisco Estuary
source: Mac Nally et al. 2010, Ecological Applications 20:1417-1430
engine: mar

time: {from: 1967, to: 2007, step: year, census: end}

axes:
  species:
    - delta_smelt
    - longfin_smelt
    - striped_bass
    - threadfin_shad
    - calanoid_spring
    - calanoid_summer
    - mysids

data:
  survey:
    file: ../catalogue/estuary-food-web/annual-simulated.csv
    wide:
      abundance: "{species}"
      se: "{species}_se"
  env:
    file: ../catalogue/estuary-food-web/annual-simulated.csv
    standardize: true
    fill: mean

# The experts' expectations, each with odds of about 3 to 1 on its sign.
priors:
  helps: weibull(2, 1) - 0.55
  harms: 0.55 - weibull(2, 1)
  either: normal(0, sqrt(1000))

parameters:
  growth_1967[species]: normal(0, 1)
  growth_trend[species]: harms
  process_sd[species]: uniform(0.01, 10)

states:
  x[species]:  # log abundance
    initial: normal(1, 2)
    noise: normal(predicted, process_sd)

mar:
  form: $dynamics
  growth: growth_1967 + growth_trend * t
  $autoregression:
    with:
      lags: {delta_smelt: 2, longfin_smelt: 3, striped_bass: 5, threadfin_shad: 2, else: 1}
      density: normal(0, 1)
  $food_web:
    with:
      interactions:
        delta_smelt:
          calanoid_spring: helps
          calanoid_summer: helps
        longfin_smelt:
          calanoid_spring: helps
          calanoid_summer: helps
          mysids: helps
        striped_bass:
          calanoid_spring: helps
          calanoid_summer: helps
          mysids: helps
        calanoid_spring:
          delta_smelt: harms
          longfin_smelt: harms
          striped_bass: harms
        calanoid_summer:
          delta_smelt: harms
          longfin_smelt: harms
          striped_bass: harms
        mysids:
          longfin_smelt: harms
          striped_bass: harms
          calanoid_summer: helps
  $environment:
    with:
      covariates:
        delta_smelt:
          env.silverside: harms
          env.largemouth_bass: harms
          env.x2_autumn: harms
          env.secchi: harms
          env.exports_winter: harms
          env.exports_spring: harms
          env.spawning_window: helps
          env.temp_summer: harms
        longfin_smelt:
          env.x2_spring: harms
          env.x2_autumn: harms
          env.secchi: harms
          env.exports_winter: harms
          env.exports_spring: harms
        striped_bass:
          env.largemouth_bass: harms
          env.x2_spring: harms
          env.x2_autumn: harms
          env.secchi: harms
          env.exports_spring: harms
        threadfin_shad:
          env.other_zoop_spring: helps
          env.largemouth_bass: harms
          env.secchi: harms
          env.exports_spring: harms
        calanoid_spring:
          env.anchovy: harms
          env.chla_spring_fresh: helps
          env.chla_spring_lsz: helps
          env.silverside: harms
          env.x2_spring: either
          env.corbula: harms
        calanoid_summer:
          env.anchovy: harms
          env.chla_summer_lsz: helps
          env.limnoithona: harms
          env.silverside: harms
          env.corbula: harms
        mysids:
          env.anchovy: harms
          env.chla_spring_lsz: helps
          env.chla_summer_lsz: helps
          env.x2_spring: harms

observe:
  log(survey.abundance): normal(x, survey.se / survey.abundance)

grid:
  factors:
    autoregression: [with, without]
    food_web: [with, without]
    environment: [with, without]
    dynamics: [gompertz, ricker]
  exclude:
    - {autoregression: without, dynamics: ricker}

labels:
  x: log abundance
  log(survey.abundance): log abundance in the survey
  species=delta_smelt: delta smelt
  species=longfin_smelt: longfin smelt
  species=striped_bass: striped bass
  species=threadfin_shad: threadfin shad
  species=calanoid_spring: spring calanoids
  species=calanoid_summer: summer calanoids
  env.anchovy: anchovy
  env.chla_spring_fresh: spring chlorophyll in fresh water
  env.chla_spring_lsz: spring chlorophyll in the low-salinity zone
  env.chla_summer_lsz: summer chlorophyll in the low-salinity zone
  env.corbula: Corbula clams
  env.exports_spring: spring water exports
  env.exports_winter: winter water exports
  env.largemouth_bass: largemouth bass
  env.limnoithona: Limnoithona copepods
  env.other_zoop_spring: other spring zooplankton
  env.secchi: water clarity
  env.silverside: inland silverside
  env.spawning_window: length of the spawning window
  env.temp_summer: summer water temperature
  env.x2_autumn: autumn salt intrusion (X2)
  env.x2_spring: spring salt intrusion (X2)
  growth_1967: growth rate in 1967
  growth_trend: yearly change in growth rate
  process_sd: process sd
  autoregression: density dependence
  autoregression=with: a species' own past abundance affects its growth
  autoregression=without: a species' own past abundance has no effect on its growth
  food_web: food web
  food_web=with: fishes and their prey affect one another
  food_web=without: fishes and their prey do not interact
  environment=with: the environment affects growth
  environment=without: the environment has no effect
  dynamics: form of the dynamics
  dynamics=gompertz: Gompertz dynamics
  dynamics=ricker: Ricker dynamics
