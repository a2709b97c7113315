modelspec: 1
name: tomales-growth-weighted
title: The growth curves of Tomales Bay, weighted so that they give the paper's Table A3
source: Kimbro, White & Grosholz 2018, doi:10.1111/oik.05892, Table A3
extends: tomales-growth.yaml

# The paper has no curve for W1, whose oysters were lost while still growing in a straight line.
parameters:
  Linf[site]:  # mm
    W1: 0
    else: positive()
  k[site]:  # per year
    W1: 0
    else: positive()
  L0[site]:  # mm, at age zero
    W1: 0
    else: positive()

values: {L0: 1, sd: 0.3}

rates:
  curve: Linf - (Linf - L0) * exp(-k * growth.age_months / 12)
  length: curve[site=growth.site]

# Squared errors are weighted by 1 / sd_cm, the spread among the oysters behind each mean.
observe:
  growth.mean_cm:
    as: normal(length / 10, sd * sqrt(growth.sd_cm))
    when: growth.site != W1

grid:
  factors:
    curves: [by_site]

labels:
  L0: length at age zero (mm)
  sd: scale of the errors
