title: Loggerhead sea turtles, seven stages
source: Crouse, Crowder & Caswell 1987, Ecology 68:1412-1423
data: None. The spec holds the published matrix.

runs:
  - spec: ../../specs/loggerhead.yaml
    method: analyze
    published:
      - {quantity: lambda, value: 0.945}
