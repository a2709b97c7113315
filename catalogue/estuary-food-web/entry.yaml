title: Pelagic fishes and their prey in the upper San Francisco Estuary
source: Mac Nally et al. 2010, Ecological Applications 20:1417-1430
data: >-
  Simulated by simulate.py from invented covariates, with the effects of Table A1. The real series are annual means
  of the surveys of the Interagency Ecological Program.

runs:
  - spec: estuary-food-web
    method: nuts
    criterion: looic
    pick: {dynamics: gompertz}
    published:
      - {quantity: r_squared, value: 0.69, source: Results}
      - quantity: covariates[longfin_smelt,env.x2_spring]
        value: -0.694
        lower: -1.066
        upper: -0.286
        source: Table A1
      - quantity: covariates[calanoid_spring,env.x2_spring]
        value: -0.498
        lower: -0.756
        upper: -0.159
        source: Table A1
      - quantity: covariates[mysids,env.x2_spring]
        value: -0.346
        lower: -0.640
        upper: -0.049
        source: Table A1
      - quantity: covariates[delta_smelt,env.temp_summer]
        value: -0.132
        lower: -0.280
        upper: 0.017
        source: Table A1
      - quantity: interactions[striped_bass,calanoid_summer]
        value: 0.472
        lower: 0.158
        upper: 0.780
        source: Table A1
      - quantity: interactions[mysids,longfin_smelt]
        value: -0.349
        lower: -0.656
        upper: -0.026
        source: Table A1
  - spec: estuary-food-web-zero-lags
    method: nuts
    pick: {autoregression: with, food_web: with, environment: with}
    published:
      - {quantity: "interactions[mysids,longfin_smelt]", value: -0.349, lower: -0.656, upper: -0.026, source: Table A1}
  - spec: estuary-food-web-uncertain
    method: nuts
    pick: {autoregression: with, food_web: with, environment: with, dynamics: gompertz}
    options: {imputations: 3}
  - spec: estuary-food-web-two-phase
    method: nuts
    pick: {phases: two}
  - spec: estuary-food-web-further
    method: nuts
    pick: {further_covariates: with}

tables:
  table-A1.csv: >-
    Every coefficient of the Gompertz model (Mac Nally et al. 2010, Table A1; Ecological Archives A020-050-A1).
    The column `parameter` gives its name here.
  table-C1.csv: >-
    Ricker against Gompertz dynamics (Mac Nally et al. 2010, Table C1; Ecological Archives A020-050-A3).
