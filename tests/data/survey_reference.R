# Makes a sample with three completed tables, and pools it with R's survey 4.1.1 and mitools.
# Run it in this folder. It writes survey_long.csv.gz, survey_pooled.csv and survey_domains.csv.
suppressMessages({ library(survey); library(mitools) })
set.seed(1)
n <- 128
base <- data.frame(stratum = rep(1:8, each = 16), psu = rep(rep(1:2, each = 8), 8))
cluster <- 2 * base$stratum + base$psu
base$lone <- ifelse(cluster == 3, 9, base$stratum)
base$schools <- 2 + base$stratum
base$wt <- round(exp(rnorm(n, 3, 0.6)), 2)
base$region <- sample(c("east", "north", "west"), n, TRUE)
base$x <- round(rnorm(n), 3)
base$y <- round(base$x + rnorm(18)[cluster] + rnorm(n) + log(base$wt), 3)
base$event <- rbinom(n, 1, plogis(base$x))
base$visits <- rpois(n, exp(base$x / 2))
base$time <- ceiling(6 * rexp(n, exp(base$x / 2)))

plain <- svydesign(~psu, strata = ~stratum, weights = ~wt, nest = TRUE, data = base)
unstratified <- svydesign(~cluster, weights = ~wt, data = base)
made <- list(
  brr = as.svrepdesign(plain, "BRR"), fay = as.svrepdesign(plain, "Fay", fay.rho = 0.3),
  jk = as.svrepdesign(unstratified, "JK1"), paired = as.svrepdesign(plain, "JKn"),
  boot = as.svrepdesign(plain, "subbootstrap", replicates = 10)
)
for (name in names(made)) {
  columns <- round(weights(made[[name]], "analysis"), 3)
  colnames(columns) <- paste0(name, seq_len(ncol(columns)))
  base <- cbind(base, columns)
}
gaps <- runif(n) < 0.3
tables <- lapply(1:3, function(k) transform(base, x = round(x + gaps * rnorm(n), 3),
                                            y = round(y + gaps * rnorm(n), 3)))
blank <- transform(base, x = ifelse(gaps, NA, x), y = ifelse(gaps, NA, y))
long <- do.call(rbind, Map(function(k, table) cbind(.imp = k, .id = 1:n, table), 0:3,
                           c(list(blank), tables)))
write.csv(long, gzfile("survey_long.csv.gz"), row.names = FALSE, na = "")

clustered <- function(strata = ~stratum, ...) {
  function(d) svydesign(~psu, strata = strata, weights = ~wt, nest = TRUE, data = d, ...)
}
replicated <- function(name, ...) {
  function(d) svrepdesign(data = d, weights = ~wt, repweights = paste0("^", name, "[0-9]"), ...)
}
designs <- list(
  weights = function(d) svydesign(~1, weights = ~wt, data = d),
  clusters = clustered(), fpc = clustered(fpc = ~schools),
  certainty = clustered(~lone), adjust = clustered(~lone), average = clustered(~lone),
  brr = replicated("brr", type = "BRR"), fay = replicated("fay", type = "Fay", rho = 0.3, mse = TRUE),
  jk = replicated("jk", type = "JK1", scale = 15 / 16),
  paired = replicated("paired", type = "JKn", scale = 1, rscales = rep(0.5, 16)),
  boot = replicated("boot", type = "bootstrap")
)
exact <- glm.control(epsilon = 1e-14, maxit = 100)
analyses <- list(
  mean = function(s) svymean(~x + y, s),
  domain = function(s) svyby(~y, ~region, s, svymean),
  share = function(s) svymean(~region, s),
  total = function(s) svytotal(~y, s),
  quantile = function(s) svyquantile(~y, s, c(0.4, 0.6)),
  linear = function(s) svyglm(y ~ x + region, s),
  logistic = function(s) svyglm(event ~ x, s, family = quasibinomial, control = exact),
  poisson = function(s) svyglm(visits ~ x + offset(log(time)), s, family = quasipoisson, control = exact),
  cox = function(s) svycoxph(Surv(time, event) ~ x + y, s)
)
# Replicates are counted before their rounding, which would raise their rank.
dof_in <- function(design, kept) {
  degf((if (design %in% names(made)) made[[design]] else designs[[design]](base))[kept, ])
}
rows <- list()
for (design in names(designs)) for (analysis in names(analyses)) {
  is_lone <- design %in% c("certainty", "adjust", "average")
  options(survey.lonely.psu = if (is_lone) design else "fail")
  # Version 4.1.1 measures a single cluster's total from zero, and its Cox model drops no zero weight.
  if (design == "adjust" && analysis == "total") next
  if (analysis == "cox" && design %in% c("brr", "jk", "paired", "boot")) next
  samples <- lapply(tables, designs[[design]])
  fits <- suppressWarnings(lapply(samples, analyses[[analysis]]))
  pooled <- MIcombine(lapply(fits, coef), lapply(fits, function(fit) diag(c(unlist(SE(fit)))^2, length(coef(fit)))))
  dof <- degf(samples[[1]])
  if (analysis == "domain") {
    dof <- sapply(sort(unique(base$region)), function(name) dof_in(design, base$region == name))
  }
  rows[[length(rows) + 1]] <- data.frame(design, analysis, estimate = coef(pooled),
                                         std_error = SE(pooled), dof)
}
write.csv(do.call(rbind, rows), "survey_pooled.csv", row.names = FALSE)

# Domains that lack some clusters, in the first table alone.
domains <- list(
  three_strata = base$stratum <= 3,
  uneven = base$stratum <= 3 | (base$stratum <= 6 & base$psu == 1),
  east = base$region == "east"
)
rows <- list()
for (design in c("weights", "clusters", "fpc", names(made))) for (domain in names(domains)) {
  kept <- domains[[domain]]
  part <- designs[[design]](tables[[1]])[kept, ]
  dof <- part$degf <- dof_in(design, kept)
  fits <- suppressWarnings(list(
    mean = svymean(~y, part), total = svytotal(~y, part), median = svyquantile(~y, part, 0.5),
    linear = svyglm(y ~ x, part), share = svyciprop(~event, part, "beta")
  ))
  for (analysis in names(fits)) {
    fit <- fits[[analysis]]
    limits <- if (analysis == "share") confint(fit) else c(NA, NA)
    rows[[length(rows) + 1]] <- data.frame(
      design, domain, analysis, estimate = tail(coef(fit), 1), std_error = tail(c(SE(fit)), 1), dof,
      conf_low = limits[1], conf_high = limits[2]
    )
  }
}
write.csv(do.call(rbind, rows), "survey_domains.csv", row.names = FALSE, na = "")
