modelspec: 1
data:
  d: tables/absent.csv  # E101
observe:
  d.y: normal(0, 1)
  d.z: normal(0, 1)
