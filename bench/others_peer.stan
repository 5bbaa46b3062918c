// The posterior that others_design.py describes.
data {
  int<lower=1, upper=3> family;  // Poisson, normal, binomial
  int n_rows, n_levels, n_factors, n_coef, n_fixed, n_groups;
  vector[n_rows] y, trials;
  matrix[n_levels, n_coef] design;
  array[n_factors, n_rows] int level;
  array[n_groups] int sizes;
  real fixed_sd;
  vector[n_coef] mode;
  matrix[n_coef, n_coef] root;
}
transformed data {
  array[n_rows] int counts = to_int(to_array_1d(y));
}
parameters {
  vector[n_coef] white;
  vector<lower=0>[n_groups + (family == 2)] variance;
}
model {
  vector[n_coef] coef = mode + root * white;
  int first = n_fixed + 1;
  variance ~ inv_gamma(1, 1);
  head(coef, n_fixed) ~ normal(0, fixed_sd);
  for (g in 1:n_groups) {
    segment(coef, first, sizes[g]) ~ normal(0, sqrt(variance[g]));
    first += sizes[g];
  }
  if (family == 1) {
    counts ~ poisson_log_glm(design, 0, coef);
  } else if (family == 2) {
    y ~ normal_id_glm(design, 0, coef, sqrt(variance[n_groups + 1]));
  } else {
    vector[n_levels] by_level = design * coef;
    vector[n_rows] eta = by_level[level[1]];
    for (f in 2:n_factors) {
      eta += by_level[level[f]];
    }
    target += dot_product(y, eta) - dot_product(trials, log1p_exp(eta));
  }
}
