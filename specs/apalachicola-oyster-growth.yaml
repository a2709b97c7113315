modelspec: 1
name: apalachicola-oyster-growth
title: The Apalachicola oyster fishery, with growth that is seasonal or slowed by crowding (equations 2 to 4)
extends: apalachicola-oyster.yaml

parameters:
  K_amplitude:  # K peaks in July; 0.5 makes summer growth three times that of winter
    $seasons: {without: 0, with: "beta(2, 2)"}
  Linf_ratio:   # the asymptotic length of a lone oyster, over that on an unfished reef
    $crowding: {without: 1, with: "1 + lognormal(log(0.1), 1)"}

grid:
  factors:
    seasons: [without, with]
    crowding: [without, with]
    recruitment: [ricker, subsidised, beverton_holt]
    area: [2, 5, 10]

labels:
  K_amplitude: seasonal swing in growth
  Linf_ratio: final length of a lone oyster, over that on an unfished reef
  seasons: seasonal growth
  seasons=without: growth is the same all year
  seasons=with: growth is faster in summer
  crowding: effect of crowding on growth
  crowding=without: crowding does not slow growth
  crowding=with: crowding slows growth
