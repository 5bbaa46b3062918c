# With one argument, prints that table of `tables` for terms_cases.py. With three, prints R's
# estimates for a case as families.R does, and each row's linear predictor as the variable "link".
#   Rscript terms.R TABLE
#   Rscript terms.R FILE CASE FORMULA
given <- commandArgs(TRUE)
suppressMessages(library(mgcv))

columbus_neighbours <- function() {
  data(columb.polys)
  mgcv:::pol2nb(columb.polys)$nb
}

# Grafen's correlations: 1 less the height of the last common ancestor, by its number of tips.
phylogeny <- function(tree = metadat::dat.lim2014$o_o_unadj_tree) {
  count <- length(tree$tip.label)
  found <- matrix(0, count, count, dimnames = list(tree$tip.label, tree$tip.label))
  visit <- function(node) {
    tips <- if (node <= count) node else unlist(lapply(tree$edge[tree$edge[, 1] == node, 2], visit))
    found[tips, tips] <<- pmax(found[tips, tips], 1 - (length(tips) - 1) / (count - 1))
    tips
  }
  visit(count + 1)
  found
}

tables <- alist(
  CO2 = CO2,
  esoph = data.matrix(esoph),
  columbus = get(data(columb)),
  columbus_pairs = with(stack(columbus_neighbours()), data.frame(ind, levels(ind)[values])),
  phylogeny = phylogeny(),
  offspring = with(metadat::dat.lim2014$o_o_unadj, data.frame(
    z = atanh(ri), error = (ni - 3)^-0.5, article, estimate = seq_along(ri), species, phylo = species
  ))
)
if (length(given) == 1) {
  write.csv(eval(tables[[given]]), row.names = FALSE)
  quit()
}

rows <- read.csv(given[1], stringsAsFactors = TRUE, check.names = FALSE, na.strings = "")
reml <- function(model, family = gaussian, data = rows, ...) gam(model, family, data, method = "REML", ...)
# A root of the covariance of Scotland's ICAR, whose islands are independent.
scotland <- function() {
  script <- sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))
  pairs <- as.matrix(na.omit(read.csv(file.path(dirname(script), "../examples/lip_cancer_neighbours.csv"))))
  laplacian <- matrix(0, nrow(rows), nrow(rows))
  laplacian[rbind(pairs, pairs[, 2:1])] <- -1
  diag(laplacian) <- -rowSums(laplacian)
  covariance <- MASS::ginv(laplacian)
  joined <- diag(laplacian) > 0
  covariance <- covariance / exp(mean(log(diag(covariance)[joined])))
  mroot(covariance + diag(as.numeric(!joined)))
}
# mgcv refuses more coefficients than rows, so each row comes three times, with a third of the weight.
risks <- function(model) {
  thrice <- rep(seq_len(nrow(rows)), 3)
  data <- c(rows[thrice, ], list(root = scotland()[thrice, ], own = factor(thrice), third = 0 * thrice + 1 / 3))
  gam(model, poisson, data, third, method = "REML", paraPen = list(root = list(diag(ncol(data$root)))))
}
squares <- function(order) crossprod(diff(diag(nrow(rows)), differences = order))
walk <- function(order, family) {
  penalty <- structure(squares(order), dimnames = list(rows$time, rows$time))
  reml(value ~ s(time, bs = "mrf", xt = list(penalty = penalty)), family, transform(rows, time = factor(time)))
}

# glmmTMB's gau() fails on the squared exponential processes, whose covariances are singular.
calls <- alist(
  spline = reml(accel ~ s(times, bs = "cr", k = 20)),
  spline_binary = reml(high ~ year + s(age, bs = "cr"), binomial),
  spline_by = reml(log_uptake ~ Type + s(log_conc, by = Type, bs = "cr", k = 5)),
  cyclic = reml(value ~ s(month, bs = "cc"), knots = list(month = c(1, 13))),
  tensor = reml(Volume ~ te(Height, Girth), Gamma("log")),
  gp_plane = glmmTMB(z ~ mat(0 + at | one), transform(rows, at = numFactor(x, y), one = 1), REML = TRUE,
                     start = list(theta = c(4, 0, log(1.5))), map = list(theta = factor(c(1, 2, NA)))),
  rw1 = walk(1, gaussian),
  rw2 = walk(2, poisson),
  ar1 = glmmTMB(follicles ~ rise + fall + ar1(0 + factor(visit) | Mare), rows, REML = TRUE),
  ar1_counts = glmmTMB(VanKilled ~ law + ar1(0 + factor(month) | one), transform(rows, one = 1), poisson),
  ou = gls(weight ~ Time * factor(Diet), rows, corExp(c(500, 0.01), form = ~ Time | Rat, nugget = TRUE)),
  cs = gls(distance ~ age * Sex, rows, corCompSymm(form = ~ 1 | Subject)),
  cs_counts = glmmTMB(y ~ lbase * trt + lage + V4 + cs(0 + factor(period) | subject), rows, poisson,
                      map = list(theta = factor(c(1, 1, 1, 1, 2)))),
  toep = gls(distance ~ age * Sex, rows, corARMA(form = ~ 1 | Subject, p = 3)),
  icar = reml(crime ~ s(district, bs = "mrf", xt = list(nb = columbus_neighbours())),
              data = transform(rows, district = factor(district))),
  icar_counts = risks(cases ~ offset(log(expected)) + outdoor + root),
  bym2 = risks(cases ~ offset(log(expected)) + outdoor + root + s(own, bs = "re")),
  membership = reml(goals ~ share, poisson, c(rows, list(share = share)), paraPen = list(share = list(diag(ncol(share))))),
  phylogeny = rma.mv(z, error^2, random = list(~ 1 | article, ~ 1 | estimate, ~ 1 | species, ~ 1 | phylo),
                     R = list(phylo = phylogeny()), data = rows)
)
if (!given[2] %in% names(calls)) quit()
if (given[2] == "membership") share <- (model.matrix(~ 0 + HomeTeam, rows) + model.matrix(~ 0 + AwayTeam, rows)) / 2

call <- calls[[given[2]]]
peer <- switch(as.character(call[[1]]), glmmTMB = "glmmTMB", gls = "nlme", rma.mv = "metafor", "mgcv")
suppressMessages(library(peer, character.only = TRUE))
seconds <- sum(system.time(fit <- eval(call))[1:2])

slopes <- switch(peer, mgcv = summary(fit)$p.table, glmmTMB = coef(summary(fit))$cond, coef(summary(fit)))
rownames(slopes) <- sub("intrcpt", "Intercept", rownames(slopes))
# mgcv counts a penalised matrix among the coefficients, and centres a factor's smooths over all rows.
slopes <- slopes[!grepl("^(root|share)", rownames(slopes)) & given[2] != "spline_by", 1:2, drop = FALSE]
found <- data.frame(variable = rep("coef", nrow(slopes)), label = rownames(slopes), estimate = slopes[, 1], error = slopes[, 2])
if (peer %in% c("mgcv", "glmmTMB")) {
  link <- lapply(predict(fit, se.fit = TRUE), head, nrow(rows))
  found <- rbind(found, data.frame(variable = "link", label = "", estimate = c(link$fit), error = c(link$se.fit)))
}
write.csv(cbind(found, peer, seconds), row.names = FALSE)
