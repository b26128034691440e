// The baseline two-component model. Component 0 is the west. Quarters without catch cost nothing.
#include <TMB.hpp>

const int AGES = 6, BINS = 44, SMALLEST = 7, CAUGHT = 35, SURVEYED = 32, FIRST_TESTED = 10;

template <class Type>
struct Harvests {
  Type penalty = 0;
  Type operator()(Type asked) {
    Type excess = CppAD::CondExpGt(asked, Type(0.9), asked - Type(0.9), Type(0));
    Type withheld = excess * excess / (0.05 + excess), cost = log(1 + withheld);
    penalty += 1000 * cost * cost;
    return asked - withheld;
  }
};

template <class Type>
Type robust(Type residual, Type sd) {
  Type z = residual / sd, square = z * z;
  return square * exp(-0.4 * log(1 + square * square * fabs(z) / 3125)) / 2 + log(sd * sqrt(2 * M_PI));
}

template <class Type>
struct Roots {  // the sums that a likelihood of proportions needs
  Type all = 0, counted = 0;
  double bins = 0, counted_bins = 0;
  void add(Type root, Type share, bool counts) {
    Type residual = root - sqrt(share + 1e-12), square = residual * residual;
    all += square, bins++;
    if (counts) counted += square, counted_bins++;
  }
  Type total() { return (all * counted_bins / counted + bins * log(counted / counted_bins)) / 2; }
};

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_ARRAY(taken);         // year, quarter, component, fleet
  DATA_ARRAY(block);         // year, quarter, component
  DATA_ARRAY(surveys);       // year, survey, component: logs, or -99
  DATA_ARRAY(survey_sd);
  DATA_VECTOR(months);
  DATA_MATRIX(before);
  DATA_ARRAY(survey_roots);  // year, component, group
  DATA_ARRAY(catch_roots);   // year, quarter, component, group
  DATA_ARRAY(tested);        // year, component, bin
  DATA_ARRAY(infected);
  DATA_VECTOR(weight);
  DATA_INTEGER(first_infection);
  DATA_INTEGER(dome_year);
  DATA_INTEGER(report);
  PARAMETER(acoustic_bias);  // its log
  PARAMETER(catch_scale);
  PARAMETER_VECTOR(dome_centre);
  PARAMETER_VECTOR(dome_height);
  PARAMETER(dome_spread);
  PARAMETER_VECTOR(first_age_1);
  PARAMETER_VECTOR(growth_to_3);
  PARAMETER_VECTOR(infection);
  PARAMETER_VECTOR(k);
  PARAMETER_VECTOR(l50_past_dome);
  PARAMETER_VECTOR(length_at_1);
  PARAMETER_VECTOR(length_sd);
  PARAMETER_VECTOR(log_first_recruits);
  PARAMETER_VECTOR(log_recruits);
  PARAMETER_VECTOR(movement);  // logits
  PARAMETER(older_movement);
  PARAMETER(recruit_coverage);  // a logit
  PARAMETER(south_coverage);
  PARAMETER_VECTOR(survey_l50);
  PARAMETER_VECTOR(survey_scale);
  PARAMETER_VECTOR(timing_news);
  PARAMETER(timing_rho);

  int years = months.size();
  double eighth = exp(-1.0 / 8);
  vector<Type> shift(years + AGES), moving = invlogit(movement), biomass(2 * years);
  shift.setZero();
  for (int t = 0; t < years; t++)
    shift(t + AGES) = t ? timing_rho * shift(t + AGES - 1) + sqrt(1 - timing_rho * timing_rho) * timing_news(t) : timing_news(0);
  Type nll = -dnorm(acoustic_bias, Type(-0.311), Type(0.094), true) - dbeta(moving, Type(1.05), Type(1.05), true).sum();
  nll -= dnorm(timing_news, Type(0), Type(0.2), true).sum() + dnorm(dome_centre, Type(10), Type(1), true).sum();

  vector<Type> to_go = growth_to_3 / (1 - exp(-2 * k));
  auto mean_length = [&](int j, double age, Type late) {
    Type left = exp(-k(j) * (std::max(age, 0.5) - 1 - late));
    if (age < 0.5) left *= 1 + (exp((j ? 1 : 1.5) * k(j) * (0.5 - age)) - 1) / (j ? 1 : 1.5);
    return length_at_1(j) + to_go(j) * (1 - left);
  };
  matrix<Type> rise(8, CAUGHT), trawl(2, BINS);
  for (int b = 0; b < 8; b++)
    for (int i = 0; i < CAUGHT; i++) rise(b, i) = invlogit((6.25 + i / 2.0 - dome_centre(dome_year) - l50_past_dome(b)) / catch_scale);
  for (int j = 0; j < 2; j++)
    for (int i = 0; i < BINS; i++) trawl(j, i) = i ? invlogit((2.75 + i / 2.0 - survey_l50(j)) / survey_scale(j)) : Type(0);

  Type n[2][2][AGES];
  std::fill_n(&n[0][0][0], 4 * AGES, Type(0));
  for (int j = 0; j < 2; j++) n[j][0][0] = exp(log_first_recruits(j)), n[j][0][1] = first_age_1(j);
  Harvests<Type> harvest;
  Roots<Type> of_survey[2], of_catch[2];
  for (int t = 0; t < years; t++) {
    int kinds = t > first_infection ? 2 : 1;
    vector<Type> dome(CAUGHT);
    for (int i = 0; i < CAUGHT; i++) {
      Type gap = 6.25 + i / 2.0 - dome_centre(t);
      dome(i) = exp(-gap * gap / dome_spread);
    }
    for (int j = 0; j < 2; j++) {
      for (int q = 0; q < 4; q++) {
        Type fish[AGES];
        for (int a = 0; a < AGES; a++) fish[a] = (n[j][0][a] + n[j][1][a]) * eighth;
        Type left[AGES] = {1, 1, 1, 1, 1, 1};
        for (int a = 0; a < 2; a++)
          if (asDouble(taken(t, q, j, a)) > 0) left[a] -= harvest(taken(t, q, j, a) / (fish[a] + 1e-20)), fish[a] *= left[a];
        if (asDouble(taken(t, q, j, 2)) > 0) {
          int b = asDouble(block(t, q, j));
          double part = (2 * q + 1) / 8.0;
          vector<Type> selected(CAUGHT), steps(CAUGHT), above(CAUGHT + 1);
          Type most = rise(b, CAUGHT - 1), by_age[AGES] = {0, 0, 0, 0, 0, 0}, exposed = 0;
          for (int i = 0; i < CAUGHT; i++) {
            selected(i) = j ? rise(b, i) : rise(b, i) + dome_height(b) * dome(i);
            steps(i) = selected(i) - (i ? selected(i - 1) : Type(0));
            if (!j) most = CppAD::CondExpGt(selected(i), most, selected(i), most);
          }
          above.setZero();
          for (int a = 0; a < AGES; a++) {
            Type precision = 1 / ((1 - part) * length_sd(std::min(a, 2)) + part * length_sd(std::min(a + 1, 2)));
            Type mean = mean_length(j, a + part, shift(t + AGES - 1 - a));
            for (int i = 0; i < CAUGHT; i++) {
              Type share = pnorm((mean - (6 + i / 2.0)) * precision);
              by_age[a] += share * steps(i), above(i) += share * fish[a];
            }
            exposed += by_age[a] * fish[a];
          }
          Type rate = harvest(taken(t, q, j, 2) * most / exposed) / most;
          for (int a = 0; a < AGES; a++) left[a] *= 1 - rate * by_age[a];
          for (int i = 0; i < CAUGHT; i++)
            of_catch[j].add(catch_roots(t, q, j, i), selected(i) * (above(i) - above(i + 1)) / exposed, !j || i >= 14);
        }
        for (int p = 0; p < kinds; p++)
          for (int a = 0; a < AGES; a++) n[j][p][a] *= left[a] * (eighth * eighth);
        if (q == 1 && asDouble(surveys(t, 1, j)) > -99) {
          Type half_way = exp(-months(t) / 24), young = n[j][0][0] * half_way;
          young *= (1 - harvest(before(t, j) / young)) * half_way * (0.3 + 0.7 * invlogit(recruit_coverage));
          nll += robust(surveys(t, 1, j) - acoustic_bias - log(j ? young * south_coverage : young), survey_sd(t, 1, j));
        }
      }
    }
    int at = t - first_infection;
    for (int a = 0; a < AGES; a++) {
      if (at >= 0) {
        Type newly = n[0][0][a] * (at < infection.size() ? infection(at) : Type(0.25));
        n[0][0][a] -= newly, n[0][1][a] += newly;
      }
      for (int p = 0; p <= (at >= 0); p++) {
        Type leaving = n[0][p][a] * (a ? moving(t) * older_movement : moving(t));
        n[0][p][a] -= leaving, n[1][p][a] += leaving;
      }
    }
    for (int j = 0; j < 2; j++) {
      for (int p = 0; p < 2; p++) {
        n[j][p][AGES - 1] += n[j][p][AGES - 2];
        for (int a = AGES - 2; a > 0; a--) n[j][p][a] = n[j][p][a - 1];
        n[j][p][0] = p || t == years - 1 ? Type(0) : exp(log_recruits(2 * t + j));
      }
      bool sampled = false;
      for (int i = 0; i < SURVEYED; i++) sampled |= asDouble(tested(t, j, i)) > 0;
      vector<Type> above(BINS + 1), sick(BINS + 1), groups(SURVEYED);
      above.setZero(), sick.setZero(), groups.setZero();
      for (int a = 0; a < AGES; a++) {
        Type precision = 1 / length_sd(std::min(a, 2)), fish = n[j][0][a] + n[j][1][a];
        Type mean = mean_length(j, a, shift(t + AGES - a));
        for (int i = 0; i < BINS; i++) {
          Type share = pnorm((mean - (i ? 2.5 + i / 2.0 : 0)) * precision);
          above(i) += share * fish;
          if (sampled && a) sick(i) += share * n[j][1][a];
        }
      }
      biomass(2 * t + j) = 0;
      for (int i = 0; i < BINS; i++) {
        Type fish = above(i) - above(i + 1);
        biomass(2 * t + j) += fish * weight(i);
        groups(i < 8 ? 0 : i < 37 ? i - 7 : i < 43 ? 30 : 31) += fish * trawl(j, i);
        int row = i - FIRST_TESTED;
        if (row >= 0 && row < SURVEYED && asDouble(tested(t, j, row)) > 0) {
          Type share = 1e-10 + (1 - 2e-10) * (sick(i) - sick(i + 1)) / (fish + 1e-13 * above(0));
          nll -= infected(t, j, row) * log(share) + (tested(t, j, row) - infected(t, j, row)) * log(1 - share);
        }
      }
      Type trawled = groups.sum();
      for (int i = 0; i < SURVEYED; i++) of_survey[j].add(survey_roots(t, j, i), groups(i) / trawled, i < SURVEYED - 1);
      nll += robust(surveys(t, 0, j) - acoustic_bias - log(biomass(2 * t + j)), survey_sd(t, 0, j));
    }
  }
  for (int j = 0; j < 2; j++) nll += 0.0835 * of_survey[j].total() + 0.02 * of_catch[j].total();
  if (report) ADREPORT(biomass);
  return nll + harvest.penalty;
}
