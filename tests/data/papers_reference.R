# Writes papers_pooled.csv for tests/imputation/analysis/test_papers_tables.py, from the tables of
# fits_reference.R and survey_reference.R. Run in this folder: Rscript papers_reference.R
suppressMessages({library(mice); library(survival); library(sandwich); library(survey)})
completed <- function(file) { long <- read.csv(file); split(long, long$.imp)[-1] }
tables <- completed("fits_long.csv")
sample <- completed("survey_long.csv.gz")

# Rubin's rules, for a function that gives a table's estimates and their variances.
pooled <- function(case, both, dof = Inf, of = tables) {
  each <- lapply(of, function(t) matrix(unlist(both(t)), ncol = 2))
  do.call(rbind, lapply(seq_len(nrow(each[[1]])), function(j) {
    p <- pool.scalar(sapply(each, `[`, j, 1), sapply(each, `[`, j, 2), n = dof + 1, k = 1)
    data.frame(case, estimate = p$qbar, std_error = sqrt(p$t), df = p$df)
  }))
}
with_errors <- function(fit, covariance = vcov) function(t) { f <- fit(t); list(coef(f), diag(covariance(f))) }
by_site <- function(f) vcovCL(f, cluster = tables[[1]]$site)
tight <- list(epsilon = 1e-13)
ols <- function(t) lm(y ~ a + b, t)
logistic <- function(t) glm(died ~ a + b, binomial, t, control = tight)
ratios <- function(t) glm(died ~ a + b, poisson, t, control = tight)
events <- sum(tables[[1]]$died)
cloglog <- function(fit, times) function(t) {
  s <- summary(fit(t), times)
  list(log(-log(s$surv)), (s$std.err / (s$surv * log(s$surv)))^2)
}
jackknife <- function(t) svrepdesign(data = t, weights = ~wt, repweights = "^jk[0-9]", type = "JK1", scale = 15 / 16)
clustered <- function(t) svydesign(~psu, strata = ~stratum, weights = ~wt, nest = TRUE, data = t)
fisher <- function(design) function(t) {
  moments <- svymean(~x + y + xx + yy + xy, design(transform(t, xx = x^2, yy = y^2, xy = x * y)))
  z <- svycontrast(moments, quote((xy - x * y) / sqrt((xx - x^2) * (yy - y^2))))
  list(atanh(coef(z)), SE(z)^2 / (1 - coef(z)^2)^2)
}
weighted_curve <- function(t) {
  s <- withReplicates(jackknife(t), function(w, d) summary(survfit(Surv(time, event) ~ 1, d, weights = w), c(2, 6))$surv)
  list(log(-log(coef(s))), (SE(s) / (coef(s) * log(coef(s))))^2)
}
write.csv(rbind(
  pooled("robust linear", with_errors(ols, function(f) vcovHC(f, "HC1")), 147),
  pooled("robust poisson", with_errors(ratios, vcovCL), 147),
  pooled("clustered linear", with_errors(ols, by_site), 14),
  pooled("clustered logistic", with_errors(logistic, by_site), 14),
  pooled("robust cox", with_errors(function(t) coxph(Surv(time, died) ~ a + b, t, robust = TRUE)), events - 2),
  pooled("clustered cox", with_errors(function(t) coxph(Surv(ceiling(time), died) ~ a + b + strata(g), t, cluster = site)), 14),
  pooled("strata", with_errors(function(t) coxph(Surv(time / 3, time, died) ~ a + b + strata(g) + strata(grade), t)), events - 2),
  pooled("rows", with_errors(function(t) lm(y ~ a + b, t, subset = b > 0)), min(sapply(tables, function(t) sum(t$b > 0))) - 3),
  pooled("survival", cloglog(function(t) survfit(Surv(time, died) ~ I(b > 0), t), c(0.5, 1.5))),
  pooled("delayed survival", cloglog(function(t) survfit(Surv(floor(time), ceiling(2 * time), died) ~ 1, t, subset = b > -1), c(1, 3))),
  pooled("correlation", function(t) list(atanh(cor(t$b, t$y)), 1 / 147)),
  pooled("weighted correlation", fisher(clustered), 8, sample),
  pooled("weighted survival", weighted_curve, 15, sample),
  pooled("weighted rows", with_errors(function(t) svyglm(y ~ x, subset(clustered(t), x > -0.5))), 8, sample)
), "papers_pooled.csv", row.names = FALSE, quote = FALSE)

# The test holds these itself.
options(digits = 11)
imputed <- as.mids(read.csv("fits_long.csv"))
for (adjusted in c(FALSE, TRUE)) print(pool.r.squared(with(imputed, lm(count ~ a + b)), adjusted))
