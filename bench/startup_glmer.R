# glmer's estimate of election_all, on pooled cells: Rscript startup_glmer.R POLLS.csv OUT.csv
suppressPackageStartupMessages(library(lme4))
files <- commandArgs(trailingOnly = TRUE)
cells <- aggregate(
  cbind(yes = bush, no = 1 - bush) ~ poll + state + region + prev + age + edu + female + black,
  read.csv(files[1]), sum
)
fit <- glmer(
  cbind(yes, no) ~ female * black + prev + (1 | state) + (1 | region) + (1 | age:edu) + (1 | poll),
  transform(cells, age = factor(age), edu = factor(edu)), binomial
)
write.csv(data.frame(estimate = fixef(fit)), files[2])
