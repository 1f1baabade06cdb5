# Called by exact_varying.py, in a folder that holds the data.
suppressMessages({ library(survival); library(jsonlite) })
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-15)

# R's exact method is slow with entry times, so each month of the split rows is made a stratum.
answers <- function(name) {
  d <- read.csv(paste0(name, ".csv"), stringsAsFactors = TRUE)
  if (name == "veterans") d$entry <- 0
  d <- survSplit(Surv(entry, time, event) ~ ., d, cut = 1:5)
  d <- transform(d, early = x1 * (time <= 2), middle = x1 * (time > 2 & time <= 4),
                 late = x1 * (time > 4), trend = x1 * log1p(time))
  lapply(list(
    breaks = Surv(time, event) ~ early + middle + late + x2 + f + strata(s, time),
    "function" = Surv(time, event) ~ x1 + x2 + f + trend + strata(s, time)
  ), function(form) {
    fit <- coxph(form, d, ties = "exact", control = tight)
    list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
         log_likelihood = fit$loglik[2])
  })
}

write_json(list(veterans = answers("veterans"), intervals = answers("intervals")),
           commandArgs(TRUE)[1], digits = I(12), auto_unbox = TRUE)
