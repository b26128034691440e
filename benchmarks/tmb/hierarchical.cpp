// The hierarchical production model of docs/flatfish.md at its joint mode, written independently for TMB.
#include <TMB.hpp>

template <class Type>
Type squared(Type value, Type mean, Type sd) {
  Type z = (value - mean) / sd;
  return z * z / 2;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_IVECTOR(begins);  // each stock's first row, and one more for the end
  DATA_VECTOR(catches);  // by row; a stock's last row is the year after its data
  DATA_IVECTOR(deviation);  // the element of z that acts on a row's biomass, or -1
  DATA_IVECTOR(species);  // by stock, as are the next four
  DATA_VECTOR(shape);
  DATA_VECTOR(msy);
  DATA_IVECTOR(late);  // its element of log_depletion, or -1
  DATA_VECTOR(total_catch);
  DATA_VECTOR(log_index);  // by observation, as are the next two
  DATA_IVECTOR(row);
  DATA_IVECTOR(series);
  DATA_VECTOR(q_centre);  // by series
  DATA_IVECTOR(q_group);  // its species if its q is shared, or -1
  DATA_VECTOR(group_centre);
  DATA_SCALAR(fmsy_centre);
  PARAMETER_VECTOR(log_r);
  PARAMETER_VECTOR(log_K);
  PARAMETER_VECTOR(log_depletion);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_sd);
  PARAMETER(fmsy_median);
  PARAMETER_VECTOR(fmsy_species);
  PARAMETER_VECTOR(q_species);
  PARAMETER_VECTOR(z);

  Type nll = squared(fmsy_median, fmsy_centre, Type(0.3)) + (z * z).sum() / 2;
  for (int g = 0; g < fmsy_species.size(); g++)
    nll += squared(fmsy_species(g), fmsy_median, Type(0.1)) +
           squared(q_species(g), group_centre(g), Type(0.2));

  vector<Type> log_biomass(catches.size()), last(shape.size());
  for (int s = 0; s < shape.size(); s++) {
    Type m = shape(s), log_fmsy = log_r(s) - log(m), K = exp(log_K(s)), rate = exp(log_r(s)) / (m - 1);
    nll += squared(log_fmsy, fmsy_species(species(s)), Type(0.1));
    nll += squared(exp(log_fmsy + log_K(s) - log(m) / (m - 1)), msy(s), Type(0.2) * msy(s));
    Type x = 0;
    if (late(s) >= 0) {
      x = log_depletion(late(s));
      nll += squared(K * exp(x) / total_catch(s), Type(0.25), Type(0.125));
    }
    log_biomass(begins(s)) = x + log_K(s);
    for (int t = begins(s) + 1; t < begins(s + 1); t++) {
      Type left = exp(x) * (1 + rate * (1 - exp((m - 1) * x))) - catches(t - 1) / K;
      x = log((left + sqrt(left * left + 4e-8)) / 2);
      if (deviation(t) >= 0) x += 0.25 * tanh(z(deviation(t)) / 2);
      log_biomass(t) = x + log_K(s);
    }
    last(s) = exp(x) * K;
  }

  vector<Type> precision = exp(Type(-2) * log_sd);
  for (int j = 0; j < log_q.size(); j++) {
    nll += q_group(j) < 0 ? squared(log_q(j), q_centre(j), Type(0.2))
                          : squared(log_q(j), q_species(q_group(j)), Type(0.4));
    nll += 22 * log_sd(j) + 2.2 * precision(j);
  }
  for (int i = 0; i < log_index.size(); i++) {
    Type miss = log_index(i) - log_q(series(i)) - log_biomass(row(i));
    nll += log_sd(series(i)) + miss * miss * precision(series(i)) / 2;
  }
  REPORT(last);
  ADREPORT(log_biomass);
  return nll;
}
