# Writes the reference values for tests/imputation/analysis. Run in this folder: Rscript mice_reference.R
suppressMessages(library(mice))
set.seed(1)
n <- 30
d <- data.frame(x = round(rnorm(n), 3), g = factor(sample(c("a", "b", "c"), n, TRUE)), w = round(runif(n), 3))
d$y <- round(1 + d$x + (d$g == "b") + rnorm(n), 3)
d$y[1:9] <- NA
d$g[8:13] <- NA
imp <- mice(d, m = 4, printFlag = FALSE)
write.csv(complete(imp, "long", include = TRUE), "mice_long.csv", row.names = FALSE)

pooled <- function(case, fits, ...) {
  p <- pool(fits, ...)
  s <- summary(p, conf.int = TRUE)
  data.frame(case, estimate = s$estimate, std_error = s$std.error, statistic = s$statistic, df = s$df,
             p_value = s$p.value, conf_low = s[["2.5 %"]], conf_high = s[["97.5 %"]],
             riv = p$pooled$riv, fmi = p$pooled$fmi)
}
write.csv(rbind(
  pooled("gaps", with(imp, lm(y ~ x + g))),
  pooled("no gaps", with(imp, lm(w ~ x))),
  pooled("large sample", with(imp, lm(y ~ x + g)), dfcom = Inf)
), "mice_pooled.csv", row.names = FALSE)

# Tests of several terms, and families. All tables are those of mice_long.csv.
tested <- function(case, result) data.frame(case, t(setNames(result[1, ], c("statistic", "df1", "df2", "p_value", "riv"))))
full <- with(imp, lm(y ~ x + g))
reduced <- with(imp, lm(y ~ x))
logistic <- with(imp, glm(I(y > 1) ~ w + g, family = binomial, control = list(epsilon = 1e-14)))
# Meng and Rubin's formulas, with k = 2 and m = 4. mice::D3 refits the intercept, and so differs a little.
smaller <- with(imp, glm(I(y > 1) ~ w, family = binomial, control = list(epsilon = 1e-14)))
own <- function(fits) mean(sapply(fits$analyses, deviance))
at_pooled <- function(fits) mean(sapply(fits$analyses, function(fit)
  -2 * sum(dbinom(fit$y, 1, plogis(model.matrix(fit) %*% pool(fits)$pooled$estimate), log = TRUE))))
gain <- at_pooled(smaller) - at_pooled(logistic)
r <- 5 / 6 * (own(smaller) - own(logistic) - gain)
d3 <- gain / (2 * (1 + r))
v <- 4 + 2 * (1 + (1 - 2 / 6) / r)^2
write.csv(rbind(
  tested("D1", D1(full, reduced)$result),
  tested("D1 large sample", mitml::testModels(full$analyses, reduced$analyses, method = "D1")$test),
  tested("D2", D2(full, reduced)$result),
  tested("D3", t(c(d3, 2, v, pf(d3, 2, v, lower.tail = FALSE), r)))
), "mice_tests.csv", row.names = FALSE)
write.csv(rbind(
  pooled("logistic", logistic),
  pooled("poisson", with(imp, glm(round(5 * w) ~ y + g, family = poisson, control = list(epsilon = 1e-14))))
), "mice_families.csv", row.names = FALSE)

# The other direction: a long file that imputax wrote.
ours <- as.mids(read.csv("runs/1/mixed_mixture.csv.gz", na.strings = "", stringsAsFactors = TRUE))
write.csv(pooled("as.mids", with(ours, lm(log(total) ~ size + region))), "mice_as_mids.csv", row.names = FALSE)
