modelspec: 1
name: estuary-food-web-further
title: The estuary food web, with the eight further covariates of Appendix B
extends: estuary-food-web.yaml

data:
  further:
    file: ../catalogue/estuary-food-web/further-simulated.csv
    standardize: true
    fill: mean

# The further covariates act on the four fishes. Table B1 implies that zooplankton was expected to help;
# the paper does not print the other signs, so `harms` for conductivity and ammonia is our reading.
mar:
  $further_covariates:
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
          further.conductivity_autumn: harms
          further.copepods_july: helps
          further.copepods_august: helps
          further.zooplankton_july: helps
          further.zooplankton_august: helps
          further.ammonia_mean: harms
          further.ammonia_max: harms
          further.ammonia_load: harms
        longfin_smelt:
          env.x2_spring: harms
          env.x2_autumn: harms
          env.secchi: harms
          env.exports_winter: harms
          env.exports_spring: harms
          further.conductivity_autumn: harms
          further.copepods_july: helps
          further.copepods_august: helps
          further.zooplankton_july: helps
          further.zooplankton_august: helps
          further.ammonia_mean: harms
          further.ammonia_max: harms
          further.ammonia_load: harms
        striped_bass:
          env.largemouth_bass: harms
          env.x2_spring: harms
          env.x2_autumn: harms
          env.secchi: harms
          env.exports_spring: harms
          further.conductivity_autumn: harms
          further.copepods_july: helps
          further.copepods_august: helps
          further.zooplankton_july: helps
          further.zooplankton_august: helps
          further.ammonia_mean: harms
          further.ammonia_max: harms
          further.ammonia_load: harms
        threadfin_shad:
          env.other_zoop_spring: helps
          env.largemouth_bass: harms
          env.secchi: harms
          env.exports_spring: harms
          further.conductivity_autumn: harms
          further.copepods_july: helps
          further.copepods_august: helps
          further.zooplankton_july: helps
          further.zooplankton_august: helps
          further.ammonia_mean: harms
          further.ammonia_max: harms
          further.ammonia_load: harms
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

grid:
  factors:
    further_covariates: [with, without]
    autoregression: [with]
    food_web: [with]
    environment: [with]
    dynamics: [gompertz]
  exclude: []

labels:
  further.conductivity_autumn: autumn conductivity
  further.copepods_july: July copepods
  further.copepods_august: August copepods
  further.zooplankton_july: July zooplankton
  further.zooplankton_august: August zooplankton
  further.ammonia_mean: mean ammonia
  further.ammonia_max: peak ammonia
  further.ammonia_load: ammonia load
  further_covariates: further covariates
  further_covariates=with: the eight further covariates affect the fishes
  further_covariates=without: the further covariates have no effect
