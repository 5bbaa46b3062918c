# Prints a CSV table of R's point estimates for one case of families_cases.py, under psomh's names
# for the variables, with the fitter and its CPU seconds. A case that R cannot fit prints nothing.
#   Rscript families.R FILE CASE FORMULA
given <- as.list(setNames(commandArgs(TRUE), c("file", "case", "formula")))
rows <- read.csv(given$file, stringsAsFactors = TRUE, check.names = FALSE, na.strings = "")
model <- as.formula(given$formula)

calls <- alist(
  zi_poisson = glmmTMB(model, rows, poisson, ziformula = ~1),
  zi_negative_binomial = glmmTMB(model, rows, nbinom2, ziformula = ~ spp + mined),
  hurdle_poisson = glmmTMB(model, rows, truncated_poisson, ziformula = ~ spp + mined),
  hurdle_gamma = glmmTMB(model, rows, ziGamma("log"), ziformula = ~.),
  dispersion_count = glmmTMB(model, rows, nbinom2, dispformula = ~DOY),
  dispersion_gaussian = glmmTMB(model, rows, dispformula = ~Sex),
  student_t = glmmTMB(model, rows, t_family),
  ordinal = clmm(update(model, ordered(.) ~ .), rows),
  ordinal_probit = clmm(update(model, ordered(.) ~ .), transform(rows, RESP = factor(RESP)), link = "probit"),
  categorical = multinom(model, rows, Hess = TRUE, trace = FALSE),
  multinomial = multinom(model, rows, Hess = TRUE, trace = FALSE),
  nbinom1 = glmmTMB(model, rows, nbinom1),
  beta_binomial = glmmTMB(model, rows, betabinomial),
  tweedie = glmmTMB(model, rows, tweedie),
  weibull = survreg(model, rows),
  exponential = survreg(model, rows, dist = "exponential"),
  cox = coxph(Surv(futime, status) ~ trt * type + frailty.gaussian(id), rows),
  quantile = rq(model, 0.75, rows),
  censored = survreg(update(model, Surv(hours, hours > 0, type = "left") ~ .), rows, dist = "gaussian"),
  truncated = glmmTMB(update(model, los ~ .), rows, truncated_nbinom2),
  meta_analysis = rma(log_ratio, sei = error, mods = ~Latitude, data = rows),
  identity_link = glmmTMB(model, rows, Gamma("identity"), start = list(beta = c(mean(rows$Reaction), 0)))
)
packages <- c(glmmTMB = "glmmTMB", clmm = "ordinal", multinom = "nnet", survreg = "survival",
              coxph = "survival", rq = "quantreg", rma = "metafor")

estimates <- function(variable, values, errors = NA, label = names(values)) {
  if (length(values)) data.frame(variable, label = if (is.null(label)) "" else label, estimate = c(values), error = errors)
}
tabled <- function(variable, table) if (!is.null(table)) estimates(variable, table[, 1], table[, 2], rownames(table))
sds <- function(variances) do.call(rbind, Map(function(name, v) estimates(paste0("sd_", name), sqrt(c(v))), names(variances), variances))
coefficients_of <- function(fit) {
  kept <- which(!is.na(names(coef(fit))) & !startsWith(names(coef(fit)), "gauss"))
  estimates("coef", coef(fit)[kept], sqrt(diag(fit$var))[kept])
}

readers <- list(
  glmmTMB = function(fit) {
    tables <- coef(summary(fit))
    name <- family(fit)$family
    # Before 1.1.10, a Gaussian's dispersion model was for the log of its variance.
    if (name == "gaussian" && packageVersion("glmmTMB") < "1.1.10") tables$disp <- tables$disp / 2
    own <- if (is.null(tables$disp) && !endsWith(name, "poisson")) switch(name,
      Gamma = estimates("shape", sigma(fit)^-2),
      t = estimates("sd_residual", sigma(fit)),
      nbinom1 = estimates("dispersion", sigma(fit)),
      tweedie = estimates(c("dispersion", "power"), unname(c(sigma(fit), family_params(fit)))),
      estimates("shape", sigma(fit))
    )
    rbind(tabled("coef", tables$cond), tabled("coef_zero", tables$zi), tabled("coef_dispersion", tables$disp),
          own, sds(VarCorr(fit)$cond))
  },
  clmm = function(fit) {
    table <- coef(summary(fit))
    rbind(tabled(ifelse(rownames(table) %in% names(fit$alpha), "cutpoints", "coef"), table), sds(VarCorr(fit)))
  },
  multinom = function(fit) {
    found <- summary(fit)
    do.call(rbind, lapply(rownames(coef(fit)), function(category) {
      estimates(paste0("coef_", category), coef(fit)[category, ], found$standard.errors[category, ])
    }))
  },
  survreg = function(fit) {
    own <- switch(fit$dist, weibull = estimates("shape", 1 / unname(fit$scale)), gaussian = estimates("sd_residual", fit$scale))
    rbind(coefficients_of(fit), own)
  },
  coxph = function(fit) rbind(coefficients_of(fit), estimates("sd_id", sqrt(fit$history[[1]]$theta))),
  rq = function(fit) tabled("coef", coef(summary(fit, se = "nid"))),
  rma = function(fit) rbind(estimates("coef", coef(fit), fit$se, c("Intercept", names(coef(fit))[-1])), sds(list(Study = fit$tau2)))
)

if (given$case %in% names(calls)) {
  call <- calls[[given$case]]
  peer <- as.character(call[[1]])
  suppressMessages(library(packages[[peer]], character.only = TRUE))
  seconds <- Inf
  for (attempt in 1:3) {  # a quick fit is repeated, since the first loads code
    seconds <- min(seconds, sum(system.time(fit <- suppressMessages(eval(call)))[1:2]))
    if (seconds > 2) break
  }
  write.csv(cbind(readers[[peer]](fit), peer, seconds), row.names = FALSE)
}
