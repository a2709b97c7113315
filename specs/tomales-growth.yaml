modelspec: 1
name: tomales-growth
title: Von Bertalanffy growth of Olympia oysters at each site in Tomales Bay
source: Kimbro, White & Grosholz 2018, doi:10.1111/oik.05892, Table A3

# Observations and no dynamics: a curve fitted to mean lengths at age, by least squares as in the paper.
axes:
  site: [E1, E2, E3, E4, W1, W2, W3, W4]

data:
  growth:
    file: ../catalogue/tomales-oyster/growth-simulated.csv
    rows: measurement

parameters:
  $curves:
    by_site:
      Linf[site]: positive()  # mm
      k[site]: positive()     # per year
    pooled:
      Linf: positive()
      k: positive()
  sd: positive()

values: {Linf: 60, k: 1, sd: 5}

rates:
  # The paper also fits a length at age zero, which comes to 0.2 mm or less at every site.
  length: Linf[site=growth.site] * (1 - exp(-k[site=growth.site] * growth.age_months / 12))

observe:
  growth.mean_cm: normal(length / 10, sd / 10)

grid:
  factors:
    curves: [by_site, pooled]

labels:
  Linf: final length (mm)
  k: growth rate, per year
  sd: sd of mean lengths (mm)
  length: shell length (mm)
  growth.mean_cm: mean shell length (cm)
  growth.age_months: age (months)
  curves: growth curves
  curves=by_site: growth differs by site
  curves=pooled: growth is the same at all sites
