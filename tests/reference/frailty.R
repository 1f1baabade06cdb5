# Rscript tests/reference/frailty.R tests/reference/frailty.json
suppressMessages({ library(survival); library(splines); library(jsonlite) })
set.seed(1)
n <- 150
d <- data.frame(id = sample(30, n, TRUE), x = round(rnorm(n), 2), s = sample(2, n, TRUE))
d$z <- d$id %% 2
d$entry <- round(runif(n, 0, 0.3) * rbinom(n, 1, 0.5), 2)
life <- rexp(n, rgamma(30, 1.5, 1.5)[d$id] * exp(0.5 * d$x - 0.4 * d$z))
end <- rexp(n, 0.3)
d$time <- round(d$entry + pmin(life, end) + 0.006, 2)
d$event <- life < end
control <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 200, outer.max = 100)

answer <- function(left, right, ties) {
  fit <- function(...) {
    d$shared <- frailty(d$id, sparse = FALSE, ...)
    coxph(as.formula(paste(left, "~", right, "+ shared")), d, ties = ties, control = control)
  }
  parts <- function(found) list(
    variance = found$history[[1]]$theta, coef = unname(head(coef(found), -30)),
    se = head(sqrt(diag(found$var)), -30), frailties = unname(tail(coef(found), 30)),
    martingale = unname(found$residuals))
  marginal <- function(theta) fit(theta = theta)$history[[1]]$c.loglik
  best <- optimize(marginal, c(0.05, 3), maximum = TRUE, tol = 1e-7)
  cut <- function(theta) marginal(theta) - best$objective + qchisq(0.95, 1) / 2
  plain <- coxph(as.formula(paste(left, "~", right)), d, ties = ties)$loglik[2]
  list(
    `gamma 0.3` = parts(fit(theta = 0.3)),
    `gaussian 0.3` = parts(fit(distribution = "gaussian", theta = 0.3)),
    `gamma auto` = parts(fit(theta = best$maximum)),
    `gaussian auto` = parts(fit(distribution = "gaussian", eps = 1e-9)),
    log_likelihood = best$objective, statistic = 2 * (best$objective - plain),
    interval = c(uniroot(cut, c(0.01, best$maximum), tol = 1e-8)$root,
                 uniroot(cut, c(best$maximum, 5), tol = 1e-8)$root))
}

write_json(
  list(version = format(packageVersion("survival")), data = as.list(d),
       breslow = answer("Surv(time, event)", "x + z + s", "breslow"),
       efron = answer("Surv(entry, time, event)", "x + z + strata(s)", "efron")),
  commandArgs(TRUE)[1], digits = I(10), auto_unbox = TRUE)
