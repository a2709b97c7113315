modelspec: 1
name: harbor-seal
title: One harbour seal population counted at five sites
source: Jeffries et al. 2003; MARSS User Guide 3.11.7, page 42
engine: mar

time: {from: 1978, to: 1999, step: year, census: end}

axes:
  site: [SJF, SJI, EBays, PSnd, HC]

data:
  seals:
    file: ../catalogue/harbor-seal/counts-simulated.csv
    wide:
      log_count: "{site}"

parameters:
  x0: flat()
  u: flat()
  offset[site]: {SJF: 0, else: flat()}
  q: positive()
  r: positive()

values:
  x0: 6.39199
  u: 0.04759
  offset: {SJI: 0.80153, EBays: 0.28245, PSnd: -0.54802, HC: -0.62665}
  q: 0.00429
  r: 0.04523

states:
  x:
    initial: x0
    noise: normal(predicted, sqrt(q))

mar:
  growth: u

observe:
  seals.log_count: normal(x + offset, sqrt(r))

labels:
  x: log number of seals
  seals.log_count: log count of seals
  site=SJF: Strait of Juan de Fuca
  site=SJI: San Juan Islands
  site=EBays: Eastern Bays
  site=PSnd: Puget Sound
  site=HC: Hood Canal
  x0: log number of seals at the start
  u: mean yearly growth, on the log scale
  offset: log count relative to the Strait of Juan de Fuca
  q: process variance
  r: observation variance
