modelspec: 1
rates:
  a:
    $form:
      linear: 1
      quadratik: 2  # E110
grid:
  factors:
    form: [linear, quadratic]
