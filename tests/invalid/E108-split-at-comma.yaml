modelspec: 1
parameters: {a: normal(0, 1), b: normal(0, 1)}  # E108 E108
