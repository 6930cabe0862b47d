# Times one peer on one CSV file, and prints the seconds and then the coefficients.
# Usage: Rscript peers.R icods|ic_sp|coxph|counting|clogit|idm FILE
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
package <- c(icods = "ICODS", ic_sp = "icenReg", coxph = "survival", counting = "survival", clogit = "survival",
             idm = "SmoothHazard")[[peer]]
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
d <- read.csv(arguments[2], colClasses = "numeric")

icods <- function() {
  # Two examinations, U < V, of which the unused one only has to be in order.
  case <- is.finite(d$R)
  early <- case & d$L == 0
  sampled <- !is.na(d$X)
  fit <- CaseCohortIC(
    U = ifelse(early, d$R, ifelse(case, d$L, d$L / 2)),
    V = ifelse(early, d$R + 0.01, ifelse(case, d$R, d$L)),
    del1 = as.integer(early), del2 = as.integer(case & !early), xi = as.integer(sampled),
    z = cbind(X = ifelse(sampled, d$X, 0), Z = d$Z), sp = 0.2, mVal = 3L, B = 500L, verbose = FALSE
  )
  estimate(fit)[, 1]
}

semiparametric <- function() {
  sample <- d[!is.na(d$X), ]
  weights <- ifelse(is.finite(sample$R), 1, 5)
  coef(ic_sp(cbind(L, R) ~ X + Z, data = sample, weights = weights, bs_samples = 500))
}

cox <- function() coef(coxph(Surv(time, event) ~ ., data = d))

counting <- function() coef(coxph(Surv(start, stop, event) ~ ., data = d))

matched <- function() coef(clogit(case ~ x + strata(set), data = d))

illness_death <- function() {
  onset <- Hist(time = list(l, r), event = dementia, entry = e) ~ certif + gender
  death <- Hist(time = t, event = death, entry = e) ~ certif + gender
  idm(formula01 = onset, formula02 = death, formula12 = ~ certif + gender, data = d, method = "Splines")$coef
}

run <- list(icods = icods, ic_sp = semiparametric, coxph = cox, counting = counting, clogit = matched, idm = illness_death)[[peer]]
invisible(capture.output(seconds <- system.time(coefficients <- run())[["elapsed"]]))
cat(seconds, coefficients, "\n")
