title: A yearly catch-at-age assessment, with a plus group, a survey index and age compositions
data: SIMULATED, by simulate.py in this folder, with R0 1500, age_selected 2.5 and q 0.002. There is no such stock.
runs:
  - spec: catch-at-age
    method: laplace
    options: {starts: 2, refits: 0}
