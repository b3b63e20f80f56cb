# Writes the reference values for tests/test_pool.py. Run in this folder: Rscript mice_reference.R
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
