// The catch-at-age model as age_comparison sets it up: one fleet, one survey, logistic selectivity.
#include <TMB.hpp>

template <class Type>
vector<Type> logistic(int ages, Type a50, Type slope) {
  vector<Type> curve(ages);
  for (int a = 0; a < ages; a++) curve(a) = 1 / (1 + exp(-slope * (a + 1 - a50)));
  return curve / curve(ages - 1);
}

template <class Type>
vector<Type> per_recruit(vector<Type> survival) {
  int ages = survival.size();
  vector<Type> alive(ages);
  alive(0) = 1;
  for (int a = 1; a < ages; a++) alive(a) = alive(a - 1) * survival(a - 1);
  alive(ages - 1) /= 1 - survival(ages - 1);
  return alive;
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(log_catch);
  DATA_VECTOR(log_index);
  DATA_MATRIX(fleet_counts);
  DATA_MATRIX(survey_counts);
#ifdef REUSE_TAPE
  DATA_UPDATE(log_catch);
  DATA_UPDATE(log_index);
  DATA_UPDATE(fleet_counts);
  DATA_UPDATE(survey_counts);
#endif
  DATA_VECTOR(m);
  DATA_VECTOR(weight);
  DATA_VECTOR(fecundity);
  DATA_SCALAR(steepness);
  DATA_SCALAR(sigma_r);
  DATA_SCALAR(catch_sd);
  DATA_SCALAR(index_sd);
  DATA_INTEGER(report);
  PARAMETER(log_R0);
  PARAMETER(log_q);
  PARAMETER_VECTOR(a50);
  PARAMETER_VECTOR(log_slope);
  PARAMETER_VECTOR(log_f);
  PARAMETER_VECTOR(contrast);  // one fewer than the years, since the deviations sum to zero
  PARAMETER_VECTOR(initial_deviation);
  int years = log_f.size(), ages = m.size();

  vector<Type> deviation(years);
  Type total = contrast.sum(), root = sqrt(Type(years));
  deviation.head(years - 1) = contrast - total / (years + root);
  deviation(years - 1) = -total / root;
  Type nll = -dnorm(deviation, Type(0), sigma_r, true).sum();

  vector<Type> fleet = logistic(ages, a50(0), exp(log_slope(0)));
  vector<Type> survey = logistic(ages, a50(1), exp(log_slope(1)));
  Type R0 = exp(log_R0), h = steepness;
  Type unfished = (per_recruit<Type>(exp(-m)) * fecundity).sum();
  vector<Type> numbers = per_recruit<Type>(exp(-m - exp(log_f(0)) * fleet));
  Type spr = (numbers * fecundity).sum() / unfished;
  numbers *= R0 * (4 * h * spr - (1 - h)) / ((5 * h - 1) * spr);
  numbers.tail(ages - 1) *= exp(initial_deviation);

  vector<Type> ssb(years), recruits(years);
  for (int y = 0; y < years; y++) {
    recruits(y) = numbers(0) *= exp(deviation(y));
    ssb(y) = (numbers * fecundity).sum();
    vector<Type> z = m + exp(log_f(y)) * fleet;
    vector<Type> left = numbers * exp(-z);
    vector<Type> exposed = fleet * (numbers - left) / z, seen = survey * numbers;
    nll -= dnorm(log_catch(y), log_f(y) + log((exposed * weight).sum()), catch_sd, true);
    Type log_exposed = log(exposed.sum()), log_seen = log(seen.sum());
    nll -= dnorm(log_index(y), log_q + log_seen, index_sd, true);
    // The multinomial's constant is left out here, and added by the caller.
    for (int a = 0; a < ages; a++) {
      nll -= fleet_counts(y, a) * (log(exposed(a)) - log_exposed);
      nll -= survey_counts(y, a) * (log(seen(a)) - log_seen);
    }
    Type depletion = ssb(y) / (R0 * unfished);
    numbers(0) = R0 * 4 * h * depletion / (1 - h + (5 * h - 1) * depletion);
    numbers.tail(ages - 1) = left.head(ages - 1);
    numbers(ages - 1) += left(ages - 1);
  }
  if (report) {
    ADREPORT(ssb);
    ADREPORT(recruits);
  }
  return nll;
}
