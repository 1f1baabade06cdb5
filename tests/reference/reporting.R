# Called by reporting.py, in a folder that holds the data.
suppressMessages({ library(survival); library(jsonlite) })
d <- read.csv("d.csv", stringsAsFactors = TRUE)
d$pair <- (seq_len(nrow(d)) - 1) %/% 2
tight <- coxph.control(eps = 1e-13, toler.chol = 1e-15, iter.max = 50)
fit <- function(right) {
  coxph(as.formula(paste("Surv(time, event) ~", right)), d, control = tight, model = TRUE)
}
plain <- fit("age + pnodes + tgrade")

# The plot returns nothing, so keep what it draws: the smooth, and 2 errors above and below.
drawn <- list()
draw <- survival:::plot.cox.zph
environment(draw) <- list2env(list(lines = function(x, y, ...) drawn[[length(drawn) + 1]] <<- c(y)),
                              parent = asNamespace("survival"))
pdf(NULL)
draw(cox.zph(plain, terms = FALSE), var = "age")

write_json(list(
  smooth = drawn[[1]], se = (drawn[[2]] - drawn[[1]]) / 2,
  plain = summary(plain)$logtest[["test"]],
  offset = summary(fit("age + tgrade + offset(pnodes / 10) + strata(horTh)"))$logtest[["test"]],
  cluster = c(fit("age + pnodes + tgrade + cluster(pair)")$wald.test)
), commandArgs(TRUE)[1], digits = 12, auto_unbox = TRUE)
