title: An integral projection model whose vital rates have random years and plots
data: SIMULATED, by simulate.py in this folder, with sds of 0.6 among years in survival, and of 0.2 among years and 0.15 among plots in growth. There is no such plant.
runs:
  - spec: mixed-model-ipm
    method: mle
    options: {starts: 2, refits: 0}
