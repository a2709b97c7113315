// Variant 1 of `estuary-food-web`, with the guided states and sheared intercepts that estuary_numpyro.py explains.
// Only the coefficients that the model has are multiplied: each species takes one short dot product a year.
data {
  int years;
  int species;
  int terms;
  int signed_terms;
  int columns;
  matrix[years, species] y;
  matrix[years, species] error_sd;
  matrix[years, species] seen;
  matrix[years, columns] covariates;
  vector[signed_terms] signs;
  vector[terms - signed_terms] sds;
  vector[terms] centre;
  // The terms in states, and those in covariates, ordered by species; and where each species' terms begin.
  int inside_count;
  int inside[inside_count];
  int inside_lag[inside_count];
  int inside_source[inside_count];
  int inside_begins[species + 1];
  int outside[terms - inside_count];
  int outside_column[terms - inside_count];
  int outside_begins[species + 1];
}
parameters {
  vector<lower=0>[signed_terms] sized;
  vector[terms - signed_terms] free;
  vector<lower=0.01, upper=10>[species] process_sd;
  vector[species] initial;
  vector[species] level;
  matrix[years, species] e;
}
transformed parameters {
  vector[terms] coefficients = append_row(signs .* (sized - 0.55), free);
  vector[species] growth_1967;
  for (i in 1:species) {
    int own[inside_begins[i + 1] - inside_begins[i] + outside_begins[i + 1] - outside_begins[i]]
      = append_array(inside[inside_begins[i]:inside_begins[i + 1] - 1], outside[outside_begins[i]:outside_begins[i + 1] - 1]);
    growth_1967[i] = level[i] - dot_product(centre[own], coefficients[own]);
  }
}
model {
  matrix[years, species] m;
  matrix[years, species] total_sd;
  matrix[years + 5, species] x;
  vector[inside_count] slopes = coefficients[inside];
  for (i in 1:species) {
    int first = outside_begins[i];
    int last = outside_begins[i + 1] - 1;
    m[, i] = growth_1967[i] + covariates[, outside_column[first:last]] * coefficients[outside[first:last]];
    x[1:5, i] = rep_vector(initial[i], 5);
  }
  for (t in 1:years) {
    for (i in 1:species) {
      real predicted = m[t, i] + x[t + 4, i];
      for (j in inside_begins[i]:inside_begins[i + 1] - 1)
        predicted = fma(slopes[j], x[t + 5 - inside_lag[j], inside_source[j]], predicted);
      if (seen[t, i] > 0) {
        real share;
        total_sd[t, i] = hypot(process_sd[i], error_sd[t, i]);
        share = process_sd[i] / total_sd[t, i];
        x[t + 5, i] = fma(share, fma(share, y[t, i] - predicted, error_sd[t, i] * e[t, i]), predicted);
        m[t, i] = predicted;
      } else {
        // A gap adds only a constant.
        x[t + 5, i] = fma(process_sd[i], e[t, i], predicted);
        m[t, i] = y[t, i];
        total_sd[t, i] = 1;
      }
    }
  }
  sized ~ weibull(2, 1);
  free ~ normal(0, sds);
  initial ~ normal(1, 2);
  target += std_normal_lpdf(growth_1967);
  to_vector(e) ~ std_normal();
  to_vector(y) ~ normal(to_vector(m), to_vector(total_sd));
}
