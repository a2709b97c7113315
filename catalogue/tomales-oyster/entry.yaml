title: Olympia oysters in Tomales Bay
source: Kimbro, White & Grosholz 2018, doi:10.1111/oik.05892
data: >-
  The survey and the growth experiment are SIMULATED, and the effort is invented; sites.csv holds the authors'
  figures. `modelspec fetch tomales-oyster` downloads the real data.

runs:
  - spec: tomales-oyster
    method: auto
    criterion: dic
    published:
      - {variant: 124, quantity: recruits.slope, value: 0.26, source: model 124}
      - {variant: 124, quantity: adult_mortality.centre, value: 9.5, source: model 124}
  - spec: tomales-growth
    method: mle
  - spec: tomales-growth-weighted
    method: mle
    published:
      - {quantity: "Linf[E1]", value: 83.28, source: "Table A3, in the row printed W2"}
      - {quantity: "k[E1]", value: 0.68, source: "Table A3, in the row printed W2"}
      - {quantity: "Linf[E2]", value: 65.09, source: "Table A3, in the row printed W3"}
      - {quantity: "k[E2]", value: 0.64, source: "Table A3, in the row printed W3"}
      - {quantity: "Linf[E3]", value: 47.70, source: "Table A3, in the row printed W4"}
      - {quantity: "k[E3]", value: 1.26, source: "Table A3, in the row printed W4"}
      - {quantity: "Linf[E4]", value: 75.14, source: "Table A3, in the row printed E1"}
      - {quantity: "k[E4]", value: 0.30, source: "Table A3, in the row printed E1"}
      - {quantity: "Linf[W2]", value: 67.11, source: "Table A3, in the row printed E2"}
      - {quantity: "k[W2]", value: 0.97, source: "Table A3, in the row printed E2"}
      - {quantity: "Linf[W3]", value: 52.53, source: "Table A3, in the row printed E3"}
      - {quantity: "k[W3]", value: 1.29, source: "Table A3, in the row printed E3"}
      - {quantity: "Linf[W4]", value: 44.39, source: "Table A3, in the row printed E4"}
      - {quantity: "k[W4]", value: 0.91, source: "Table A3, in the row printed E4"}

tables:
  table-5A.csv: The paper's ranking of the 216 models (Table 5A), with DIC recomputed from its own columns.
  sites.csv: Each site's distance up the bay, growth curve (Table A3) and size at recruitment, after the authors.
