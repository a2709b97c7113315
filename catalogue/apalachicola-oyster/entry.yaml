title: The Apalachicola Bay oyster fishery, age-structured and with a shell budget
source: Pine et al. 2015, Ecology and Society 20(3):46, Appendix 2
data: >-
  The survey is real: Table A2.2 of the paper, from surveys by the Florida Department of Agriculture and Consumer
  Services. The fishery table is a STAND-IN, with invented trips and simulated landings. The real ones, for Franklin
  County, are downloaded by `modelspec fetch apalachicola-oyster`. The legal lengths of the
  growth-type model are SIMULATED.
runs:
  - spec: apalachicola-oyster
    method: laplace
    pick: {area: 2}
    options: {starts: 2, refits: 0}
    published:
      - {quantity: M0, value: 0.095, source: "Appendix 2, results; fitted to the real monthly landings"}
  - spec: apalachicola-oyster-growth-types
    method: mle
    options: {starts: 2}
tables:
  survey.csv: Table A2.2 a and c, oysters per square metre by bar, year and class.
  survey-interpolated.csv: Table A2.2 b and d, the same with every bar filled in by equation 27.
  exploitation.csv: Table A2.3, monthly exploitation rates by period, for 5 square kilometres.
