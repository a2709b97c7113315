// The NULL model of `brown-shrimp`, with the states in the guided form that shrimp_numpyro.py explains.
// Each class is worked out for all months at once, and classes 5 and 6 are integrated out.
functions {
  // What arrives in one month is the next month's prediction.
  vector log_mean(vector arrivals) {
    return append_row(log(500), log(head(arrivals, rows(arrivals) - 1)));
  }
}
data {
  int months;
  int season[months];
  vector[months] y[6];
  vector[months] seen[6];
  int count;
  int seen_cells[count];
}
transformed data {
  vector[6 * months] all_y;
  for (stage in 1:6) all_y[(stage - 1) * months + 1:stage * months] = y[stage];
}
parameters {
  vector<lower=0, upper=10000>[4] settlement[3];
  real<lower=0.001, upper=10> process_variance;
  real<lower=0.001, upper=10> observation_variance;
  real<lower=0, upper=1> alpha;
  simplex[3] gamma;
  vector[months] e[4];
}
model {
  vector[2] noise = [9, process_variance]';
  vector[2] total = noise + observation_variance;
  vector[2] total_sd = sqrt(total);
  // By case: the first month or a later one, unseen; then the same, seen.
  vector[4] gain = append_row([0, 0]', noise ./ total);
  vector[4] spread = sqrt((1 - gain) .* append_row(noise, noise));
  vector[3] moves = alpha * gamma;
  vector[months] m[6];
  vector[months] n[4];
  vector[6 * months] predicted;
  vector[6 * months] predicted_sd;
  for (stage in 1:6) {
    if (stage <= 2) m[stage] = append_row(log(500), log(settlement[stage])[season[1:months - 1]]);
    if (stage == 3) m[3] = log_mean(settlement[3][season] + moves[1] * n[1]);
    if (stage == 4) m[4] = log_mean(moves[2] * n[1] + moves[1] * n[2]);
    if (stage >= 5) m[stage] = log_mean(moves[3] * n[stage - 4] + moves[2] * n[stage - 3] + moves[1] * n[stage - 2]);
    if (stage <= 4) {
      e[stage] ~ std_normal();
      for (t in 1:months) {
        int k = min(t, 2);
        if (seen[stage, t] > 0)
          n[stage, t] = exp(fma(spread[k + 2], e[stage, t], fma(gain[k + 2], y[stage, t] - m[stage, t], m[stage, t])));
        else
          n[stage, t] = exp(fma(spread[k], e[stage, t], m[stage, t]));
      }
    }
    predicted[(stage - 1) * months + 1:stage * months] = m[stage];
    predicted_sd[(stage - 1) * months + 1:stage * months] = append_row(total_sd[1], rep_vector(total_sd[2], months - 1));
  }
  all_y[seen_cells] ~ normal(predicted[seen_cells], predicted_sd[seen_cells]);
}
