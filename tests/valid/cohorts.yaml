modelspec: 1
engine: age
time: {from: 2000-01, to: 2000-03, step: month}
axes:
  age: {from: 1, to: 3, plus_group: true}
  site: [a, b]
data:
  d: months.csv
parameters:
  U: beta(2, 8)
  shares[age]: dirichlet(1, 1, 2)
  pulse[season]: {winter: 1, else: 2}
rates:
  catch: U * sum(N, age)
  stock: sum(N * survivorship(0.5, age), age)
states:
  N[age]: {initial: 10 * shares, newborn: pulse, next: N * (1 - U), floor: 0, plus_group: sum}
observe:
  d.y: {as: "lognormal(log(catch + d.x), 1)", zeros: missing, when: month < 3}
harvest: {rate: U, yield: catch, stock: stock}
scenarios:
  closed: {set: {U: 0}}
