# Called by reading.py, in a folder that holds the data.
suppressMessages({ library(survival); library(splines); library(riskRegression); library(jsonlite) })
plan <- read_json("plan.json", simplifyVector = TRUE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)
d$event <- d$event == "True"
control <- coxph.control(eps = 1e-12, toler.chol = 1e-14)
fit <- function(right, ties) coxph(
  as.formula(paste("Surv(entry, time, event) ~", right, "+ strata(menostat)")),
  d, weights = w, ties = ties, robust = FALSE, control = control, model = TRUE)
curve <- function(found) with(summary(found, times = plan$times, extend = TRUE),
                              list(estimate = c(surv), se = c(std.err), low = c(lower), high = c(upper)))

answer <- function(ties) {
  full <- fit("horTh * pnodes + ns(age, 3) + tgrade", ties)
  dropped <- c(horTh = "pnodes + ns(age, 3) + tgrade", age = "horTh * pnodes + tgrade",
               tgrade = "horTh * pnodes + ns(age, 3)", pnodes = "horTh + ns(age, 3) + tgrade",
               `horTh:pnodes` = "horTh + pnodes + ns(age, 3) + tgrade")
  ratio <- function(right) unlist(anova(fit(right, ties), full)[2, 2:4], use.names = FALSE)
  wald <- function(name) {
    own <- grepl(name, names(coef(full)), fixed = TRUE)
    c(coef(full)[own] %*% solve(vcov(full)[own, own], coef(full)[own]))
  }
  plain <- fit("horTh + age + tgrade + pnodes", ties)
  one <- function(k, ...) survfit(plain, d[k, ], conf.type = "log-log", ...)
  limits <- function(found) {
    found$lower <- cummin(replace(found$lower, is.na(found$lower), 1))  # quantile() takes a limit to be falling
    unlist(quantile(found, plan$shares), use.names = FALSE)
  }
  path <- transform(d[1:3, ], entry = c(0, plan$cuts), time = c(plan$cuts, 2500), id = 1)
  path$menostat[2] <- "Pre"
  along <- function(coef, var) {
    held <- coxph(formula(plain), d, weights = w, ties = ties, robust = FALSE, model = TRUE,
                  init = coef, iter.max = 0)
    held$var <- var
    curve(survfit(held, path, id = id))
  }
  # survfit's own error takes the latest row to have held from time 0. This is the delta method.
  slopes <- apply(diag(1e-6, length(coef(plain))), 1, function(step)
    (along(coef(plain) + step, plain$var)$estimate - along(coef(plain) - step, plain$var)$estimate) / 2e-6)
  known <- along(coef(plain), 0 * plain$var)
  list(
    lr = c(lapply(dropped, ratio), list(global = unname(summary(full)$logtest))),
    wald = c(sapply(names(dropped)[1:4], wald, simplify = FALSE), global = c(full$wald.test)),
    line = ratio("horTh * pnodes + age + tgrade"),
    given = lapply(1:4, function(k) curve(one(k, start.time = plan$start))),
    quantile = lapply(1:12, function(k) limits(one(k))),
    quantile_given = lapply(1:12, function(k) limits(one(k, start.time = plan$start))),
    path = list(estimate = known$estimate,
                se = sqrt(known$se^2 + rowSums((slopes %*% plain$var) * slopes))))
}

standardized <- function(formula) {
  model <- coxph(formula, d, x = TRUE, y = TRUE, control = control)
  found <- ate(model, data = d, treatment = "horTh", times = plan$times, verbose = FALSE)
  risk <- found$meanRisk[order(treatment, time)]
  list(estimate = c(1 - risk$estimate, -found$diffRisk$estimate), se = c(risk$se, found$diffRisk$se))
}

write_json(
  list(
    versions = list(survival = format(packageVersion("survival")),
                    riskRegression = format(packageVersion("riskRegression"))),
    breslow = answer("breslow"), efron = answer("efron"),
    standardized = list(
      none = standardized(Surv(apart, event) ~ horTh + age + tgrade + pnodes + menostat),
      menostat = standardized(Surv(apart, event) ~ horTh + age + tgrade + pnodes + strata(menostat)),
      horTh = standardized(Surv(apart, event) ~ strata(horTh) + age + tgrade + pnodes + menostat))),
  commandArgs(TRUE)[1], digits = I(12), auto_unbox = TRUE, na = "null")
