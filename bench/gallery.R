# Prints the name and the seconds of the quicker of lme4's and glmmTMB's point estimates.
#   Rscript gallery.R FILE FORMULA FAMILY LINK
suppressMessages({library(lme4); library(glmmTMB)})
given <- as.list(setNames(commandArgs(TRUE), c("file", "formula", "family", "link")))
rows <- read.csv(given$file, stringsAsFactors = TRUE, check.names = FALSE, na.strings = "")
model <- as.formula(given$formula)
families <- list(poisson = poisson(), negative_binomial = nbinom2(), gamma = Gamma("log"), beta = beta_family())
family <- if (given$family %in% names(families)) families[[given$family]] else binomial(given$link)

fitters <- if (given$family == "gaussian") list(lme4 = quote(lmer(model, rows))) else list(
  glmmTMB = quote(glmmTMB(model, rows, family)),
  lme4 = if (given$family %in% c("bernoulli", "binomial", "poisson")) quote(glmer(model, rows, family))
)
times <- numeric()
for (name in names(Filter(Negate(is.null), fitters))) {
  for (attempt in 1:3) {  # a quick fit is repeated, since the first loads code
    setTimeLimit(cpu = min(times, 300) + 0.5, transient = TRUE)  # no use waiting for the loser
    spent <- tryCatch(
      sum(system.time(suppressMessages(suppressWarnings(eval(fitters[[name]]))))[1:2]),
      error = function(e) Inf
    )
    setTimeLimit()
    times[name] <- min(times[name], spent, na.rm = TRUE)
    if (spent > 1) break
  }
}
cat(names(which.min(times)), min(times), "\n")
