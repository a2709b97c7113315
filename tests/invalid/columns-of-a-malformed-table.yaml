modelspec: 1
data:
  survey: {file: [1, 2]}  # E105
rates:
  density: 2 * survey.count
  other_density: 2 * census.count  # E204
