// A theta-logistic population on the log scale, with a diffuse start and normal errors.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  PARAMETER(log_r0);
  PARAMETER(log_theta);
  PARAMETER(log_K);
  PARAMETER(log_Q);
  PARAMETER(log_R);
  PARAMETER_VECTOR(x);

  Type r0 = exp(log_r0), theta = exp(log_theta), process_sd = exp(log_Q / 2), error_sd = exp(log_R / 2);
  Type loglik = dnorm(y, x, error_sd, true).sum();
  for (int t = 1; t < x.size(); t++) {
    Type predicted = x(t - 1) + r0 * (1 - exp(theta * (x(t - 1) - log_K)));
    loglik += dnorm(x(t), predicted, process_sd, true);
  }
  return -loglik;
}
