modelspec: 1
rates:
  r:  # E308 E308
    link: log
    intercept: 0
    time: trend
    space: gradient
