title: Juvenile brown shrimp in Galveston Bay
source: Piper 2017, MSc thesis, Texas A&M University
data: >
  The thesis's survey is not public. survey-simulated.csv is simulated, with rates taken from the thesis's
  size-dependent and density-dependent fits, so our estimates are not a replication of its own.

runs:
  - spec: brown-shrimp
    method: nuts
    criterion: looic
    published:  # medians and 95% highest-density intervals, from the real survey
      - {variant: "NULL", quantity: "alpha", value: 0.171, lower: 0.131, upper: 0.215, source: Table B-1}
      - {variant: "NULL", quantity: "process_variance", value: 1.03, lower: 0.668, upper: 1.35, source: Table B-1}
      - {variant: "NULL", quantity: "observation_variance", value: 0.0919, lower: 0.001, upper: 0.374, source: Table B-1}
      - {variant: "NULL", quantity: "gamma[2]", value: 0.652, lower: 0.45, upper: 0.824, source: Table B-2}
      - {variant: "NULL", quantity: "gamma[3]", value: 0.232, lower: 0.0764, upper: 0.417, source: Table B-2}
      - {variant: "SDS", quantity: "alpha[1]", value: 0.215, lower: 0.110, upper: 0.332, source: Table B-1}
      - {variant: "SDS", quantity: "alpha[2]", value: 0.160, lower: 0.046, upper: 0.282, source: Table B-1}
      - {variant: "SDS", quantity: "alpha[3]", value: 0.129, lower: 0.0006, upper: 0.258, source: Table B-1}
      - {variant: "SDS", quantity: "alpha[4]", value: 0.193, lower: 0.005, upper: 0.409, source: Table B-1}
      - {variant: "BW", quantity: "alpha", value: 0.193, lower: 0.135, upper: 0.277, source: Table B-1}
      - {variant: "BW", quantity: "beta", value: 1.74e-5, lower: 3.19e-11, upper: 8.0e-5, source: Table B-1}
  - spec: brown-shrimp-thesis-prior
    method: nuts
    criterion: looic
    pick: {survival: by_stage, competition: within_stage, growth: shared}  # BWS
    options: {draws: 500}

tables:
  thesis-table-4.csv: The thesis's ranking (Piper 2017, Table 4), by a DIC that is conditional on the latent states.
