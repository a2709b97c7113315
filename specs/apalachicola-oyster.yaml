modelspec: 1
name: apalachicola-oyster
title: The Apalachicola Bay oyster fishery, with a shell budget
source: Pine et al. 2015, Ecology and Society 20(3):46, Appendix 2
engine: age

time: {from: 1986-01, to: 2012-12, step: month}

axes:
  age: {from: 1, to: 36, unit: month}
  class: [sublegal, legal]
  bar: [cat_point, dry_bar, east_hole, eleven_mile, lighthouse, normans_south, platform, porters]

data:
  fishery: ../catalogue/apalachicola-oyster/fishery-stand-in.csv  # invented trips, simulated landings
  survey: ../catalogue/apalachicola-oyster/survey.csv             # Pine et al. 2015, Table A2.2 a and c

parameters:
  R0: lognormal(log(5e8), 2)               # unfished recruits a month
  compensation: 1 + lognormal(log(20), 1)  # recruitment without crowding, as a multiple of R0
  U0: beta(2, 30)                          # monthly exploitation before 1986
  q_ratio: 1 + lognormal(log(2), 1)        # catchability of a sparse stock over that of 1986
  M0: lognormal(log(0.1), 0.3)
  recruit_anomaly[year]: lognormal(0, 0.5)
  mortality_anomaly[year]: lognormal(0, 0.5)
  area_km2: $area
  K: 0.1
  K_amplitude: 0
  Linf0: 90
  Linf_ratio: 1                            # above 1, crowding slows growth
  legal_length: 76.2
  shell_survival: 0.8
  k_shell: 1e-4
  spawning_peak: 1

rates:
  # The unfished and the 1986 equilibria, which scale the rest (equations 14 to 22).
  L0: Linf0 * (1 - exp(-K * age))
  S0: exp(-M0 * Linf0 / L0)
  v0: invlogit((L0 - legal_length) / spread)
  spread: 0.13 / 1.7 * Linf0
  unfished: R0 * survivorship(S0, age)
  fished: R0 * survivorship(S0 * (1 - v0 * U0), age)
  cover0: sum(unfished * L0^2, age)
  shell0: k_shell * sum(unfished * (1 - S0) * L0^2, age) / (1 - shell_survival)
  q0: -log(1 - U0) / (mean(fishery.trips, year) / 12)
  k_q: (q_ratio - 1) / sum(fished * v0 * (L0 / 82)^3 / 30, age)

  # Growth, survival and harvest (equations 2 to 8).
  cover: sum(N * L^2, age)
  rho: exp(-K * (1 + K_amplitude * cos(2 * pi * (month - 7) / 12)))
  Linf: Linf0 * Linf_ratio / (1 + (Linf_ratio - 1) * cover / cover0)
  S: exp(-mortality_anomaly * M0 * Linf / L)
  v: invlogit((L - legal_length) / spread)
  biomass: sum(N * v * (L / 82)^3 / 30, age)  # pounds of meat
  U: 1 - exp(-q_ratio * q0 / (1 + k_q * biomass) * fishery.trips / 12)
  catch: U * biomass

  # Recruitment (equations 9 to 13 and 26).
  pulse: exp(spawning_peak * cos(2 * pi * (month - 7) / 12))
  spawners: sum(N * L^3, age) / sum(unfished * L0^3, age)
  substrate: shell / shell0
  potential: R0 * compensation * recruit_anomaly * pulse / mean(pulse, month) * substrate
  recruits:
    $recruitment:
      ricker: potential * spawners * compensation^(-cover / cover0)
      subsidised: potential * compensation^(-cover / cover0)
      beverton_holt: potential * spawners / (1 + (compensation - 1) * substrate * (1 + spawners) / 2)

  # The survey index, with unsampled bars filled in (equation 27).
  bar_effect: mean(log(survey.density), year)
  year_effect: mean(log(survey.density) - bar_effect, bar)
  survey_index: mean(exp(bar_effect + year_effect), bar)
  counted[class]:
    sublegal: sum(N * (1 - v) * (L >= 20), age)
    legal: sum(N * v, age)

states:
  N[age]:
    initial: fished
    newborn: recruits
    next: N * S * (1 - v * U)
  L[age]:
    initial: L0
    newborn: (1 - rho) * Linf
    next: (1 - rho) * Linf + rho * L
  shell:
    initial: k_shell * sum(fished * (1 - S0) * L0^2, age) / (1 - shell_survival)
    next: shell_survival * shell + k_shell * sum(N * (1 - S) * L^2, age)
  landed:  # so far this year
    initial: 0
    next: where(month == 12, 0, landed + catch)

observe:
  survey_index:
    as: lognormal(log(counted / (area_km2 * 1e6)), 0.2)
    when: month == 8
  fishery.pounds:
    as: lognormal(log(landed + catch), sqrt(1 / 12))
    when: month == 12

outputs: [U, catch, biomass, recruits, counted]

harvest: {rate: U, yield: catch, stock: spawners, recruits: recruits}

# These describe the unfished reef and the fishery of 1986, which no scenario rewrites.
scaling: [L0, unfished, cover0, shell0, q0, k_q]

scenarios:
  less_effort:
    title: Half as many trips
    set:
      fishery.trips: fishery.trips / 2
  closed_season:
    title: No harvest from May to October
    set:
      U: where(month >= 5 and month <= 10, 0, U)
  size_limit:
    title: A legal length of 3.5 inches
    set:
      legal_length: 88.9
  shell_planting:
    title: Each May, half as much shell as an unfished reef holds
    add:
      shell: where(month == 5, shell0 / 2, 0)

grid:
  factors:
    recruitment: [ricker, subsidised, beverton_holt]
    area: [2, 5, 10]

labels:
  N: oysters
  L: shell length (mm)
  shell: dead shell
  landed: landings so far in the year
  class=sublegal: oysters below the legal size
  class=legal: legal oysters
  R0: recruits a month on an unfished reef
  compensation: recruitment compensation
  U0: monthly exploitation before 1986
  q_ratio: catchability of a sparse stock, over that of 1986
  M0: base natural mortality a month
  recruit_anomaly: recruitment anomaly
  mortality_anomaly: mortality anomaly
  U: share of legal oysters harvested a month
  S: natural survival a month
  L0: shell length on an unfished reef (mm)
  S0: natural survival a month on an unfished reef
  v0: share of legal size on an unfished reef
  unfished: oysters on an unfished reef
  fished: oysters in 1986
  catch: monthly catch (pounds of meat)
  biomass: legal biomass (pounds of meat)
  recruits: recruits a month
  spawners: relative spawning stock
  counted: oysters large enough for the survey
  survey_index: survey density (oysters per m²)
  fishery.pounds: yearly landings (pounds of meat)
  fishery.trips: fishing trips
  recruitment: form of recruitment
  recruitment=ricker: Ricker recruitment from the bay's own spawners
  recruitment=subsidised: larvae come from outside the fished stock
  recruitment=beverton_holt: Beverton-Holt recruitment from the bay's own spawners
  area: productive area
  area=2: 2 km² of productive reef
  area=5: 5 km² of productive reef
  area=10: 10 km² of productive reef
