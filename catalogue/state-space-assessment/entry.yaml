title: A state-space assessment, with noise in recruitment, survival and fishing mortality
data: SIMULATED, by simulate.py in this folder, with typical_recruits 1000, age_selected 2.5 and q 0.01. There is no such stock.
runs:
  - spec: state-space-assessment
    method: mle
    options: {starts: 2, refits: 0}
