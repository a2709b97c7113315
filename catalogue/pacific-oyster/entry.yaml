title: Pacific oysters in Yaquina Bay, structured by age and size
source: Moore, Lipcius, Puckett & Schreiber 2016, doi:10.1002/eap.1374
data: >-
  The census is simulated, by simulate.py. The real one, 4,068 yearly records collected by D. Stick and C. Langdon,
  is in the GitHub repository moorejlayne/IPM-Research.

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
