modelspec: 1
name: estuary-food-web-two-phase
title: The estuary food web, with every coefficient free to change in 2002
extends: estuary-food-web.yaml

# The paper does not give the priors of the changes; ours are about as large as its strong effects.
parameters:
  growth_change[species]: normal(0, 0.5)
  trend_change[species]: normal(0, 0.1)

mar:
  $phases:
    two:
      growth: growth_1967 + growth_trend * t + (year >= 2002) * (growth_change + trend_change * (year - 2002))
      change:
        at: 2002
        by: normal(0, 0.25)

grid:
  factors:
    phases: [two, one]
    autoregression: [with]
    food_web: [with]
    environment: [with]
    dynamics: [gompertz]
  exclude: []

labels:
  growth_change: change in growth rate in 2002
  trend_change: change in trend in 2002
  phases: change in 2002
  phases=two: the dynamics changed in 2002
  phases=one: the dynamics did not change
