// The two state-space models of docs/continuous-production.md and docs/state-space-age.md.
// One template holds both, and `aged` picks one.
#include <TMB.hpp>

template <class Type>
Type continuous(objective_function<Type>* obj) {
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR obj
  DATA_INTEGER(steps);
  DATA_VECTOR(log_catch);
  DATA_VECTOR(log_index);
  DATA_IVECTOR(point);
  DATA_IVECTOR(series);
  PARAMETER(log_m);
  PARAMETER(log_K);
  PARAMETER(log_n);
  PARAMETER_VECTOR(log_sd);  // of biomass, F and the catch
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_index_sd);
  PARAMETER_VECTOR(x);  // log(B / K)
  PARAMETER_VECTOR(f);

  Type n = exp(log_n), h = 1.0 / steps, variance = exp(2 * log_sd(0));
  Type bmsy = exp(log_K + log_n / (1 - n)), fmsy = exp(log_m) / bmsy, r = n * fmsy;
  Type sd_x = exp(log_sd(0)) * sqrt(h), sd_f = exp(log_sd(1)) * sqrt(h), vague = 10, usual = 2;
  Type nll = -dnorm(log_n, Type(log(2)), usual, true) - dnorm(log_sd(2), log_sd(1), usual, true);
  nll -= dnorm(x(0), Type(-0.2234), vague, true) + dnorm(f(0), Type(-0.2234), vague, true);
  nll -= dnorm(Type(log(0.2)), Type(log(0.4)), vague, true) + dnorm(log_index_sd, log_sd(0), usual, true).sum();
  for (int i = 0; i + 1 < x.size(); i++) {
    Type drift = r * (1 - exp((n - 1) * x(i))) / (n - 1) - exp(f(i)) - variance / 2;
    nll -= dnorm(x(i + 1), x(i) + h * drift, sd_x, true) + dnorm(f(i + 1), f(i), sd_f, true);
  }
  for (int i = 0; i < log_index.size(); i++)
    nll -= dnorm(log_index(i), log_q(series(i)) + log_K + x(point(i)), exp(log_index_sd(series(i))), true);

  int years = x.size() / steps;
  vector<Type> caught(years), biomass(years), fishing(years), mean_b(years), mean_f(years);
  for (int y = 0; y < years; y++) {
    vector<Type> own_x = x.segment(y * steps, steps), own_f = f.segment(y * steps, steps);
    caught(y) = log_K + log(h * exp(own_x + own_f).sum());
    biomass(y) = log_K + own_x(0);
    fishing(y) = own_f(0);
    mean_b(y) = log_K + log(h * exp(own_x).sum());
    mean_f(y) = log(h * exp(own_f).sum());
    if (y < log_catch.size()) nll -= dnorm(log_catch(y), caught(y), exp(log_sd(2)), true);
  }
  Type log_bmsy = log(bmsy * (1 - (1 + fmsy * (n - 2) / 2) * variance / (fmsy * (2 - fmsy) * (2 - fmsy))));
  Type log_fmsy = log(fmsy - (n - 1) * (1 - fmsy) * variance / ((2 - fmsy) * (2 - fmsy)));
  vector<Type> depletion = biomass - log_K, b_bmsy = biomass - log_bmsy, f_fmsy = fishing - log_fmsy;
  mean_b -= log_bmsy;
  mean_f -= log_fmsy;
  ADREPORT(biomass);
  ADREPORT(depletion);
  ADREPORT(b_bmsy);
  ADREPORT(fishing);
  ADREPORT(f_fmsy);
  ADREPORT(caught);
  ADREPORT(mean_b);
  ADREPORT(mean_f);
  return nll;
}

template <class Type>
Type by_age(objective_function<Type>* obj) {
  DATA_MATRIX(m);  // by year and age, as the next three are
  DATA_MATRIX(weight);
  DATA_MATRIX(fecundity);
  DATA_MATRIX(catch_weight);
  DATA_VECTOR(f_ages);
  DATA_IVECTOR(f_state);
  DATA_IVECTOR(f_key);
  DATA_IVECTOR(n_key);
  DATA_VECTOR(observed);
  DATA_VECTOR(timing);
  DATA_IMATRIX(cell);  // year, age, and the keys of the SD, q and the catch's scale; -1 for none
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_f_sd);
  PARAMETER_VECTOR(log_n_sd);
  PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(log_scale);
  PARAMETER(logit_rho);
  PARAMETER_VECTOR(x);  // log N, by year and then age
  PARAMETER_VECTOR(f);

  int years = m.rows(), ages = m.cols(), states = f_key.size();
  Type rho = 2 * invlogit(logit_rho) - 1, rest = sqrt(1 - rho * rho), nll = 0;
  vector<Type> f_sd = exp(log_f_sd), n_sd = exp(log_n_sd), sd = exp(log_sd), F = exp(f);
  matrix<Type> z(years, ages), log_catch(years, ages);
  vector<Type> biomass(years), ssb(years), recruits(years), fishing(years), caught(years);
  for (int y = 0; y < years; y++) {
    Type total = 0, spawners = 0, mean_f = 0, yield = 0;
    for (int a = 0; a < ages; a++) {
      int at = y * states + f_state(a);
      z(y, a) = F(at) + m(y, a);
      log_catch(y, a) = x(y * ages + a) + f(at) + log((1 - exp(-z(y, a))) / z(y, a));
      total += exp(x(y * ages + a)) * weight(y, a);
      spawners += exp(x(y * ages + a)) * fecundity(y, a);
      yield += exp(log_catch(y, a)) * catch_weight(y, a);
      mean_f += F(at) * f_ages(a);
    }
    biomass(y) = log(total), ssb(y) = log(spawners), fishing(y) = log(mean_f), caught(y) = log(yield);
    recruits(y) = x(y * ages);
  }
  for (int y = 1; y < years; y++) {
    Type before = 0;
    for (int s = 0; s < states; s++) {
      Type step = (f(y * states + s) - f((y - 1) * states + s)) / f_sd(f_key(s));
      nll -= dnorm(step, rho * before, s ? rest : Type(1), true) - log_f_sd(f_key(s));
      before = step;
    }
    for (int a = 0; a < ages; a++) {
      int at = (y - 1) * ages + a;
      Type mean = a ? x(at - 1) - z(y - 1, a - 1) : x(at);
      if (a == ages - 1) mean = log(exp(mean) + exp(x(at) - z(y - 1, a)));
      nll -= dnorm(x(at + ages), mean, n_sd(n_key(a)), true);
    }
  }
  for (int i = 0; i < observed.size(); i++) {
    int y = cell(i, 0), a = cell(i, 1);
    Type mean = cell(i, 3) < 0 ? log_catch(y, a) : log_q(cell(i, 3)) + x(y * ages + a) - timing(i) * z(y, a);
    if (cell(i, 4) >= 0) mean -= log_scale(cell(i, 4));
    nll -= dnorm(observed(i), mean, sd(cell(i, 2)), true);
  }
  ADREPORT(biomass);
  ADREPORT(ssb);
  ADREPORT(recruits);
  ADREPORT(fishing);
  ADREPORT(caught);
  return nll;
}
#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_INTEGER(aged);
  return aged ? by_age(this) : continuous(this);
}
