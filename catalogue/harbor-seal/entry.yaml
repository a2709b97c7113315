title: One harbour seal population counted at five sites
source: Jeffries et al. 2003; MARSS User Guide 3.11.7 (Holmes, Ward & Scheuerell), page 42
data: >-
  Simulated by simulate.py at the published estimates. The real counts are `harborSealWA` in the R package MARSS.

runs:
  - spec: harbor-seal
    method: mle
    criterion: aicc
    published:
      - {quantity: u, value: 0.04759, source: "User Guide, page 42"}
      - {quantity: q, value: 0.00429, source: "User Guide, page 42"}
      - {quantity: r, value: 0.04523, source: "User Guide, page 42"}
      - {quantity: x0, value: 6.39199, source: "User Guide, page 42"}
