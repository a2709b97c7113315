title: Olympia oysters in Tomales Bay
source: Kimbro, White & Grosholz 2018, doi:10.1111/oik.05892
data: >-
  The survey and the growth experiment are SIMULATED, and the effort is invented; sites.csv holds the authors'
  figures. The real data are on Dryad, doi:10.5061/dryad.7jf0vp5.

runs:
  - spec: tomales-oyster
    method: laplace
    criterion: dic
    published:
      - {variant: 124, quantity: recruits.slope, value: 0.26, source: model 124}
      - {variant: 124, quantity: adult_mortality.centre, value: 9.5, source: model 124}
  - spec: tomales-growth
    method: mle
    published:
      - {quantity: "Linf[E1]", value: 83.28, source: "Table A3, in the row printed W2"}
      - {quantity: "k[E1]", value: 0.68, source: "Table A3, in the row printed W2"}

tables:
  table-5A.csv: The paper's ranking of the 216 models (Table 5A), with DIC recomputed from its own columns.
  sites.csv: Each site's distance up the bay, growth curve (Table A3) and size at recruitment, after the authors.
