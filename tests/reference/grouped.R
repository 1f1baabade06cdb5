# Called by grouped.py, in a folder that holds the data.
suppressMessages({ library(survival); library(jsonlite) })
read <- function(name) read.csv(paste0(name, ".csv"), stringsAsFactors = TRUE)

cloglog <- function(name, strata, shape = "x1 + x2 + f") {
  d <- survSplit(Surv(entry, time, event) ~ ., read(name), cut = 1:5)
  if (!strata) d$s <- "all"
  d$cell <- interaction(d$time, d$s, drop = TRUE)
  d <- droplevels(d[ave(d$event, d$cell) > 0, ])  # a period without events has no hazard
  fit <- glm(as.formula(paste("event ~ 0 + cell +", shape)), binomial("cloglog"), d, weights = w,
             control = list(epsilon = 1e-15, maxit = 200))
  # glm's errors come from the expected information; these are from the observed.
  Z <- model.matrix(fit); m <- exp(predict(fit)); g <- m / expm1(m)
  bread <- solve(crossprod(Z, Z * d$w * ifelse(d$event == 1, g * (g + m - 1), m)))
  influence <- rowsum(Z * d$w * ifelse(d$event == 1, g, -m), d$id) %*% bread
  own <- !startsWith(colnames(Z), "cell")
  first <- read(name)[rep(1, 6), ]
  first$cell <- paste(1:6, if (strata) first$s else "all", sep = ".")
  first <- first[first$cell %in% levels(d$cell), ]
  rows <- model.matrix(delete.response(terms(fit)), first, xlev = fit$xlevels)
  hazard <- drop(exp(rows %*% coef(fit) + if (is.null(fit$offset)) 0 else first$x2 / 100))
  slope <- apply(rows * hazard, 2, cumsum) / cumsum(hazard)
  list(coef = coef(fit)[own], se = sqrt(diag(bread))[own],
       cluster_se = sqrt(colSums(influence^2))[own], log_likelihood = -deviance(fit) / 2,
       times = as.integer(sub("\\..*", "", first$cell)), hazard = cumsum(hazard),
       log_hazard_se = sqrt(rowSums((slope %*% bread) * slope)),
       log_hazard_cluster_se = sqrt(colSums((influence %*% t(slope))^2)))
}

ordinal <- function() {  # proportional odds, on the rows that are followed to the end
  d <- read("veterans"); d <- d[d$event == 1 | d$time == 6, ]
  fit <- MASS::polr(factor(time + 1 - event) ~ scale(x1, FALSE, 10) + scale(x2, FALSE, 10) + f, d,
                    Hess = TRUE, control = list(reltol = 1e-16, maxit = 2000))
  units <- c(10, 10, 1, 1, 1)
  list(coef = -coef(fit) / units, se = sqrt(diag(vcov(fit)))[1:5] / units,
       log_likelihood = c(logLik(fit)))
}

exact <- function(form, d, fitter = coxph, ...) {
  fit <- fitter(form, data = d, control = coxph.control(eps = 1e-13, toler.chol = 1e-15), ...)
  list(coef = coef(fit), se = sqrt(diag(vcov(fit))), log_likelihood = fit$loglik[2])
}

# R's exact method is slow with entry times, so there each period is made a stratum.
months <- survSplit(Surv(entry, time, event) ~ ., read("intervals"), cut = 1:5)
matched <- transform(read("veterans"), case = as.integer(time <= 2), set = id %% 15)
conditional <- function(form, d) {
  fit <- clogit(form, data = d, eps = 1e-13, toler.chol = 1e-15)
  list(coef = coef(fit), se = sqrt(diag(vcov(fit))), log_likelihood = fit$loglik[2])
}
turnbull <- survfit(Surv(lower, upper, type = "interval2") ~ 1, read("visited"))

write_json(list(
  cloglog = list(
    plain = cloglog("veterans", FALSE), strata = cloglog("veterans", TRUE),
    entry = cloglog("intervals", TRUE),
    terms = cloglog("veterans", FALSE, "splines::ns(x1, knots = 60) + f + offset(x2 / 100)")),
  ordinal = ordinal(),
  exact = list(
    strata = exact(Surv(time, event) ~ x1 + x2 + f + strata(s), read("veterans"), ties = "exact"),
    entry = conditional(event ~ x1 + x2 + f + strata(time), months),
    matched = conditional(case ~ x1 + x2 + f + strata(set), matched)),
  turnbull = list(time = turnbull$time, survival = turnbull$surv)
), commandArgs(TRUE)[1], digits = I(12), auto_unbox = TRUE)
