# Called by terms.py, in a folder that holds the data.
suppressMessages({ library(survival); library(splines); library(mgcv); library(jsonlite) })
d <- read.csv("gbsg2.csv", stringsAsFactors = TRUE)
d$o <- d$x2 / 50
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-15, iter.max = 50)
rows <- c(1, 2, 60)

answer <- function(right) {
  form <- as.formula(paste("Surv(time, event) ~", right))
  fit <- coxph(form, d, ties = "efron", control = tight, model = TRUE)
  curves <- summary(survfit(fit, d[rows, ], conf.type = "log-log"), times = c(10, 30, 60))
  risk <- predict(fit, type = "lp", reference = "zero")
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), log_likelihood = fit$loglik[2],
       aic = AIC(fit), risk = unname(risk[1:30] - risk[1]), survival = t(curves$surv),
       low = t(curves$lower), zph = unname(cox.zph(fit)$table[, "chisq"]))
}

spline <- coxph(Surv(time, event) ~ ns(x1, 4) + x2 + f + s, d, ties = "efron", control = tight)
wald <- coef(spline)[1:4] %*% solve(vcov(spline)[1:4, 1:4], coef(spline)[1:4])

long <- survSplit(Surv(time, event) ~ ., d, cut = c(18, 40), start = "begin", episode = "period")
steps <- function(...) {
  fit <- coxph(Surv(begin, time, event) ~ x1 + f + x2:factor(period) + strata(s), long,
               weights = w, ties = "efron", control = tight, ...)
  order <- c(1, 4:6, 2:3)
  list(coef = unname(coef(fit))[order], se = unname(sqrt(diag(vcov(fit))))[order],
       log_likelihood = fit$loglik[2])
}

smooth <- gam(time ~ s(x1, bs = "cr") + x2 + f + s, cox.ph(), d, weights = event, method = "REML")
ages <- transform(d[rep(1, 9), ], x1 = seq(30, 70, 5))
shape <- predict(smooth, ages)

write_json(list(
  spline = answer("ns(x1, 4) + ns(x2, 3) + f + s"),
  interaction = answer("x1 + x2 + f + s + x1:x2 + f:s"),
  curved_interaction = answer("ns(x1, 3) + x2 + f + s + ns(x1, 3):s"),
  offset = answer("x1 + offset(o) + f + s"),
  wald = c(wald), steps = steps(robust = FALSE), clustered_steps = steps(cluster = long$id),
  mgcv = list(shape = c(shape - shape[5]), df = sum(smooth$edf[-(1:4)]))
), commandArgs(TRUE)[1], digits = 12, auto_unbox = TRUE)
