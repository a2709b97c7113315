modelspec: 1
time: {from: 2010, to: 2000, step: year}  # E302
