// The exact log posterior of a Tomales oyster variant, tuned as tomales_jax.py is.
// Growth is an atomic function written by hand, so the kernels stay off the tape and get no adjoint.
#include <TMB.hpp>

std::vector<Eigen::MatrixXd> kernel; // to, from; one for each site, or one for all

// Moves a stack of sites through their kernels, or back through the transposes.
void through_kernels(const double* from, double* to, int cells, bool transposed) {
  int bins = kernel[0].rows(), each = cells / bins / kernel.size();
  for (size_t s = 0; s < kernel.size(); s++) {
    Eigen::Map<const Eigen::MatrixXd> x(from + s * bins, bins, each);
    Eigen::Map<Eigen::MatrixXd> y(to + s * bins, bins, each);
    if (transposed) y.noalias() = kernel[s].transpose() * x;
    else y.noalias() = kernel[s] * x;
  }
}
TMB_ATOMIC_VECTOR_FUNCTION(grow_back, tx.size(), through_kernels(&tx[0], &ty[0], tx.size(), true);, Rf_error("first derivatives only");)
TMB_ATOMIC_VECTOR_FUNCTION(grow, tx.size(), through_kernels(&tx[0], &ty[0], tx.size(), false);, px = grow_back(py);)

// A rate by site in one year. Year -1 is the spin-up's, which has the mean of the yearly intercepts.
template <class Type>
vector<Type> rate(vector<Type> intercept, vector<Type> space, vector<Type> distance, int year) {
  Type level = intercept.size() == 1 ? intercept(0) : year < 0 ? intercept.mean() : intercept(year);
  vector<Type> predictor(distance.size());
  predictor.fill(level);
  if (space.size() == 1) predictor += space(0) * distance;
  if (space.size() == 2) predictor += space(0) * (distance - space(1)) * (distance - space(1));
  return exp(predictor);
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(distance);
  DATA_ARRAY(growth);         // to, from, site; one site if pooled
  DATA_MATRIX(recruit_sizes); // size, site
  DATA_MATRIX(adult);         // size, site
  DATA_MATRIX(quadrats);      // site, year
  DATA_ARRAY(counts);         // size, site, year
  DATA_SCALAR(constant);
  DATA_VECTOR(median);
  DATA_VECTOR(sd);
  DATA_IVECTOR(lengths); // of each rate's intercepts and spatial coefficients
  DATA_INTEGER(spin_up);
  PARAMETER_VECTOR(theta);

  int bins = adult.rows(), sites = adult.cols(), years = quadrats.cols(), kernels = growth.dim(2);
  vector<vector<Type>> block(6);
  for (int i = 0, at = 1; i < 6; at += lengths(i++)) block(i) = theta.segment(at, lengths(i));
  kernel.assign(kernels, Eigen::MatrixXd(bins, bins));
  for (int s = 0; s < kernels; s++)
    for (int i = 0; i < bins * bins; i++) kernel[s](i) = asDouble(growth(s * bins * bins + i));

  matrix<Type> survival(bins, sites), settlers(bins, sites), n;
  auto set_rates = [&](int year) {
    if (year < 0 || block(0).size() > 1)
      settlers = recruit_sizes * rate(block(0), block(1), distance, year).matrix().asDiagonal();
    if (year >= 0 && block(2).size() == 1) return;
    vector<Type> old = rate(block(2), block(3), distance, year), young = rate(block(4), block(5), distance, year);
    for (int s = 0; s < sites; s++) {
      Type difference = young(s) - old(s);
      for (int b = 0; b < bins; b++) survival(b, s) = exp(adult(b, s) * difference - young(s));
    }
  };
  auto step = [&]() {
    CppAD::vector<Type> alive(bins * sites);
    for (int i = 0; i < bins * sites; i++) alive[i] = n(i) * survival(i);
    CppAD::vector<Type> grown = grow(alive);
    for (int i = 0; i < bins * sites; i++) n(i) = grown[i] + settlers(i);
  };

  set_rates(-1);
  n = settlers;
  for (int i = 1; i < spin_up; i++) step();
  Type background = exp(theta(0)), logpost = constant + dnorm(theta, median, sd, true).sum();
  for (int year = 0; year < years; year++) {
    set_rates(year);
    step();
    for (int s = 0; s < sites; s++) {
      if (quadrats(s, year) == 0) continue;
      logpost -= quadrats(s, year) * (n.col(s).sum() + Type(bins) * background);
      for (int b = 0; b < bins; b++)
        if (counts(b, s, year) > 0) logpost += counts(b, s, year) * log(n(b, s) + background);
    }
  }
  return logpost;
}
