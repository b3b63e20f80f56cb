# Writes the tables and the pooled fits for tests/imputation/analysis/test_against_r.py.
# Run in this folder: Rscript fits_reference.R
suppressMessages({library(mice); library(survival); library(splines)})
set.seed(2)
n <- 150
m <- 3
d <- data.frame(site = rep(1:15, each = 10), a = rnorm(n), b = rnorm(n), g = sample(c("p", "q", "r"), n, TRUE))
d$level <- rnorm(15)[d$site]
d$y <- 3 * rnorm(15)[d$site] + (1 + 2 * rnorm(15)[d$site]) * d$a + d$b + 3 * rnorm(n)
d$died <- rbinom(n, 1, plogis(d$b - 0.3))
d$time <- 0.05 + rexp(n, exp(0.6 * d$a))
d$died[which.min(d$time)] <- 1 # statsmodels has no clustered errors if a row is never at risk
d$count <- rnbinom(n, size = 2, mu = exp(1 + 0.4 * d$b))
d$grade <- findInterval(d$a + d$b + rlogis(n), c(-0.8, 0.8))
d$weight <- runif(n, 0.5, 2)
d[] <- lapply(d, function(x) if (is.double(x)) round(x, 4) else x)
gaps <- seq(1, n, 5)
with_b <- function(values) { d$b[gaps] <- values; d }
tables <- lapply(1:m, function(k) with_b(round(d$b[gaps] + rnorm(length(gaps), 0, 0.7), 4)))
long <- do.call(rbind, Map(cbind, .imp = 0:m, .id = list(1:n), c(list(with_b(NA)), tables)))
write.csv(long, "fits_long.csv", row.names = FALSE, quote = FALSE)

# Rubin's rules for one model. By default mice finds the complete-data degrees of freedom.
pooled <- function(case, fit, estimates = coef, covariance = vcov, dof = NULL) {
  fits <- lapply(tables, fit)
  q <- sapply(fits, function(f) c(estimates(f)))
  u <- sapply(fits, function(f) diag(as.matrix(covariance(f))))
  if (is.null(dof)) dof <- pool(as.mira(fits))$pooled$dfcom[1]
  dof <- rep_len(dof, nrow(q))
  do.call(rbind, lapply(seq_len(nrow(q)), function(j) {
    p <- pool.scalar(q[j, ], u[j, ], n = dof[j] + 1, k = 1)
    data.frame(case, estimate = p$qbar, std_error = sqrt(p$t), df = p$df)
  }))
}
tight <- list(epsilon = 1e-13)
ols <- function(t) lm(y ~ a + b, t)
logistic <- function(t) glm(died ~ a + b, binomial, t, control = tight)
cox <- function(ties) function(t) coxph(Surv(time, died) ~ a + b, t, ties = ties)
clustered_cox <- function(ties) function(t) coxph(Surv(time, died) ~ a + b, t, ties = ties, cluster = site)
aft <- function(dist) function(t) survreg(Surv(time, died) ~ a + b, t, dist = dist)
first <- function(k, get) function(f) { x <- get(f); if (is.matrix(x)) x[1:k, 1:k] else x[1:k] }
mixed <- function(t) nlme::lme(y ~ a + b + level, t, ~ 1 | site)
slopes <- function(t) lme4::lmer(y ~ a + b + (a | site), t)
# nlme gives the covariance of the log standard deviations, from which that of a variance follows.
site_variance <- function(f) exp(2 * attr(f$apVar, "Pars")[1])
stacked <- do.call(rbind, tables)
basis <- bs(stacked$b, df = 5)
rows <- data.frame(a = c(-1, 0, 2), b = c(0.5, 0, -1))
predicted <- function(case, fit) pooled(case, fit, function(f) predict(f, rows),
                                        function(f) diag(predict(f, rows, se.fit = TRUE)$se.fit^2))
