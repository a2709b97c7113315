modelspec: 1
engine: ipm
time: {from: 2000, to: 2002, step: year}
axes:
  size: {from: 0, to: 10, bins: 10}
data:
  d: tables/counts.csv
parameter:  # E104
  s: beta(2)  # E203
  growth: 1
rates:
  recruits:
    link: logg  # E105
    intercept: 0
  crowding: 1 + sum(n, size) +  # E201
  total: recruits * crowding * s
states:
  n[size]:
    initial: nil  # E204
    noise: normal(predicted, sigma)  # E204
transitions:
  grow:
    from: n
    rate: total
observe:
  d.count: poison(total)  # E402 E202
