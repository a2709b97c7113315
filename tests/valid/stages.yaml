modelspec: 1
engine: matrix
time: {step: year}
axes:
  stage: [young, adult]
parameters:
  $f:
    one: {s: 0.5}
    else:
      s: beta(2, 2)
  eggs[stage]: [0, 4]
states:
  n[stage]: {initial: {young: 1, adult: 2}}
transitions:
  survive:
    from: n
    matrix: [[0, 0], [s, 0.8]]
  breed: {from: n, kind: reproduction, rate: eggs, to: {stage: young}}
grid:
  factors: {f: [one, two]}
