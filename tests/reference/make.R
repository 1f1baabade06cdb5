# Called by make.py, in a folder that holds the data.
suppressMessages({ library(survival); library(mets); library(jsonlite) })
plan <- read_json("cases.json")
times <- unlist(plan$times)
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-15, iter.max = 50)

answer <- function(case) {
  d <- read.csv(paste0(case$data, ".csv"), stringsAsFactors = TRUE)
  if (!case$weights) d$w <- 1
  outcome <- if (case$data == "intervals") "Surv(entry, time, event)" else "Surv(time, event)"
  form <- as.formula(paste(outcome, "~ x1 + x2 + f", if (case$strata) "+ strata(s)"))
  fit <- coxph(form, d, weights = w, ties = case$ties, robust = FALSE, control = tight, model = TRUE)
  d$row <- seq_len(nrow(d))
  se <- function(unit) {
    d$unit <- unit
    sqrt(diag(vcov(coxph(form, d, weights = w, ties = case$ties, cluster = unit, control = tight))))
  }
  curve <- function(row) {
    s <- summary(survfit(fit, newdata = d[row, ], conf.type = "log-log"), times = times, extend = TRUE)
    list(survival = s$surv, low = s$lower, high = s$upper)
  }
  result <- list(
    coef = coef(fit), se = sqrt(diag(vcov(fit))), robust_se = se(d$row), cluster_se = se(d$id),
    log_likelihood = fit$loglik[2], curves = lapply(c(1, 2, 60), curve))
  if (case$data != "gbsg2") {
    some <- seq(1, nrow(d), by = 6)
    for (kind in c("martingale", "deviance", "score", "dfbeta"))
      result[[kind]] <- unname(as.matrix(residuals(fit, kind))[some, ])
    # R lists these by stratum and time, in its own order within a tie.
    deaths <- which(d$event == 1)
    deaths <- deaths[order(if (case$strata) d$s[deaths] else 0 * deaths, d$time[deaths])]
    some <- seq(1, length(deaths), by = 6)
    result$death_rows <- deaths[some] - 1
    result$schoenfeld <- unname(residuals(fit, "schoenfeld")[some, ])
    result$scaled <- unname(residuals(fit, "scaledsch")[some, ])
    for (transform in c("km", "rank", "identity", "log"))
      result$zph[[transform]] <- unname(cox.zph(fit, transform)$table)
  }
  result
}

set.seed(1)
d <- read.csv("untied.csv")
check <- gof(phreg(Surv(time, event) ~ x1 + x2, d), n.sim = 20000)
write_json(
  list(
    versions = list(R = R.version.string, survival = format(packageVersion("survival")),
                    mets = format(packageVersion("mets"))),
    cases = lapply(plan$cases, answer),
    score_process = list(path = check$score, pvalue = unname(check$res[, 2]))),
  commandArgs(TRUE)[1], digits = I(12), auto_unbox = TRUE, na = "null")
