# Called by validation.py, in a folder that holds the data.
suppressMessages({ library(survival); library(riskRegression); library(prodlim); library(rms) })
arguments <- commandArgs(TRUE)
h <- as.numeric(arguments[2])
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)
cuts <- c(0.1, 0.3, 0.5)

load <- function(name) {
  d <- read.csv(paste0(name, ".csv"))
  d$cll <- log(-log(1 - d$risk))
  d$case <- d$status == 1 & d$time <= h
  d$bend <- rcspline.eval(d$cll, knots = quantile(d$cll, c(0.1, 0.5, 0.9)))[, 1]
  d
}
with_se <- function(fit) c(unname(coef(fit)), sqrt(c(vcov(fit))))

scores <- function(d) {
  s <- Score(list(m = d$risk), Hist(time, status) ~ 1, d, times = h, cause = 1, summary = "ipa")
  list(auc = with(s$AUC$score, c(AUC, se)), brier = with(s$Brier$score[2], c(Brier, se)),
       ipa = s$Brier$score$IPA[2])
}

cox <- function(d, outcome) {
  line <- as.formula(paste(outcome, "~ cll"))
  spline <- coxph(update(line, . ~ . + bend), d, control = tight, model = TRUE)
  curve <- summary(survfit(spline, d, conf.type = "log-log"), times = h)
  middle <- order(d$risk)[nrow(d) / 2]
  list(concordance = with_se(concordance(line, d, reverse = TRUE)),
       calibration_slope = with_se(coxph(line, d, control = tight)),
       curve = 1 - c(curve$surv[middle], curve$upper[middle], curve$lower[middle]),
       gaps = abs(1 - c(curve$surv) - d$risk))
}

incidence <- function(d) {
  fit <- survfit(Surv(time, factor(status, 0:2)) ~ 1, d)
  summary(fit, times = h)$pstate[2]
}
observed <- function(d) {
  benefit <- function(cut) {
    risk <- incidence(d[d$risk > cut, ])
    mean(d$risk > cut) * (risk - (1 - risk) * cut / (1 - cut))
  }
  list(observed_expected = incidence(d) / mean(d$risk), net_benefit = sapply(cuts, benefit))
}

single <- function(d) {
  answer <- c(scores(d), observed(d), cox(d, "Surv(time, case)"))
  answer$ici <- mean(answer$gaps)
  answer$gaps <- unname(c(quantile(answer$gaps, c(0.5, 0.9)), max(answer$gaps)))
  form <- Surv(time, case) ~ cll
  answer$uno <- with_se(concordance(form, d, reverse = TRUE, timewt = "n/G2"))
  answer$clustered <- list(
    concordance = with_se(concordance(form, d, weights = w, cluster = id, reverse = TRUE)),
    calibration_slope = with_se(coxph(form, d, weights = w, cluster = id, control = tight)))
  answer
}

competing <- function(d) {
  censoring <- prodlim(Hist(time, status > 0) ~ 1, d, reverse = TRUE)
  chance <- stepfun(censoring$time, c(1, censoring$surv))
  d$ipcw <- ifelse(d$time > h, 1 / chance(h), (d$status > 0) / chance(d$time - 1e-9))
  regress <- function(form) glm(form, quasibinomial("cloglog"), d, weights = ipcw,
                                control = glm.control(1e-15, 200))
  d$kept <- ifelse(d$status == 2, max(d$time) + 1, d$time)
  c(scores(d), observed(d), list(
    concordance = with_se(concordance(Surv(kept, case) ~ cll, d, reverse = TRUE)),
    calibration_slope = unname(coef(regress(case ~ cll))[2]),
    ici = mean(abs(fitted(regress(case ~ cll + bend)) - d$risk))))
}

late <- cox(load("entry"), "Surv(entry, time, case)")
answers <- list(untied = single(load("untied")), tied = single(load("tied")),
                entry = late[c("concordance", "calibration_slope")],
                competing = competing(load("competing")),
                competing_tied = competing(load("competing_tied")))
jsonlite::write_json(answers, arguments[1], digits = 12)
