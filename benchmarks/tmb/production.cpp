// The model of docs/production.md, written independently for TMB.
#include <TMB.hpp>

// A normal prior on a log scale: (mean, SD). An SD that is not positive means no prior.
template <class Type>
Type prior(Type value, matrix<Type> &priors, int row) {
  if (asDouble(priors(row, 1)) <= 0) return 0;
  return -dnorm(value, priors(row, 0), priors(row, 1), true);
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(catches);
  DATA_VECTOR(log_index);  // one entry for each observation, as are the next four
  DATA_IVECTOR(row);
  DATA_IVECTOR(series);
  DATA_VECTOR(timing);
  DATA_VECTOR(known_sd);
  DATA_MATRIX(priors);  // r, K, shape, initial depletion, process SD, extra SD, MSY, one depletion
  DATA_INTEGER(depletion_row);
  DATA_INTEGER(report);
#ifdef REUSE_TAPE
  DATA_UPDATE(catches);
  DATA_UPDATE(log_index);
  DATA_UPDATE(priors);
#endif
  PARAMETER(log_r);
  PARAMETER(log_K);
  PARAMETER(log_shape);
  PARAMETER(log_initial_depletion);
  PARAMETER(log_process_sd);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_extra_sd);
  PARAMETER_VECTOR(x);  // log(B / K), from the first year to the one after the last

  Type r = exp(log_r), K = exp(log_K), m = exp(log_shape), process_sd = exp(log_process_sd);
  Type log_BMSY = log_K - log_shape / (m - 1), log_FMSY = log_r - log_shape;
  Type log_MSY = log_BMSY + log_FMSY, rate = r / (m - 1);
  vector<Type> extra_variance = exp(Type(2) * log_extra_sd);

  Type nll = prior(log_r, priors, 0) + prior(log_K, priors, 1) + prior(log_shape, priors, 2) +
             prior(log_initial_depletion, priors, 3) + prior(log_process_sd, priors, 4) +
             prior(log_MSY, priors, 6) + prior(x(depletion_row), priors, 7);
  for (int j = 0; j < log_extra_sd.size(); j++) nll += prior(log_extra_sd(j), priors, 5);

  nll -= dnorm(x(0), log_initial_depletion, process_sd, true);
  for (int t = 0; t < catches.size(); t++) {
    Type left = exp(x(t)) * (1 + rate * (1 - exp((m - 1) * x(t)))) - catches(t) / K;
    nll -= dnorm(x(t + 1), log((left + sqrt(left * left + 4e-8)) / 2), process_sd, true);
  }
  for (int i = 0; i < log_index.size(); i++) {
    Type state = x(row(i));
    if (asDouble(timing(i)) > 0) state += timing(i) * (x(row(i) + 1) - state);
    Type sd = sqrt(known_sd(i) * known_sd(i) + extra_variance(series(i)));
    nll -= dnorm(log_index(i), log_q(series(i)) + log_K + state, sd, true);
  }

  if (report) {
    vector<Type> biomass = exp(log_K + x), b_bmsy = exp(log_K + x - log_BMSY);
    vector<Type> f_fmsy = catches / biomass.head(catches.size()) / exp(log_FMSY);
    Type MSY = exp(log_MSY), BMSY = exp(log_BMSY), FMSY = exp(log_FMSY);
    ADREPORT(biomass);
    ADREPORT(b_bmsy);
    ADREPORT(f_fmsy);
    ADREPORT(MSY);
    ADREPORT(BMSY);
    ADREPORT(FMSY);
  }
  return nll;
}