write.csv(rbind(
  pooled("ols", ols),
  pooled("wls", function(t) lm(y ~ a + b, t, weights = weight)),
  pooled("hc3", ols, covariance = function(f) sandwich::vcovHC(f, "HC3")),
  pooled("cluster", ols, covariance = function(f) sandwich::vcovCL(f, d$site), dof = 14),
  pooled("logit", logistic),
  pooled("gamma", function(t) glm(time ~ a + b, Gamma("log"), t, control = tight)),
  pooled("poisson offset", function(t) glm(count ~ a + b + offset(log(time)), poisson, t, control = tight)),
  pooled("ols offsets", function(t) lm(y ~ a + offset(b) + offset(2 * level), t)),
  pooled("negative binomial", function(t) MASS::glm.nb(count ~ a + b, t)),
  pooled("multinomial", function(t) nnet::multinom(grade ~ a + b, t, trace = FALSE, reltol = 1e-14),
         covariance = function(f) vcov(f)[c(1, 4, 2, 5, 3, 6), c(1, 4, 2, 5, 3, 6)], dof = n - 6),
  pooled("ordered", function(t) MASS::polr(factor(grade) ~ a + b, t, Hess = TRUE),
         function(f) c(coef(f), f$zeta[1]), first(3, vcov)),
  pooled("huber", function(t) MASS::rlm(y ~ a + b, t, acc = 1e-10, maxit = 200), dof = n - 3),
  pooled("conditional logit", function(t) clogit(died ~ a + b + strata(site), t), dof = sum(d$died) - 2),
  pooled("gee", function(t) geepack::geeglm(died ~ a + b, binomial, t, id = site),
         covariance = function(f) f$geese$vbeta, dof = 14),
  pooled("mixed", mixed, nlme::fixef, dof = replace(mixed(d)$fixDF$X, 1, 13)),
  pooled("mixed", mixed, function(f) c(site_variance(f), 1),
         function(f) diag(c(4 * site_variance(f)^2 * f$apVar[1, 1], 1)), dof = 14)[1, ],
  pooled("random slopes", slopes, function(f) c(lme4::fixef(f), lme4::VarCorr(f)$site[c(1, 2, 4)]),
         function(f) diag(c(diag(as.matrix(vcov(f))), NA, NA, NA)), dof = c(14, 14, n - 16, 14, 14, 14)),
  pooled("cox breslow", cox("breslow")),
  pooled("cox efron", cox("efron")),
  pooled("clustered cox breslow", clustered_cox("breslow"), dof = 14),
  pooled("clustered cox efron", clustered_cox("efron"), dof = 14),
  pooled("weibull", aft("weibull"), covariance = first(3, vcov)),
  pooled("lognormal", aft("lognormal"), covariance = first(3, vcov)),
  pooled("arima", function(t) arima(t$y, c(1, 0, 0), xreg = t$b, method = "ML"), dof = Inf),
  pooled("spline", function(t) lm(t$y ~ predict(basis, t$b))),
  pooled("complete transforms", function(t) lm(y ~ poly(a, 2) + scale(level) + bs(weight, df = 4) + b, t)),
  predicted("ols rows", ols),
  predicted("logit rows", logistic)
), "fits_pooled.csv", row.names = FALSE)

# Li, Raghunathan and Rubin's D1 for the first three terms of a Cox model: those of g and b.
tested <- function(case, fit) {
  fits <- lapply(tables, fit)
  q <- t(sapply(fits, coef))[, 1:3]
  within <- Reduce(`+`, lapply(fits, vcov))[1:3, 1:3] / m
  riv <- (1 + 1 / m) * sum(diag(solve(within, cov(q)))) / 3
  data.frame(case, statistic = mahalanobis(colMeans(q), rep(0, 3), within) / (3 * (1 + riv)), df1 = 3, riv)
}
write.csv(rbind(
  tested("cox", function(t) coxph(Surv(time, died) ~ g + b + a, t)),
  tested("clustered cox", function(t) coxph(Surv(time, died) ~ g + b + a, t, cluster = site))
), "fits_tests.csv", row.names = FALSE)
