// A state-space assessment: seven ages, the last a plus group, and six fishing mortalities on a correlated random walk.
// Tables have a row for each age and a column for each year. A missing observation is NA.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(log_catch);
  DATA_MATRIX(log_survey);
  DATA_MATRIX(M);
  DATA_MATRIX(mature_weight);
  PARAMETER_VECTOR(log_q);
  PARAMETER(log_sd_F);
  PARAMETER(logit_rho);
  PARAMETER(log_sd_recruits);
  PARAMETER(log_sd_survival);
  PARAMETER_VECTOR(log_sd_catch);
  PARAMETER_VECTOR(log_sd_survey);
  PARAMETER(log_a);
  PARAMETER(log_b);
  PARAMETER_MATRIX(log_F);
  PARAMETER_MATRIX(log_N);

  const int ages = log_N.rows(), fished = log_F.rows(), years = log_N.cols(), oldest = ages - 1;
  Type rho = 0.01 + 0.98 * invlogit(logit_rho), variance = exp(2 * log_sd_F), b = exp(log_b);
  Type sd_recruits = exp(log_sd_recruits), sd_survival = exp(log_sd_survival);
  vector<Type> sd_catch = exp(log_sd_catch), sd_survey = exp(log_sd_survey);
  matrix<Type> covariance(fished, fished);
  covariance.fill(variance * rho);
  covariance.diagonal().fill(variance);
  density::MVNORM_t<Type> walk(covariance);

  Type loglik = 0;
  vector<Type> ssb(years), fbar(years), recruits(years), Z(ages);
  for (int t = 0; t < years; t++) {
    vector<Type> F = exp(vector<Type>(log_F.col(t))), N = exp(vector<Type>(log_N.col(t)));
    ssb(t) = (N * vector<Type>(mature_weight.col(t))).sum();
    fbar(t) = F.segment(1, 3).sum() / 3;
    recruits(t) = N(0);
    for (int a = 0; a < ages; a++) {
      int f = std::min(a, fished - 1);
      Z(a) = F(f) + M(a, t);
      if (!R_IsNA(asDouble(log_catch(a, t)))) {
        Type expected = log_N(a, t) + log_F(f, t) + log((1 - exp(-Z(a))) / Z(a));
        loglik += dnorm(log_catch(a, t), expected, sd_catch(std::min(a, 2)), true);
      }
      if (!R_IsNA(asDouble(log_survey(a, t)))) {
        loglik += dnorm(log_survey(a, t), log_q(a) + log_N(a, t) - 0.125 * Z(a), sd_survey(std::min(a, 1)), true);
      }
    }
    if (t + 1 == years) break;
    loglik -= walk(vector<Type>(log_F.col(t + 1) - log_F.col(t)));
    loglik += dnorm(log_N(0, t + 1), log_a + log(ssb(t) / (1 + b * ssb(t))), sd_recruits, true);
    for (int a = 1; a < ages; a++) {
      Type predicted = log_N(a - 1, t) - Z(a - 1);
      if (a == oldest) predicted = log(exp(predicted) + exp(log_N(a, t) - Z(a)));
      loglik += dnorm(log_N(a, t + 1), predicted, sd_survival, true);
    }
  }
  ADREPORT(ssb);
  ADREPORT(fbar);
  ADREPORT(recruits);
  return -loglik;
}
