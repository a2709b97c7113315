modelspec: 1
name: estuary-food-web-uncertain
title: The estuary food web, with its covariates' gaps and measurement errors
extends: estuary-food-web.yaml

# As in the paper, the fish cannot inform the covariates: each completed table is fitted apart.
data:
  env:
    file: ../catalogue/estuary-food-web/annual-simulated.csv
    standardize: true
    fill: draw
    se:
      anchovy: anchovy_se
      other_zoop_spring: other_zoop_spring_se
      chla_spring_fresh: chla_spring_fresh_se
      chla_spring_lsz: chla_spring_lsz_se
      chla_summer_lsz: chla_summer_lsz_se
      limnoithona: limnoithona_se
      silverside: silverside_se
      largemouth_bass: largemouth_bass_se
      secchi: secchi_se
      temp_summer: temp_summer_se

labels:
  env: covariates, with their gaps and errors drawn
