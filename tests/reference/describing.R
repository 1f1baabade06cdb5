# Called by describing.py, in a folder that holds the data.
suppressMessages({ library(survival); library(cmprsk); library(jsonlite) })
plan <- read_json("plan.json", simplifyVector = TRUE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)
d$id <- seq_len(nrow(d))

answer <- function(entry, weights) {
  if (!weights) d$w <- 1
  outcome <- function(status) if (entry) Surv(d$entry, d$time, status) else Surv(d$time, status)
  d$any <- outcome(d$cause > 0)
  d$each <- outcome(factor(d$cause))
  fit <- survfit(any ~ group, d, weights = w, id = id, robust = weights, conf.type = "log-log")
  at <- summary(fit, times = plan$times, extend = TRUE)
  q <- quantile(fit, plan$shares)
  means <- summary(fit, rmean = plan$horizon)$table
  states <- summary(survfit(each ~ group, d, weights = w, id = id, conf.type = "log-log"),
                    times = plan$times, extend = TRUE)
  score <- coxph(any ~ group + strata(stratum), d, weights = w, id = id, robust = TRUE,
                 ties = "breslow")
  list(
    at = list(estimate = at$surv, se = at$std.err, low = at$lower, high = at$upper),
    at_risk = at$n.risk,
    quantile = list(estimate = c(t(q$quantile)), low = c(t(q$lower)), high = c(t(q$upper))),
    mean = list(estimate = means[, "rmean"], se = means[, "se(rmean)"]),
    incidence = lapply(2:4, function(j) list(
      estimate = states$pstate[, j], se = states$std.err[, j],
      low = states$lower[, j], high = states$upper[, j])),
    robust_score = c(score$rscore))
}

tests <- function(rho, stratified) {
  s <- if (stratified) d$stratum else rep(1, nrow(d))
  found <- survdiff(Surv(time, cause > 0) ~ group + strata(s), d, rho = rho)
  list(rho = rho, stratified = stratified, log_rank = found$chisq, covariance = found$var,
       observed = rowSums(as.matrix(found$obs)), expected = rowSums(as.matrix(found$exp)),
       gray = cuminc(d$time, d$cause, d$group, s, rho = rho)$Tests[, "stat"])
}

write_json(
  list(
    versions = list(survival = format(packageVersion("survival")),
                    cmprsk = format(packageVersion("cmprsk"))),
    curves = list(plain = answer(FALSE, FALSE), entry = answer(TRUE, FALSE),
                  weights = answer(FALSE, TRUE), `entry weights` = answer(TRUE, TRUE)),
    tests = Map(tests, c(0, 1, 0, 0.5), c(FALSE, FALSE, TRUE, TRUE))),
  commandArgs(TRUE)[1], digits = I(12), auto_unbox = TRUE, na = "null", null = "null")
