// The Arnason-Schwarz model: survival and detection by site, and a matrix of moves. Identical histories are pooled.
// The chance of never being seen again is found once, backwards, so each history is followed only to its last capture.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IMATRIX(codes);  // a row for each distinct history: 0, or the site from 1
  DATA_VECTOR(freq);
  DATA_IVECTOR(first);
  DATA_IVECTOR(last);
  PARAMETER_VECTOR(logit_phi);
  PARAMETER_VECTOR(logit_p);
  PARAMETER_MATRIX(log_odds);  // of each site against the last
  int sites = logit_phi.size(), occasions = codes.cols();
  vector<Type> phi = invlogit(logit_phi), p = invlogit(logit_p);
  matrix<Type> psi(sites, sites), seen(sites, sites), missed(sites, sites);
  for (int i = 0; i < sites; i++) {
    for (int j = 0; j < sites; j++) psi(i, j) = j < sites - 1 ? exp(log_odds(i, j)) : Type(1);
    Type sum = psi.row(i).sum();
    for (int j = 0; j < sites; j++) {
      psi(i, j) /= sum;
      seen(i, j) = phi(i) * psi(i, j) * p(j);
      missed(i, j) = phi(i) * psi(i, j) * (1 - p(j));
    }
  }
  matrix<Type> never(occasions, sites);
  for (int t = occasions - 1; t >= 0; t--)
    for (int i = 0; i < sites; i++) {
      never(t, i) = t == occasions - 1 ? Type(1) : 1 - phi(i);
      for (int j = 0; j < sites && t < occasions - 1; j++) never(t, i) += missed(i, j) * never(t + 1, j);
    }
  Type nll = 0;
  vector<Type> now(sites), next(sites);
  for (int h = 0; h < codes.rows(); h++) {
    int known = codes(h, first(h)) - 1;  // the site, while it is certain
    Type chance = 1;
    for (int t = first(h) + 1; t <= last(h); t++) {
      int site = codes(h, t) - 1;
      if (site >= 0) {
        Type reached = known >= 0 ? seen(known, site) : Type(0);
        for (int i = 0; i < sites && known < 0; i++) reached += now(i) * seen(i, site);
        chance *= reached;
      } else {
        for (int j = 0; j < sites; j++) {
          next(j) = known >= 0 ? missed(known, j) : Type(0);
          for (int i = 0; i < sites && known < 0; i++) next(j) += now(i) * missed(i, j);
        }
        now = next;
      }
      known = site;
    }
    nll -= freq(h) * log(chance * never(last(h), known));
  }
  ADREPORT(phi);
  ADREPORT(p);
  ADREPORT(psi);
  return nll;
}
