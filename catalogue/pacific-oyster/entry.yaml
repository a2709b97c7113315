title: Pacific oysters in Yaquina Bay, structured by age and size
source: Moore, Lipcius, Puckett & Schreiber 2016, doi:10.1002/eap.1374
data: >-
  The census, egg counts and sex ratios are simulated, by simulate.py. `modelspec fetch pacific-oyster` downloads the
  real ones.

runs:
  - spec: ../../specs/pacific-oyster.yaml
    method: analyze
    published:
      - {quantity: lambda, variant: 1, value: 0.506}
      - {quantity: lambda, variant: 2, value: 1.003}
      - {quantity: lambda, variant: 3, value: 1.499}
  - spec: ../../specs/pacific-oyster-size-only.yaml
    method: analyze
    published:
      - {quantity: lambda, variant: 1, value: 1.009}
      - {quantity: lambda, variant: 2, value: 1.508}
  - spec: ../../specs/pacific-oyster-fit.yaml
    method: mle
    criterion: aicc
  - spec: ../../specs/pacific-oyster-fecundity.yaml
    method: mle
    published:
      - {quantity: eggs0, value: 12.568, source: Table 1}
      - {quantity: eggs_size, value: 0.053, source: Table 1}
      - {quantity: female0, value: 0.0311, source: Table 1}
      - {quantity: female_size, value: 0.0044, source: Table 1}
      - {quantity: recruit_mean, value: 30.575, source: Table 1}
      - {quantity: recruit_sd, value: 6.382, source: "Table 1, as a variance of 40.73"}
