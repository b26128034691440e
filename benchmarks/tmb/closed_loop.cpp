// The assessment of the interim studies: Pope's catch equation with an exact catch, one index, ages.
// As in openMSE, q has its closed form, which leaves the optimum where it is.
#include <TMB.hpp>

template <class Type>
Type positive(Type x) {
  return CppAD::CondExpGt(x, Type(0), x, Type(0));
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(catches);
  DATA_VECTOR(log_index);
  DATA_MATRIX(counts);
  DATA_VECTOR(weight);
  DATA_VECTOR(fecundity);
  DATA_SCALAR(m);
  DATA_SCALAR(steepness);
  DATA_SCALAR(sigma_r);
  DATA_SCALAR(shortfall_sd);
  DATA_SCALAR(plateau);
  DATA_VECTOR(prior);  // the mean and SD of the log of the rise
  PARAMETER(log_R0);
  PARAMETER(log_sd);
  PARAMETER_VECTOR(gear);  // a50 and log slope; or peak, log sd_up and log sd_down
  PARAMETER_VECTOR(initial_deviation);
  PARAMETER_VECTOR(deviation);  // the last years may have none
  int years = catches.size(), ages = weight.size();

  vector<Type> selectivity(ages);
  for (int a = 0; a < ages; a++) {
    if (gear.size() == 2) {
      selectivity(a) = 1 / (1 + exp(exp(gear(1)) * (gear(0) - Type(a + 1))));
    } else {
      Type early = positive(gear(0) - Type(a + 1)) / exp(gear(1));
      Type late = positive(Type(a + 1) - gear(0) - plateau) / exp(gear(2));
      selectivity(a) = exp(-(early * early + late * late) / 2);
    }
  }
  Type top = selectivity(0);
  for (int a = 1; a < ages; a++) top += positive(selectivity(a) - top);
  selectivity /= top;
  vector<Type> mid_year = selectivity * weight * exp(-m / 2);

  Type R0 = exp(log_R0), h = steepness, survival = exp(-m), bias = sigma_r * sigma_r / 2;
  vector<Type> numbers(ages);
  for (int a = 0; a < ages; a++) numbers(a) = R0 * exp(-m * Type(a));
  numbers(ages - 1) /= 1 - survival;
  Type unfished = (numbers * fecundity).sum();
  numbers.tail(ages - 1) *= exp(initial_deviation - bias);

  Type nll = -dnorm(gear(1), prior(0), prior(1), true);
  nll -= dnorm(initial_deviation, Type(0), sigma_r, true).sum();
  nll -= dnorm(deviation, Type(0), sigma_r, true).sum();
  vector<Type> residual(years);
  for (int y = 0; y < years; y++) {
    if (y < deviation.size()) numbers(0) *= exp(deviation(y) - bias);
    Type available = (numbers * mid_year).sum(), wanted = catches(y) / available;
    Type excess = positive(wanted - Type(0.975));
    Type harvest = wanted - excess * excess / (Type(0.025) + excess);
    nll += pow(excess / shortfall_sd, 2) / 2;
    residual(y) = log_index(y) - log(available);
    vector<Type> seen = selectivity * numbers;
    Type sampled = 0;
    // The multinomial's constant is left out, and an age that was not sampled costs nothing.
    for (int a = 0; a < ages; a++) {
      if (asDouble(counts(y, a)) > 0) nll -= counts(y, a) * log(seen(a));
      sampled += counts(y, a);
    }
    nll += sampled * log(seen.sum());
    Type depletion = (numbers * fecundity).sum() / unfished;
    vector<Type> left = (numbers - harvest * seen) * survival;
    numbers(0) = R0 * 4 * h * depletion / (1 - h + (5 * h - 1) * depletion);
    numbers.tail(ages - 1) = left.head(ages - 1);
    numbers(ages - 1) += left(ages - 1);
  }
  nll -= dnorm(residual, residual.sum() / Type(years), exp(log_sd), true).sum();
  Type spawners = (numbers * fecundity).sum();
  REPORT(spawners);
  return nll;
}
