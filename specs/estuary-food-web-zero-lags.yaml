modelspec: 1
name: estuary-food-web-zero-lags
title: The estuary food web, with the zooplankton's lag terms held at zero
extends: estuary-food-web.yaml

# Table A1 gives each of these three terms as -0.001 with an sd of 0.010, though the text gives them a wide prior.
mar:
  $autoregression:
    with:
      density:
        calanoid_spring: 0
        calanoid_summer: 0
        mysids: 0
        else: normal(0, 1)

grid:
  factors:
    autoregression: [with, without]
    food_web: [with, without]
    environment: [with, without]
    dynamics: [gompertz]
  exclude: []

labels:
  autoregression=with: a fish's own past abundance affects its growth
