modelspec: 2  # E106
