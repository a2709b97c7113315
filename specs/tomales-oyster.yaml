modelspec: 1
name: tomales-oyster
title: Olympia oysters in Tomales Bay, an open size-structured population
source: Kimbro, White & Grosholz 2018, doi:10.1111/oik.05892
engine: ipm

time: {from: 2000, to: 2009, step: year, census: end, spin_up: 50}

axes:
  site: [E1, E2, E3, E4, W2, W3, W4]
  size: {from: 0, to: 100, bins: 100, unit: mm}

data:
  sites: ../catalogue/tomales-oyster/sites.csv  # the authors' figures, mostly their Table A3
  effort: ../catalogue/tomales-oyster/effort-stand-in.csv
  survey:
    file: ../catalogue/tomales-oyster/survey-simulated.csv
    axes: {size: length_mm}
    tally: count

parameters:
  background: lognormal(-7, 2)  # oysters per quadrat and size bin that the kernel does not explain

rates:
  recruits:
    link: log
    intercept: normal(log(0.02), 2)
    time: $recruit_time
    space: $recruit_space
    along: sites.distance_km
    slope: normal(0, 2)
    curvature: normal(0, 2)
    centre: normal(10, 2)
  adult_mortality:
    link: log
    intercept: normal(log(0.2), 1)
    time: $mortality_time
    space: $adult_space
    along: sites.distance_km
    slope: normal(0, 1)
    curvature: normal(0, 1)
    centre: normal(10, 1)
  juvenile_mortality:
    link: log
    intercept: normal(log(0.2), 1)
    time: $mortality_time
    space: $juvenile_space
    along: sites.distance_km
    slope: normal(0, 1)
    curvature: normal(0, 1)
    centre: normal(10, 1)
  $growth:
    pooled:
      Linf: mean(sites.Linf_mm, site)
      k: mean(sites.k_per_year, site)
      cv: mean(sites.cv, site)
      recruit_mean: mean(sites.recruit_mean_mm, site)
      recruit_sd: mean(sites.recruit_sd_mm, site)
    by_site:
      Linf: sites.Linf_mm
      k: sites.k_per_year
      cv: sites.cv
      recruit_mean: sites.recruit_mean_mm
      recruit_sd: sites.recruit_sd_mm
  adult: normal_cdf(size, recruit_mean, 2 * recruit_sd)
  mortality: adult * adult_mortality + (1 - adult) * juvenile_mortality
  next_size: Linf - (Linf - size) * exp(-k)

states:
  n[site, size]:
    initial: 0

transitions:
  grow:
    from: n
    rate: exp(-mortality)
    to:
      size: normal(next_size, cv * next_size)
  settle:
    into: n
    rate: recruits
    to:
      size: normal(recruit_mean, recruit_sd)

observe:
  survey.count: poisson(effort.quadrats * (n + background))

# The first factor varies fastest, so variants carry the model numbers of the paper's Table 5A.
grid:
  factors:
    recruit_time: [constant, yearly]
    recruit_space: [constant, gradient, unimodal]
    adult_space: [constant, gradient, unimodal]
    juvenile_space: [constant, gradient, unimodal]
    mortality_time: [constant, yearly]
    growth: [pooled, by_site]

labels:
  n: oysters per quadrat
  size: shell length
  survey.count: oysters counted
  sites.distance_km: distance up the bay (km)
  background: unexplained oysters per quadrat and mm
  recruits: recruitment
  adult_mortality: adult mortality
  juvenile_mortality: juvenile mortality
  adult: share that count as adults
  mortality: mortality, per year
  next_size: length next year (mm)
  grow: survival and growth
  settle: settlement
  recruit_time: recruitment over time
  recruit_time=constant: recruitment is the same every year
  recruit_time=yearly: recruitment varies by year
  recruit_space: recruitment along the bay
  recruit_space=constant: recruitment is the same at all sites
  recruit_space=gradient: recruitment changes steadily along the bay
  recruit_space=unimodal: recruitment has a peak or a dip along the bay
  adult_space: adult mortality along the bay
  adult_space=constant: adult mortality is the same at all sites
  adult_space=gradient: adult mortality changes steadily along the bay
  adult_space=unimodal: adult mortality has a peak or a dip along the bay
  juvenile_space: juvenile mortality along the bay
  juvenile_space=constant: juvenile mortality is the same at all sites
  juvenile_space=gradient: juvenile mortality changes steadily along the bay
  juvenile_space=unimodal: juvenile mortality has a peak or a dip along the bay
  mortality_time: mortality over time
  mortality_time=constant: mortality is the same every year
  mortality_time=yearly: mortality varies by year
  growth=pooled: growth is the same at all sites
  growth=by_site: growth differs by site
