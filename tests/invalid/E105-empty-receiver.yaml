modelspec: 1
engine: matrix
transitions:
  arrive:
    rate: 1
    into: ""  # E105
