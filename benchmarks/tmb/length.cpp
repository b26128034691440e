// The length model as its paper prints it, by the quarter. Gear 0 is the fishery.
#include <TMB.hpp>

template <class Type>
vector<Type> per_recruit(const matrix<Type> &growth, vector<Type> survival, vector<Type> entry) {
  matrix<Type> rest = -growth * survival.matrix().asDiagonal();
  rest.diagonal().array() += Type(1);
  return atomic::matinv(rest) * entry.matrix();
}

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_MATRIX(growth);
  DATA_VECTOR(entry);
  DATA_VECTOR(length);
  DATA_VECTOR(weight);
  DATA_VECTOR(spawning);
  DATA_VECTOR(taken);
  DATA_MATRIX(log_index);  // by quarter and survey; 0 where there is none
  DATA_MATRIX(counts);     // by sample and bin
  DATA_IMATRIX(sample);    // by quarter and gear: a row of counts, or -1
  DATA_SCALAR(m);
  DATA_SCALAR(sigma);
  DATA_INTEGER(report);
  DATA_INTEGER(atomic_growth);
  PARAMETER(log_r0);
  PARAMETER(log_steepness);
  PARAMETER(log_initial_f);
  PARAMETER_VECTOR(log_l50);
  PARAMETER_VECTOR(log_width);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(quarterly);
  PARAMETER_VECTOR(yearly);

  int steps = taken.size();
  vector<vector<Type>> selected(3), selected_weight(3);
  for (int g = 0; g < 3; g++) {
    selected(g) = Type(1) / (Type(1) + exp((exp(log_l50(g)) - length) * (log(19.0) * exp(-log_width(g)))));
    selected_weight(g) = selected(g) * weight;
  }
  Type r0 = exp(log_r0) / 4, h = exp(log_steepness), kappa = 4 * h / (1 - h);
  vector<Type> survival = exp(-m - exp(log_initial_f) / 4 * selected(0));
  vector<Type> numbers = per_recruit(growth, survival, entry);
  Type phi = (numbers * spawning).sum(), alpha = kappa / phi, beta = (kappa - 1) / (r0 * phi);
  numbers *= r0 / 4;

  Type nll = pow(h - 0.9, 2) / (2 * 0.25 * 0.25) + (exp(log_q) - Type(1)).square().sum() / 0.02;
  nll += (4 * yearly.square().sum() + steps / 4 * quarterly.square().sum()) / (2 * sigma * sigma);
  vector<Type> spawned(steps), ssb(steps / 4);
  ssb.setZero();
  for (int t = 0; t < steps; t++) {
    Type u = taken(t) / ((numbers * selected_weight(0)).sum() * exp(-m / 2));
    Type f = -log(1 - 0.05 * (log(1 + exp(12.0)) - log(1 + exp((0.6 - u) / 0.05))));
    vector<Type> pressure = f * selected(0), z = m + pressure;
    vector<Type> left = numbers * exp(-z), caught = (numbers - left) * pressure / z;
    nll += pow(log(taken(t) / (caught * weight).sum()), 2) / (2 * log(1 + 1e-4));
    for (int g = 0; g < 3; g++) {
      if (g && asDouble(log_index(t, g - 1)) != 0)
        nll += pow(log_index(t, g - 1) - log_q(g - 1) - log((numbers * selected_weight(g)).sum()), 2) / 0.02;
      int row = sample(t, g);
      if (row >= 0) {
        vector<Type> amounts = g ? vector<Type>(numbers * selected(g)) : caught;
        for (int i = 0; i < amounts.size(); i++)
          if (asDouble(counts(row, i)) > 0) nll -= counts(row, i) * log(amounts(i));
        nll += counts.row(row).sum() * log(amounts.sum());
      }
    }
    Type spawners = (numbers * spawning).sum();
    ssb(t / 4) += spawners / 4;
    spawned(t) = alpha * spawners / (1 + beta * spawners) * exp(yearly(t / 4) + quarterly(t % 4) - sigma * sigma / 2);
    if (atomic_growth)  // one operation on the tape
      numbers = atomic::matmul(growth, matrix<Type>(left.matrix())).array();
    else  // one for each element, but for those too small to count
      for (int i = 0; i < left.size(); i++) {
        numbers(i) = 0;
        for (int j = 0; j < left.size(); j++)
          if (asDouble(growth(i, j)) > 1e-16) numbers(i) += growth(i, j) * left(j);
      }
    numbers += entry * (t < 3 ? r0 : spawned(t - 3));
  }
  if (report) ADREPORT(ssb);
  return nll;
}
