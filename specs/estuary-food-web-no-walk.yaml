modelspec: 1
name: estuary-food-web-no-walk
title: The estuary food web, in the reading that comes nearest to the paper's partition of r-squared
extends: estuary-food-web-zero-lags.yaml

# Without autoregression, last year's abundance drops out altogether, so the null model is a line for each species.
mar:
  $autoregression:
    without:
      density: -1

# The likelihood is the same as in one piece. But r-squared is a mean over observations, and so here over species.
observe:
  log(survey.abundance):
  log(survey.abundance[delta_smelt]): normal(x[delta_smelt], log_se[delta_smelt])
  log(survey.abundance[longfin_smelt]): normal(x[longfin_smelt], log_se[longfin_smelt])
  log(survey.abundance[striped_bass]): normal(x[striped_bass], log_se[striped_bass])
  log(survey.abundance[threadfin_shad]): normal(x[threadfin_shad], log_se[threadfin_shad])
  log(survey.abundance[calanoid_spring]): normal(x[calanoid_spring], log_se[calanoid_spring])
  log(survey.abundance[calanoid_summer]): normal(x[calanoid_summer], log_se[calanoid_summer])
  log(survey.abundance[mysids]): normal(x[mysids], log_se[mysids])

rates:
  log_se: survey.se / survey.abundance

labels:
  autoregression=without: last year's abundance plays no part
